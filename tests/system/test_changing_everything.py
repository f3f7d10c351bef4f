"""The network and the cluster both change under real switches, with requests and pings going on."""

import json
import os
import subprocess
import time
from contextlib import closing
from random import Random
from types import SimpleNamespace

import pytest

from ryu_bft import RefusedError
from ryu_bft.cli.options import connect
from ryu_bft.client.amending import Amender
from ryu_bft.client.dashboard.poller import Poller
from ryu_bft.client.dashboard.site import Site
from ryu_bft.common.messages.charter import Configure
from tests.compatibility.founded_by_release_1 import FoundedByRelease1
from tests.compatibility.releases import release_1  # noqa: F401
from tests.rig import RYU_BFT, Emulated, eventually, ryu_bft
from tests.system import network_steps as steps
from tests.system.checks import replicas_agree, tables_match_flows
from tests.system.load import SteadyRequests

pytestmark = pytest.mark.switches

FOUNDERS = ("c1", "c2", "c3", "c4")


def add(net, name):
    assert f"{name} counts now" in net.cli("member", "add", name, "--replica").stdout


def remove(net, name):
    assert "removed and stopped" in net.cli("member", "remove", name).stdout


def nothing_is_lost(net, load):
    paths = {flow.id: flow.path for flow in net.client.flows()}
    assert load.acknowledged and all(paths[flow_id] for flow_id in load.acknowledged)
    assert replicas_agree(net.client, len(net.states()))
    eventually(lambda: set(net.states().values()) == {"active"})
    tables_match_flows(net)


def change_everything(net):
    reservation = net.client.reserve("h1", "h2", "5M")
    with (
        SteadyRequests(net, 1, pause=0.3) as load,
        steps.RunningPing(net, "h1", "h2") as drained,
        steps.RunningPing(net, "h2", "h3") as untouched,
    ):
        for step in (steps.grow_into_ring, steps.add_host, steps.drain_and_remove_link):
            step(net)
        for name in ("c5", "c6", "c7"):
            add(net, name)
        net.cli("config", "set", "f=2")
        status = net.client.status()
        assert (len(status.replicas), status.max_byzantine) == (7, 2)
        for old, new in zip(FOUNDERS, ("c8", "c9", "c10", "c11"), strict=True):
            add(net, new)
            remove(net, old)
        net.cli("config", "set", "protocol=sbft")
        load.wait_for_more()
        net.cli("config", "set", "f=1")
        for name in ("c5", "c6", "c7"):
            remove(net, name)
        load.wait_for_more()
    print(f"{drained.sent + untouched.sent} pings, {len(load.acknowledged)} reservations")
    status = net.client.status()
    assert [each.name for each in status.replicas] == ["c8", "c9", "c10", "c11"]
    assert (status.protocol, status.max_byzantine) == ("sbft", 1)
    assert reservation.id in {flow.id for flow in net.client.flows() if flow.path}
    assert net.ping("h4", "h1") == 1
    nothing_is_lost(net, load)


@pytest.mark.long
@pytest.mark.timeout(900)
def test_everything_changes_and_nothing_is_lost(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3") as net:
        change_everything(net)


@pytest.mark.long
@pytest.mark.timeout(900)
def test_so_it_does_in_a_deployment_of_release_1(tmp_path, release_1, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    installation = FoundedByRelease1(tmp_path, release_1)
    with Emulated(tmp_path, "--topology", "linear:3", env=installation.env) as net:
        old = net.client.reserve("h3", "h1", "1M")
        assert set(net.client.status().member_levels.values()) <= {1, None}
        installation.upgrade()
        for process in (*FOUNDERS, "guards", "reassigner"):
            net.order("fault", process, "restart")
        assert "needs level 2" in net.cli("config", "set", "a=0", check=False).stderr
        eventually(lambda: net.cli("upgrade", check=False).returncode == 0, 60)
        change_everything(net)
        assert old.id in {flow.id for flow in net.client.flows() if flow.path}


class TestOneReplacement:
    """Each test goes on from the one before."""

    @pytest.fixture(scope="class")
    @classmethod
    def net(cls, tmp_path_factory):
        with Emulated(tmp_path_factory.mktemp("members"), "--topology", "linear:3") as net:
            yield net

    def test_a_replica_is_replaced_and_no_ping_is_lost(self, net):
        net.client.reserve("h1", "h2", "5M")
        with (
            closing(connect(net.directory, "admin", 30)) as viewer,
            SteadyRequests(net, 1, pause=0.2) as load,
            steps.RunningPing(net, "h1", "h2"),
        ):
            poller = Poller(viewer)
            poller.poll()
            add(net, "c5")
            remove(net, "c1")
            net.cli("config", "set", "protocol=sbft", "capacity.c2=1")
            load.wait_for_more()
            eventually(lambda: poller.poll() or poller.reading.status.protocol == "sbft")
            shown = json.loads(Site(viewer.bundle, poller).get("/api/network", {}).body)
        assert shown["replicas"] == ["c2", "c3", "c4", "c5"]
        assert "Cluster changed" in [entry.title for entry in poller.reading.timeline]
        nothing_is_lost(net, load)

    def test_the_reassigner_and_check_have_followed(self, net):
        eventually(lambda: set(net.client.status().groups["s1"]) == {"c3", "c4", "c5"})
        ryu_bft("check", net.directory / "deployment")

    def test_the_joiner_does_a_founders_work(self, net):
        net.order("fault", "c3", "kill")
        assert net.ping("h3", "h2") == 1
        net.order("fault", "c3", "restart")

    def test_of_two_administrators_at_once_the_second_is_told_so(self, net):
        with (
            closing(connect(net.directory, "admin", 30)) as one,
            closing(connect(net.directory, "admin", 30)) as other,
        ):
            first, second = Amender(one), Amender(other)
            first.configure(Configure(0, "mpbft"))
            with pytest.raises(RefusedError, match="has changed meanwhile"):
                second.configure(Configure(0, "obft"))
        assert net.client.status().protocol == "mpbft"


@pytest.mark.timeout(900)
def test_killing_any_process_in_the_middle_leaves_the_old_charter_or_the_new(tmp_path):
    """The command is then run again, as its user would."""
    random, load = Random(1), SimpleNamespace(acknowledged=[])
    rounds = [
        ("add c5 --replica", ["command"]),
        ("remove c1", ["command", "c2", "c3", "c4", "c5"]),
        ("add c6 --replica", ["c6"]),
        ("remove c2", ["c2"]),
        ("add c7 --replica", ["guards", "reassigner"]),
    ]
    with Emulated(tmp_path, "--topology", "linear:3") as net:
        env = os.environ | {"RYU_BFT_DIR": str(net.directory)}
        with closing(connect(net.directory, "admin", 30)) as watcher:
            for words, victims in rounds:
                argv, before = ["member", *words.split()], set(net.states())
                wanted, number = before ^ {argv[2]}, net.client.status().charter
                command = subprocess.Popen([*RYU_BFT, *argv], env=env, stderr=subprocess.DEVNULL)
                while command.poll() is None:
                    survey = watcher.survey()
                    if survey.is_changing or survey.committee.number > number:
                        break
                    time.sleep(random.uniform(0, 0.01))
                for victim in victims:
                    if victim == "command":
                        command.kill()
                    else:
                        net.order("fault", victim, "kill")
                for victim in set(victims) - {"command", *(before - wanted)}:
                    net.order("fault", victim, "restart")
                command.wait(200)
                assert set(eventually(net.states, 60)) in (before, wanted)
                net.cli(*argv)
                eventually(lambda wanted=wanted: set(net.states()) == wanted)
                eventually(lambda: not net.client.status().switches_behind)
                flow = net.client.reserve("h1", "h3", "1k", protocol="udp", port=number + 1)
                load.acknowledged.append(flow.id)
        nothing_is_lost(net, load)


@pytest.mark.long
def test_in_band_a_replica_is_replaced(tmp_path):
    with Emulated(tmp_path, "--topology", "ring:3", "--control", "in-band") as net:
        add(net, "c5")
        remove(net, "c2")
        net.order("fault", "c3", "kill")
        assert net.ping("h1", "h3") == 1
