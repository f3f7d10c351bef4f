import re
import time
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from ryu_bft import UnconfirmedError
from ryu_bft.deployment.bundle import Bundle
from tests.rig import Emulated, eventually
from tests.system.checks import all_rules, replicas_agree, tables_match_flows
from tests.system.load import SteadyRequests

pytestmark = pytest.mark.switches
REPLICAS = ("c1", "c2", "c3", "c4")


@pytest.mark.timeout(600)
def test_killing_every_replica_under_load_loses_no_reservation(tmp_path):
    random = Random(1)
    with Emulated(tmp_path, "--topology", "linear:3", "--set", "checkpoint_bytes=100000") as net:
        load = SteadyRequests(net, clients=8, pause=0.02, through_outages=True)
        with load, ThreadPoolExecutor(4) as pool:
            for _ in range(20):
                load.wait_for_more()
                time.sleep(random.uniform(0, 0.1))
                list(pool.map(lambda name: net.order("fault", name, "kill"), REPLICAS))
                list(pool.map(lambda name: net.order("fault", name, "restart"), REPLICAS))
        assert sorted(flow.id for flow in net.client.flows()) == sorted(load.acknowledged)
        assert replicas_agree(net.client, 4)
        # Fragments have a rule too, and show port 0.
        ports = {0, *(flow.port for flow in net.client.flows())}
        for rules in all_rules(net).values():
            assert {int(port) for port in re.findall(r"tp_dst=(\d+)", "".join(rules))} == ports


def test_faulty_replicas_leave_the_groups_and_a_restarted_one_returns(tmp_path):
    # Too little capacity for any five to serve alone, so all seven are needed in some group.
    scarce = [f"--capacity=c{number}=4000" for number in range(1, 8)]
    loads = [f"--load=s{number}=1800" for number in range(1, 4)]
    arguments = "--topology", "linear:3", "--replicas", "7", "--max-byzantine", "2"
    with Emulated(tmp_path, *arguments, *scarce, *loads) as net:

        def serving():
            return {name for group in net.client.status().groups.values() for name in group}

        assert len(serving()) == 7
        with SteadyRequests(net, clients=2, pause=0.05) as load:
            net.order("fault", "c2", "wrong-path")
            net.order("fault", "c5", "kill")
            eventually(lambda: not serving() & {"c2", "c5"})
            assert (net.states()["c2"], net.states()["c5"]) == ("convicted", "suspected")
            assert net.client.status().faults_left == 0
            assert "no assignment fits" in net.log("reassigner")
            load.wait_for_more()
            net.order("fault", "c5", "restart")
            eventually(lambda: "c5" in serving())
            assert net.states()["c5"] == "active"
            net.order("fault", "reassigner", "kill")
            load.wait_for_more()
        assert sorted(flow.id for flow in net.client.flows()) == sorted(load.acknowledged)


def test_with_shrink_a_conviction_makes_groups_smaller(tmp_path):
    with Emulated(
        tmp_path, "--topology", "linear:3", "--shrink", "--fault", "c1:wrong-path"
    ) as net:
        assert net.ping("h1", "h2") == 1
        eventually(lambda: {len(g) for g in net.client.status().groups.values()} == {1})
        assert net.ping("h1", "h3", count=2) == 2
        assert tables_match_flows(net)


def test_measured_load_changes_the_plan(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3", "--load", "admin=0") as net:
        before = net.client.status().assignment
        with SteadyRequests(net, clients=2):
            eventually(lambda: "loads have drifted" in net.log("reassigner"))
            eventually(lambda: net.client.status().assignment > before)
            assert max(replica.load for replica in net.client.status().replicas) > 40


def test_a_wiped_replica_rejoins_while_a_peer_offers_false_state(tmp_path):
    arguments = "--topology", "linear:3", "--replicas", "7", "--max-byzantine", "2"
    tuning = "--set", "checkpoint_bytes=1", "--set", "batch_threshold=2"
    with Emulated(tmp_path, *arguments, *tuning, "--fault", "c1:false-state") as net:
        with SteadyRequests(net, clients=4):
            eventually(lambda: (net.client.status().replicas[6].epoch or 0) > 40, 90)
        net.order("fault", "c7", "wipe")
        eventually(lambda: "will vote again" in net.log("c7"))
        assert "fetched the state" in net.log("c7")
        assert replicas_agree(net.client, 7)
        eventually(lambda: net.states()["c7"] == "active")
        # With two others gone, nothing is decided without its vote.
        net.order("fault", "c1", "kill")
        net.order("fault", "c2", "kill")
        assert net.client.reserve("h3", "h1", "1M").status == "accepted"


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    with Emulated(tmp_path_factory.mktemp("ring"), "--topology", "ring:4") as net:
        assert net.ping("h1", "h2") == 1
        net.client.reserve("h1", "h2", "10M")
        # Sets the rules' age clearly apart from that of any that are put in later.
        time.sleep(2)
        yield net


def installed_at(net):
    """When the reservation's rule was put in. Deleting it or adding it again moves this on."""
    age = float(re.search(r"duration=([\d.]+)s.*meter:", net.ofctl("s1", "dump-flows"))[1])
    return time.monotonic() - age


def test_hand_edits_are_undone_and_right_rules_are_left_alone(ring):
    rules, meters, started = ring.rules("s1"), ring.ofctl("s1", "dump-meters"), time.monotonic()
    ring.ofctl("s1", "add-flow", "priority=65535,actions=drop")
    ring.ofctl("s1", "add-flow", "table=3,tcp,tp_dst=22,actions=normal")
    ring.ofctl("s1", "del-flows", "arp")
    ring.ofctl("s1", "mod-flows", "dl_src=02:00:00:00:00:02,actions=drop")
    ring.ofctl("s1", "mod-meter", "meter=1,kbps,band=type=drop,rate=1")
    ring.ofctl("s1", "add-meter", "meter=9,kbps,band=type=drop,rate=1")
    ring.ofctl("s1", "add-group", "group_id=5,type=all,bucket=output:1")
    eventually(lambda: (ring.rules("s1"), ring.ofctl("s1", "dump-meters")) == (rules, meters))
    eventually(lambda: "group_id" not in ring.ofctl("s1", "dump-groups"))
    assert installed_at(ring) < started
    assert "s1: repairing" in ring.log("guards")
    assert "s2: repairing" not in ring.log("guards")


def test_a_restarted_guard_repairs_what_changed_while_it_was_away(ring):
    rules, started = ring.rules("s1"), time.monotonic()
    ring.order("fault", "s1", "kill")
    assert ring.ping("h1", "h2") == 1
    ring.ofctl("s1", "add-flow", "priority=9000,ip,actions=drop")
    with pytest.raises(UnconfirmedError, match="s3, s4 did not confirm"):
        ring.client.reserve("h3", "h4", "1M")
    ring.order("fault", "s1", "restart")
    eventually(lambda: ring.rules("s1") == rules)
    assert tables_match_flows(ring)
    assert installed_at(ring) < started


def test_a_restarted_switch_gets_its_rules_back(ring):
    rules = ring.rules("s2")
    ring.order("switch", "s2", "restart")
    eventually(lambda: ring.rules("s2") >= {rule for rule in rules if "CONTROLLER" in rule})
    assert tables_match_flows(ring)
    assert ring.ping("h1", "h2", count=2) == 2


def test_flows_keep_forwarding_while_every_replica_is_down(ring):
    assert ring.ping("h1", "h2") == 1
    rules = all_rules(ring)
    for name in REPLICAS:
        ring.order("fault", name, "kill")
    time.sleep(3)  # Longer than an audit and every timer of the guards.
    assert ring.ping("h1", "h2", count=5) == 5
    assert all_rules(ring) == rules
    down = ring.cli("status", "--timeout", "1", check=False)
    assert (down.returncode, "fewer than 2 replicas answer" in down.stderr) == (1, True)
    for name in REPLICAS:
        ring.order("fault", name, "restart")
    assert ring.ping("h2", "h4", wait=30) == 1


def test_a_convicted_replica_is_readmitted_with_a_new_key_and_no_downtime(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3", "--fault", "c2:wrong-path") as net:
        bundles = net.directory / "deployment"
        with SteadyRequests(net, clients=2, pause=0.05) as load:
            eventually(lambda: net.states()["c2"] == "convicted")
            net.cli("member", "rekey", "c2")
            eventually(
                lambda: "c2 uses a key that is not its current one" in net.log("c3") + net.log("c1")
            )
            load.wait_for_more()
            net.order("fault", "c2", "kill")
            (bundles / "c2").rename(bundles / "c2.old")
            (bundles / "c2.new").rename(bundles / "c2")
            net.order("fault", "c2", "restart")
            eventually(
                lambda: "will vote again" in net.log("c2") and net.states()["c2"] == "active"
            )
            net.cli("check", bundles / "c2")
            # With another replica gone, nothing is decided or confirmed without the new key.
            net.order("fault", "c1", "kill")
            load.wait_for_more()
        assert sorted(flow.id for flow in net.client.flows()) == sorted(load.acknowledged)
        assert replicas_agree(net.client, 3)
        assert Bundle(bundles / "s1").charter_history().number == 1  # the charter with the new key
