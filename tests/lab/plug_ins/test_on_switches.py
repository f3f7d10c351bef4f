"""The three examples on real switches."""

import shutil
from hashlib import sha256
from pathlib import Path

import pytest

from tests.rig import Emulated, eventually
from tests.system.checks import all_rules, ping_all, tables_match_flows

pytestmark = pytest.mark.switches
EXAMPLES = Path(__file__).parents[3] / "examples"


def test_pbft_routes_past_an_attacker_and_refuses_another_plug_in(tmp_path):
    ours = Path(shutil.copy(EXAMPLES / "pbft.py", tmp_path))
    with Emulated(tmp_path, "--topology", "ring:3", "--protocol", f"{ours}:Pbft") as net:
        assert "Pbft with n = 4" in net.cli("status").stdout
        net.cli("fault", "c2", f"{EXAMPLES}/attack.py:Blackhole")
        assert ping_all(net) == 6 and tables_match_flows(net)
        assert not [r for rules in all_rules(net).values() for r in rules if "=50000" in r]
        eventually(lambda: net.states()["c2"] == "convicted")
        refusal = net.cli("config", "set", "protocol=null", check=False)
        assert "only a new cluster" in refusal.stderr

        before = sha256(ours.read_bytes()).hexdigest()
        ours.write_text(f"{ours.read_text()}# edited\n")
        assert net.cli("fault", "c2", "restart", check=False).returncode
        assert "put the earlier one back" in net.log("c2")
        config = net.directory / "deployment" / "c2" / "cluster.toml"
        config.write_text(config.read_text().replace(before, sha256(ours.read_bytes()).hexdigest()))
        net.order("fault", "c2", "wipe")
        eventually(lambda: "c2 has another protocol plug-in" in net.log("c1"))
        assert net.client.reserve("h1", "h2", "1M").path


def test_a_policy_chooses_the_groups(tmp_path):
    policy = f"{EXAMPLES}/nearest.py:Nearest"
    with Emulated(tmp_path, "--topology", "ring:4", "--policy", policy) as net:
        assert ping_all(net) == 12
        assert f"by {policy}" in net.log("reassigner")
        # The ILP would give all the same group.
        assert len({frozenset(group) for group in net.client.status().groups.values()}) == 4
