import json
from dataclasses import asdict

import pytest

from ryu_bft.client.client import flows_in
from ryu_bft.common.messages.routing import FLOWS_QUERY, QUOTAS_QUERY
from ryu_bft.deployment import surroundings
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.store import Store
from ryu_bft.guard.watermarks import Watermarks
from ryu_bft.replica.node import Node
from ryu_bft.state import blueprint
from ryu_bft.state.transaction import View
from tests.rig import ryu_bft

REPLICAS = ["c1", "c3", "c4", "c5"]


def restored(bundle):
    store = Store(bundle.state)
    records = store.load(bundle.name, bundle.fingerprint)
    store.close()
    machine = bundle.machine()
    node = Node(bundle.cluster, bundle.name, bundle.seed, machine, nonce=1)
    node.restore(records, now=0.0)
    node.step(now=0.0)
    return machine


def test_the_configuration_opens(v2):
    assert "5 checked, and no problem found" in ryu_bft("check", v2).stdout


@pytest.mark.parametrize("replica", ["c1", "c5"], ids=["founder", "joiner"])
def test_the_store_opens_whole(v2, replica):
    machine = restored(Bundle(v2 / replica))
    expected = json.loads((v2 / "expected.json").read_text())
    assert machine.digest().hex() == expected["state_hash"]
    flows = [asdict(flow) for flow in flows_in(list(machine.query(FLOWS_QUERY)))]
    for flow, then in zip(flows, expected["flows"], strict=True):
        assert then.items() <= flow.items()

    assert (list(machine.charter.everyone), machine.charter.protocol) == (REPLICAS, "sbft")
    roles = [machine.roster[name].role for name in ("carol", "dave", "c2", "s4")]
    assert roles == ["client", "revoked", "revoked", "guard"]
    assert any(b"carol" in row for row in machine.query(QUOTAS_QUERY))

    network = blueprint.read(View(machine.partitions), machine.application)
    assert [switch.name for switch in network.topology.switches] == ["s1", "s2", "s3", "s4"]
    assert network.drains.links == ((("s2", 3), ("s3", 2)),)
    assert network.options == {"idle_seconds": 600}


@pytest.mark.parametrize("member", ["admin", "c1", "s1", "s4"])
def test_a_member_still_knows_who_the_replicas_are(v2, member):
    assert list(Bundle(v2 / member).charter_history().latest.everyone) == REPLICAS


@pytest.mark.parametrize(("switch", "neighbours"), [("s1", {"s2", "s4"}), ("s4", {"s1", "s3"})])
def test_a_guard_still_knows_its_version_and_its_cables(v2, switch, neighbours):
    guard = Bundle(v2 / switch)
    assert Watermarks(guard).version == restored(Bundle(v2 / "c1")).table(switch).version
    assert {link.peer for link in surroundings.recall(guard).links} == neighbours


def test_the_proof_still_convicts_a_replica_that_has_left(v2):
    done = ryu_bft("evidence", "--verify", v2 / "proof.json", "--dir", v2 / "admin")
    assert done.stdout.startswith("valid: c2 signed")
