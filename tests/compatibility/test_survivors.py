"""A store that an earlier release wrote is enough to restore its cluster."""

import json

import pytest

from ryu_bft import Client
from ryu_bft.common.messages.routing import FLOWS_QUERY
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.check import check_bundles, find_bundles
from ryu_bft.lab.emulation.processes import Supervisor
from tests.compatibility.conftest import stored
from tests.compatibility.test_v2 import restored
from tests.rig import RYU_BFT, eventually, free_ports, ryu_bft

every_store = pytest.mark.parametrize("name", ["v1", "v2"])


def restore(old, out):
    """The public files of any bundle stand in for the authority's."""
    hosts = [f"--host=127.0.0.1:{port}" for port in free_ports(4)]
    ryu_bft("restore", "--survivor", old / "c1", "--authority", old / "admin", "--out", out, *hosts)
    assert not check_bundles(find_bundles(out))


@every_store
def test_flows_rules_level_and_revocations_are_kept(tmp_path, name):
    old, out = stored(name, tmp_path), tmp_path / "restored"
    restore(old, out)
    before, after = (restored(Bundle(each / "c1")) for each in (old, out))
    assert after.query(FLOWS_QUERY) == before.query(FLOWS_QUERY) != ()
    assert (after.level, after.charter.names) == (before.level, before.charter.names)
    for switch in before.switches:
        assert after.table(switch).contents() == before.table(switch).contents()
    for member in before.roster.values():
        assert after.roster[member.name].role == member.role
        is_revoked = member.role == "revoked"
        assert (after.roster[member.name].key == member.key) == is_revoked
        assert (out / member.name).exists() != is_revoked


@pytest.mark.long
@every_store
def test_the_new_cluster_is_upgraded_changed_and_backed_up(tmp_path, name):
    old, out = stored(name, tmp_path), tmp_path / "restored"
    restore(old, out)
    flows = json.loads((old / "expected.json").read_text())["flows"]
    with Supervisor(tmp_path) as processes, Client(out) as client:
        for replica in Bundle(out / "admin").cluster.replicas:
            member = out / replica / "member.toml"
            member.write_text(member.read_text().replace("metrics =", "# metrics ="))
            processes.start(replica, [*RYU_BFT, "replica", str(out / replica)])
        eventually(lambda: all(replica.state_hash for replica in client.status().replicas), 60)
        assert len(client.flows()) == len(flows)
        ryu_bft("member", "rekey", "c3", "--dir", out)
        ryu_bft("upgrade", "--force", "--dir", out)
        ryu_bft("config", "set", "protocol=mpbft", "--dir", out)
        ryu_bft("backup", tmp_path / "backup", "--dir", out)
    ryu_bft("restore", tmp_path / "backup", "--authority", out, "--out", tmp_path / "again")
    assert len(restored(Bundle(tmp_path / "again/c3")).query(FLOWS_QUERY)) == len(flows)
