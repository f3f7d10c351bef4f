import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from ryu_bft import Client, RefusedError
from ryu_bft.lab.faults.data_plane import ROGUE_PRIORITY, WRONG_PORT
from tests.rig import Emulated, eventually, ryu_bft
from tests.system.checks import (
    PROTOCOLS,
    all_rules,
    forwarding,
    iperf,
    ping_all,
    tables_match_flows,
)

pytestmark = pytest.mark.switches
WRONG, ROGUE = f"output:{WRONG_PORT}", f"priority={ROGUE_PRIORITY}"


def rules_with(net, text):
    return [rule for rules in all_rules(net).values() for rule in rules if text in rule]


def check_everything_works(net):
    assert ping_all(net) == 240
    assert iperf(net, "h1", "h16", "--reverse", "--bytes", "200K") > 0
    assert rules_with(net, WRONG) == rules_with(net, ROGUE) == []
    assert tables_match_flows(net)


def forget_flows(net):
    for flow in net.client.flows():
        net.client.release(flow.id)
    assert forwarding(net) == set()


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    "faults", [("none", "silent", "wrong-path"), ("kill", "rogue-flow")], ids="+".join
)
def test_all_pairs_ping_with_one_faulty_replica(tmp_path, protocol, faults):
    with Emulated(tmp_path, "--protocol", protocol) as net:
        faulty = net.client.status().groups["s1"][0]
        for fault in faults:
            net.order("fault", faulty, fault)
            check_everything_works(net)
            if fault == faults[-1]:
                break
            net.order("fault", faulty, "restart" if fault == "kill" else "none")
            forget_flows(net)
            eventually(lambda: net.states()[faulty] == "active")
        assert eventually(lambda: net.states()[faulty] == "convicted")
        assert list(net.states().values()).count("active") == 3


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_f_plus_one_colluders_do_get_a_rule_in(tmp_path, protocol):
    faults = "--fault", "c1:rogue-flow", "--fault", "c2:rogue-flow"
    with Emulated(tmp_path, "--topology", "linear:2", "--protocol", protocol, *faults) as net:
        assert eventually(lambda: rules_with(net, ROGUE))
        assert net.ping("h1", "h2", wait=1) == 0


def test_f_plus_one_colluders_do_get_a_wrong_path_in(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:2") as net:
        for replica in net.client.status().groups["s1"][:2]:
            net.order("fault", replica, "wrong-path")
        net.ping("h1", "h2", wait=1)
        assert eventually(lambda: rules_with(net, WRONG))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_concurrent_reservations_never_exceed_a_link(tmp_path, protocol):
    arguments = "--topology", "linear:3", "--protocol", protocol, "--fault", "c2:equivocate"
    with Emulated(tmp_path, *arguments) as net:

        def reserve(number):
            with Client(net.directory) as client:
                try:
                    return client.reserve(f"h{1 + number % 2}", "h3", "100M").status
                except RefusedError as refusal:
                    return str(refusal).split("h3 ")[1]

        with ThreadPoolExecutor(64) as pool:
            answers = sorted(pool.map(reserve, range(64)))
        assert answers == ["accepted"] * 10 + ["has 100 Mbit/s free"] * 54
        assert len(net.client.flows()) == 10

        refused = net.cli("reserve", "h2", "h3", "--bandwidth", "1", "--json", check=False)
        assert (refused.returncode, json.loads(refused.stdout)["status"]) == (3, "refused")
        assert "no path from h2 to h3 has 1 bit/s free" in refused.stderr
        back = net.json("reserve", "h3", "h1", "--bandwidth", "1G")
        assert (back["status"], back["path"]) == ("accepted", ["s3", "s2", "s1"])
        assert back in net.json("flows")
        net.cli("release", back["id"])
        assert net.cli("release", back["id"], check=False).returncode == 3
        assert tables_match_flows(net)


@pytest.mark.parametrize("fault", ["slow", "replay", "bad-coordinator"])
def test_other_faults_cost_no_packet(tmp_path, fault):
    with Emulated(tmp_path, "--topology", "ring:5", "--fault", f"c1:{fault}") as net:
        assert ping_all(net) == 20
        assert tables_match_flows(net)
        assert "convicted" not in [net.states()[name] for name in ("c2", "c3", "c4")]


def test_a_ping_crosses_internet2_while_a_replica_lies(tmp_path):
    with Emulated(tmp_path, "--topology", "internet2") as net:
        assert len(net.switches) == 34
        liar = net.client.status().groups["s33"][0]
        net.order("fault", liar, "wrong-path")
        assert net.ping("h33", "h19", count=3) == 3  # Seattle to Miami
        assert rules_with(net, WRONG) == []
        assert eventually(lambda: net.states()[liar] == "convicted")

        net.cli("evidence", "--export", tmp_path / "proofs")
        public = tmp_path / "public"
        public.mkdir()
        shutil.copy(net.directory / "deployment/admin/cluster.toml", public)
    proof = tmp_path / "proofs" / f"{liar}.json"
    assert f"valid: {liar} signed" in ryu_bft("evidence", "--verify", proof, "--dir", public).stdout
    innocent = "c1" if liar != "c1" else "c2"
    proof.write_text(proof.read_text().replace(f'"{liar}"', f'"{innocent}"'))
    framed = ryu_bft("evidence", "--verify", proof, "--dir", public, check=False)
    assert (framed.returncode, "proves nothing" in framed.stderr) == (1, True)
