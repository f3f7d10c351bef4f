"""The topology changes under real switches, with requests and pings going on."""

import fcntl
import json
import os
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from random import Random

import pytest
from msgspec.structs import replace

from ryu_bft import RefusedError
from ryu_bft.cli.options import connect
from ryu_bft.client.dashboard.poller import Poller
from ryu_bft.client.dashboard.site import Site
from ryu_bft.client.network import read_blueprint
from ryu_bft.client.replanning import Replanner
from ryu_bft.common.disk import opened
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import Link, Switch
from tests.rig import RYU_BFT, Emulated, eventually, ryu_bft
from tests.system import network_steps as steps
from tests.system.checks import ping_all, replicas_agree, tables_match_flows
from tests.system.load import SteadyRequests

pytestmark = pytest.mark.switches

# As the Internet Topology Zoo has it.
ABILENE = (
    "New York, Chicago, Washington DC, Seattle, Sunnyvale, Los Angeles, Denver, Kansas City, "
    "Houston, Atlanta, Indianapolis"
)
ABILENE_LINKS = [(0, 1), (0, 2), (1, 10), (2, 9), (3, 4), (3, 6), (4, 5), (4, 6), (5, 8), (6, 7)]
ABILENE_LINKS += [(7, 8), (7, 10), (8, 9), (9, 10)]


def admin_of(net):
    return closing(connect(net.directory, "admin", 30))


def revision(net):
    with admin_of(net) as admin:
        return read_blueprint(admin).revision.number


def grow_and_shrink(net):
    reservation = net.client.reserve("h1", "h2", "5M")
    with (
        SteadyRequests(net, 1, pause=0.1) as load,
        steps.RunningPing(net, "h1", "h2"),
        steps.RunningPing(net, "h2", "h3"),
    ):
        for step in (steps.grow_into_ring, steps.add_host, steps.drain_and_remove_link):
            step(net)
            load.wait_for_more()
    paths = {flow.id: flow.path for flow in net.client.flows()}
    assert paths[reservation.id] == ["s1", "s4", "s3", "s2"]
    assert all(paths[flow_id] for flow_id in load.acknowledged)
    for flow_id in load.acknowledged:
        net.client.release(flow_id)


class TestOneNetwork:
    """Each test goes on from the one before."""

    @pytest.fixture(scope="class")
    def net(self, tmp_path_factory):
        with Emulated(tmp_path_factory.mktemp("changes"), "--topology", "linear:3") as net:
            yield net

    def test_a_line_grows_into_a_ring_and_loses_a_link_but_no_ping(self, net):
        grow_and_shrink(net)
        tables_match_flows(net)

    def test_all_else_has_followed(self, net):
        assert eventually(lambda: len(net.client.status().groups["s4"]) == 3)
        with admin_of(net) as admin:
            poller = Poller(admin)
            poller.poll()
            shown = json.loads(Site(admin.bundle, poller).get("/api/network", {}).body)
        assert sorted(shown["points"]) == net.switches
        assert len(poller.reading.booked_bps) == len(shown["topology"]["links"]) == 3
        ryu_bft("check", net.directory / "deployment", "--bridges")

    def test_a_mistake_or_a_dry_run_changes_nothing(self, net):
        before = revision(net)
        done = steps.edit_topology(net, lambda d: d["links"].append(["s1", "s44"]), check=False)
        assert done.returncode == 2
        assert "link 4: there is no switch 's44'; did you mean 's4'?" in done.stderr
        done = steps.edit_topology(net, lambda d: d["links"].pop(), "--dry-run")
        assert "stranded: no path from h1 to h2" in done.stdout
        assert revision(net) == before
        assert all(flow.path for flow in net.client.flows())

    def test_of_two_administrators_at_once_the_second_is_told_so(self, net):
        with admin_of(net) as one, admin_of(net) as other:
            first, second = Replanner(one), Replanner(other)
            old = first.blueprint.topology
            rival = Switch("s9", "s9", 9)
            first.apply(replace(old, name="first"))
            with pytest.raises(RefusedError, match="admin has changed the network meanwhile"):
                second.apply(replace(old, switches=(*old.switches, rival)))
            assert not (net.directory / "deployment" / "s9").exists()
            assert read_blueprint(other).topology == replace(old, name="first")

    def test_a_switch_is_drained_and_removed_and_no_ping_is_lost(self, net):
        def reconnect_and_narrow(document):
            document["links"][0]["capacity"] = "50M"
            document["links"].append(["s1", "s2"])

        def remove_s4(document):
            del document["switches"]["s4"], document["hosts"]["h4"]
            document["links"] = [k for k in document["links"] if "s4" not in (k["a"], k["b"])]

        refused = net.cli("drain", "s4", check=False)
        assert refused.returncode and "have no way round" in refused.stderr
        shown = net.cli("status").stdout
        assert "The drain of s4 has failed" in shown and "Drained:" not in shown
        with steps.RunningPing(net, "h1", "h2"):
            steps.edit_topology(net, reconnect_and_narrow)
            assert "can be serviced" in net.cli("drain", "s4").stdout
            assert "Drained: s4" in net.cli("status").stdout
            steps.edit_topology(net, remove_s4)
        assert "rate 50Mbit" in net.on("s2", "tc", "class", "show", "dev", "s2-eth3")
        assert net.switches == ["s1", "s2", "s3"]
        assert ping_all(net) == 6
        tables_match_flows(net)


@pytest.mark.long
def test_whatever_exists_can_be_altered(tmp_path):
    def alter(document):
        document["switches"]["s2"]["dpid"] = 99
        document["links"][0] |= {"delay": "10ms", "capacity": "20M"}
        document["links"][1]["b_port"] = 7
        document["hosts"]["h1"]["ip"] = "10.0.0.77"
        document["hosts"]["h2"] = "s3"
        document["hosts"]["r1"] = ["s1", "s2"]

    with Emulated(tmp_path, "--topology", "linear:3") as net:
        flow = net.client.reserve("h1", "h2", "1M")
        steps.edit_topology(net, alter)
        assert "dpid:0000000000000063" in net.ofctl("s2", "show")
        assert eventually(lambda: net.ping("h2", "10.0.0.77", wait=1))
        assert net.ping("r1", "h3") == net.ping("h3", "r1-eth1") == 1
        assert float(re.search(r"time=([\d.]+)", net.on("h1", "ping", "-c1", "10.0.0.3"))[1]) >= 20
        assert next(f.path for f in net.client.flows() if f.id == flow.id) == ["s1", "s2", "s3"]
        # A switch that comes back has a new guard, with a new key.
        for spec in ("linear:2", "linear:3"):
            net.cli("topology", "apply", spec)
        net.refresh()
        assert ping_all(net) == 6


@pytest.mark.long
def test_a_flow_keeps_to_its_old_path_while_a_guard_of_the_new_one_is_away(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3") as net:
        steps.grow_into_ring(net)
        net.client.reserve("h1", "h2", "1M")
        with steps.RunningPing(net, "h1", "h2"):
            net.order("fault", "s4", "kill")
            held_up = net.cli("drain", "s1", "s2", "--timeout", 6, check=False)
            assert "flows stay on it until s4 can confirm" in held_up.stderr
            # It misses a change to its own ports too.
            with admin_of(net) as admin:
                replanner = Replanner(admin)
                old = replanner.blueprint.topology
                replanner.apply(replace(old, links=(*old.links, Link("s2", "s4", 9, 9, 10**9, 0))))
            net.order("fault", "s4", "restart")
            net.cli("drain", "s1", "s2")
            net.order("link", "s1", "s2", "down")
        net.order("follow")
        assert len(net.client.reserve("h2", "h1", "1M").path) == 3


@pytest.mark.long
def test_of_commands_that_race_each_applies_whole_or_not_at_all(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3") as net, ThreadPoolExecutor() as pool:
        specs = "linear:4", "ring:4", "ring:5"
        apply = partial(net.cli, "topology", "apply", "--if-revision", 0, check=False)
        done = dict(zip(specs, pool.map(apply, specs), strict=True))
        [winner] = [spec for spec in specs if done[spec].returncode == 0]
        for loser in set(specs) - {winner}:
            assert done[loser].returncode == 3 and "nothing was applied" in done[loser].stderr
        assert "That is the running topology" in net.cli("topology", "apply", winner).stdout
        net.refresh()
        assert ping_all(net) == len(net.ips) * (len(net.ips) - 1)


@pytest.mark.long
@pytest.mark.parametrize("protocol", ["mpbft", "sbft"])
def test_under_the_other_protocols(tmp_path, protocol):
    with Emulated(tmp_path, "--topology", "linear:3", "--protocol", protocol) as net:
        grow_and_shrink(net)


@pytest.mark.long
def test_in_band_the_bootstrap_rules_are_replaced(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3", "--control", "in-band") as net:
        done = net.cli("topology", "apply", "ring:3", "--dry-run")
        assert "These need new bootstrap rules: s1 s2 s3" in done.stdout
        done = net.cli("topology", "apply", "linear:2", check=False)
        assert "which is not a switch" in done.stderr
        grow_and_shrink(net)
        replicas_agree(net.client, 4)


@pytest.mark.timeout(600)
def test_whatever_is_killed_in_a_change_the_network_is_the_old_or_the_new(tmp_path):
    random, seen = Random(1), set()
    with Emulated(tmp_path, "--topology", "linear:3") as net:
        flow = net.client.reserve("h1", "h3", "1M")
        env = {**os.environ, "RYU_BFT_DIR": str(net.directory)}
        victims = (["command"], ["c1"], ["s1"], ["command", "c1", "c2", "c3", "c4"], ["reassigner"])
        for turn, killed in enumerate(victims * 2):
            spec = "linear:3" if turn % 2 else "ring:4"
            old, before = net.json("topology", "show"), revision(net)
            argv = [*RYU_BFT, "topology", "apply", spec]
            with opened(net.directory / "deployment") as bundles:
                if turn == 0:
                    # The command waits for this lock, so one kill surely comes before its request.
                    fcntl.flock(bundles, fcntl.LOCK_EX)
                command = subprocess.Popen(argv, env=env, stdout=subprocess.PIPE, text=True)
                # The difference is printed just before the change is asked for.
                assert command.stdout.readline().startswith("change")
                time.sleep(random.choice((0, 0.01, 0.03, 0.1, 0.5)))
                for name in killed:
                    command.kill() if name == "command" else net.order("fault", name, "kill")
            for name in set(killed) - {"command"}:
                net.order("fault", name, "restart")
            command.communicate(timeout=100)
            replicas_agree(net.client, 4)
            is_new = revision(net) > before
            seen.add(is_new)
            shown = net.json("topology", "show")
            sizes = [len(shown[part]) for part in ("switches", "links", "hosts")]
            assert sizes == ([3, 2, 3] if turn % 2 else [4, 4, 4]) if is_new else shown == old
            if is_new and not turn % 2:
                assert eventually(lambda: net.ping("h1", "10.0.0.4", wait=1), 60)
            net.cli("topology", "apply", spec)
            net.refresh()
            assert ping_all(net) == len(net.ips) * (len(net.ips) - 1)
            assert next(each for each in net.client.flows() if each.id == flow.id).path
    assert seen == {False, True}


def rediscover(net, spec):
    """The cables stay, while the replicas are told that there are none."""
    with admin_of(net) as admin:
        replanner = Replanner(admin)
        replanner.apply(replace(replanner.blueprint.topology, links=()))
    truth, path = load_topology(spec), net.directory / "found.yaml"

    def is_all_heard():
        strays = [c for c in net.client.status().cables if c.state == "stray" and c.both_ways]
        return len(strays) == 2 * len(truth.links)

    eventually(is_all_heard, 60)
    net.cli("topology", "discover", path)
    found = load_topology(str(path))
    assert set(map(ends_of, found.links)) == set(map(ends_of, truth.links))
    assert (found.switches, found.hosts) == (truth.switches, truth.hosts)
    net.cli("topology", "apply", path)
    assert net.ping(truth.hosts[0].name, truth.hosts[-1].name) == 1


@pytest.mark.long
@pytest.mark.parametrize("spec", ["fat-tree", "abilene.gml"])
def test_discover_gives_back_the_true_cabling(tmp_path, monkeypatch, spec):
    monkeypatch.chdir(tmp_path)
    nodes = (f'node [ id {n} label "{city}" ]' for n, city in enumerate(ABILENE.split(", ")))
    edges = (f"edge [ source {a} target {b} ]" for a, b in ABILENE_LINKS)
    (tmp_path / "abilene.gml").write_text(f"graph [ {' '.join((*nodes, *edges))} ]")
    with Emulated(tmp_path, "--topology", spec) as net:
        rediscover(net, spec)
