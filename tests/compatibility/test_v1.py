import json
from dataclasses import asdict

from ryu_bft.client.client import flows_in
from ryu_bft.common.messages.routing import FLOWS_QUERY
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.store import Store
from ryu_bft.replica.node import Node
from tests.rig import ryu_bft


def test_the_configuration_opens(v1):
    assert "3 checked, and no problem found" in ryu_bft("check", v1).stdout


def test_the_store_opens_whole(v1):
    bundle = Bundle(v1 / "c1")
    store = Store(bundle.state)
    records = store.load(bundle.name, bundle.fingerprint)
    store.close()
    kinds = {type(record).__name__ for record in records}
    assert kinds >= {"Checkpoint", "Closed", "Voted", "Certificate", "Decision", "Conviction"}

    machine = bundle.machine()
    node = Node(bundle.cluster, bundle.name, bundle.seed, machine, nonce=1)
    node.restore(records, now=0.0)
    node.step(now=0.0)
    expected = json.loads((v1 / "expected.json").read_text())
    assert machine.digest().hex() == expected["state_hash"]
    flows = [asdict(flow) for flow in flows_in(list(machine.query(FLOWS_QUERY)))]
    for flow, then in zip(flows, expected["flows"], strict=True):
        assert then.items() <= flow.items()
    assert (machine.roster["carol"].role, machine.roster["dave"].role) == ("client", "revoked")
    assert list(node.ctx.evidence_pool.convictions) == ["c2"]
    assert node.ctx.keys.verify(node.ctx.groups.assignment)


def test_the_proof_still_convicts(v1):
    done = ryu_bft("evidence", "--verify", v1 / "proof.json", "--dir", v1 / "admin")
    assert done.stdout.startswith("valid: c2 signed")
