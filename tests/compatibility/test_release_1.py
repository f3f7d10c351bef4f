"""The real release 1, taken from git, beside this build."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import ryu_bft
from tests.conftest import need
from tests.rig import Emulated, eventually
from tests.system.checks import replicas_agree
from tests.system.load import SteadyRequests

pytestmark = pytest.mark.slow

RELEASE_1 = "3882e86"
REPLICAS = ("c1", "c2", "c3", "c4")
THIS_BUILD = Path(ryu_bft.__file__).parents[1]


def unpack(commit, directory):
    archive = subprocess.run(
        ["git", "archive", commit], cwd=Path(__file__).parents[2], capture_output=True
    )
    need(archive.returncode == 0, "the project's git history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=directory, check=True)
    return directory


@pytest.fixture(scope="module")
def release_1(tmp_path_factory):
    return unpack(RELEASE_1, tmp_path_factory.mktemp("release-1"))


class Installation:
    """Each process that starts runs whichever build is installed at that moment."""

    def __init__(self, directory):
        self._hook = directory / "site" / "sitecustomize.py"
        self._hook.parent.mkdir()
        self.env = {"PYTHONPATH": str(self._hook.parent), "PYTHONDONTWRITEBYTECODE": "1"}

    def install(self, build):
        self._hook.write_text(f"import sys; sys.path.insert(0, {str(build)!r})")


@pytest.fixture
def old_network(tmp_path, release_1, monkeypatch):
    monkeypatch.chdir(tmp_path)
    installation = Installation(tmp_path)
    installation.install(release_1)
    arguments = "--topology", "ring:4", "--set", "checkpoint_bytes=100000"
    return installation, lambda *more: Emulated(tmp_path, *arguments, *more, env=installation.env)


def nothing_is_lost(net, load):
    reserved = [flow for flow in net.client.flows() if flow.kind == "reserved" and flow.port]
    assert sorted(flow.id for flow in reserved) == sorted(load.acknowledged)
    assert {flow.status for flow in reserved} == {"accepted"}
    assert replicas_agree(net.client, 4)
    assert "convicted" not in net.states().values()
    assert not any("differs from a witness" in net.log(name) for name in REPLICAS)


@pytest.mark.switches
@pytest.mark.timeout(600)
def test_a_running_release_1_is_replaced_and_upgraded_without_loss(old_network, release_1):
    installation, start = old_network
    with start() as net:
        net.client.reserve("h2", "h4", "1M")
        assert net.ping("h1", "h3") == net.ping("h2", "h4") == 1
        pings = [
            net.start_on(src, "ping", "-n", "-i", "0.05", "-w", "550", net.ips[dst])
            for src, dst in (("h1", "h3"), ("h2", "h4"))
        ]
        with SteadyRequests(net, clients=3, pause=0.15) as load:
            installation.install(THIS_BUILD)
            for process in (*REPLICAS, "reassigner", "guards"):
                refusal = net.cli("upgrade", "--dry-run", check=False)
                assert refusal.returncode == 3
                assert {"guards": "s1"}.get(process, process) in refusal.stderr
                load.wait_for_more()
                net.order("fault", process, "restart")
                name = {"guards": "s4"}.get(process, process)
                eventually(lambda name=name: net.client.status().member_levels[name] == 3, 90)
                eventually(lambda: set(net.states().values()) == {"active"}, 90)
            for command in (("groups", "reset"), ("quota", "client", "--flows", "1"), ("hosts",)):
                assert "needs level 2" in net.cli(*command, check=False).stderr
            assert net.json("status")["level"] == 1
            eventually(lambda: net.cli("upgrade", "--dry-run", check=False).returncode == 0)
            assert "now at level 3" in net.cli("upgrade").stdout
            load.wait_for_more()
            eventually(lambda: net.client.status().assignment)
            assert net.ping("h1", "h2") == 1
        for ping in pings:
            ping.send_signal(signal.SIGINT)
            replies = [int(n) for n in re.findall(r"icmp_seq=(\d+) ttl", ping.communicate()[0])]
            assert len(replies) > 100
            assert sorted(replies) == list(range(1, len(replies) + 1))
        nothing_is_lost(net, load)

        installation.install(release_1)
        assert "another wire version" in net.cli("status", "--timeout", "3", check=False).stderr
        net.order("fault", "c4", "kill")
        stale = net.cli("replica", net.directory / "deployment" / "c4", check=False)
        assert "has format 3" in stale.stderr


@pytest.mark.switches
@pytest.mark.parametrize("protocol", ["obft", "sbft"])
def test_this_build_takes_over_the_stores_of_a_release_1_killed_in_mid_epoch(old_network, protocol):
    installation, start = old_network
    with start("--protocol", protocol) as net:
        with SteadyRequests(net, clients=4, pause=0.05) as load:
            eventually(lambda: len(load.acknowledged) > 60, 90)
            for name in REPLICAS:
                net.order("fault", name, "kill")
            installation.install(THIS_BUILD)
            for name in REPLICAS:
                net.order("fault", name, "restart")
            load.wait_for_more()
        nothing_is_lost(net, load)
        status = net.client.status()
        assert (status.level, status.member_levels["c1"], status.member_levels["s1"]) == (1, 3, 1)


def test_the_programs_of_release_1_run_unchanged(release_1, tmp_path):
    """Its example application, and its tests of that and of the testing helpers."""
    for part in ("examples", "tests", "docs", "pyproject.toml"):
        subprocess.run(["cp", "-r", release_1 / part, tmp_path], check=True)
    installation = Installation(tmp_path)
    installation.install(THIS_BUILD)
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not switches", "tests/examples"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | installation.env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
