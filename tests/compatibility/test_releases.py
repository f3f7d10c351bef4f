"""The real releases beside this build."""

import json
import re
import shutil
import signal
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pytest

from ryu_bft.common.levels import HIGHEST
from tests.compatibility.releases import THIS_BUILD, Installation, checkout, every_release
from tests.hosting.rig import add_host, all_running, app_of, need_ryu, rest
from tests.hosting.test_troubles import APP_FLAGS
from tests.rig import Emulated, eventually
from tests.system.checks import all_rules, replicas_agree
from tests.system.load import SteadyRequests

pytestmark = pytest.mark.slow
# What the verdict says once each process has been replaced.
STILL_OLD = {
    **dict.fromkeys(("c1", "c2"), frozenset({"old_replicas"})),
    **dict.fromkeys(("c3", "c4", "reassigner"), frozenset({"guard_old"})),
    "guards": frozenset(),
}

REPLICAS = ("c1", "c2", "c3", "c4")
# Commands with `--json`, by the release that brought them.
JSON_COMMANDS = {
    1: (
        "status",
        "flows",
        "evidence",
        "topology show",
        "member list",
        "doctor",
        "check emulation/deployment",
    ),
    2: ("hosts", "quota", "config show", "upgrade --dry-run", "drain s2 --dry-run"),
}


@pytest.fixture
def old_build(release, tmp_path_factory):
    return checkout(release, tmp_path_factory)


@pytest.fixture
def installation(old_build, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Installation(tmp_path, old_build)


@pytest.fixture
def start(installation, tmp_path):
    def emulated(topology, *more):
        arguments = "--topology", topology, "--set", "checkpoint_bytes=100000", *more
        return Emulated(tmp_path, *arguments, env=installation.env)

    return emulated


@contextmanager
def losing_no_ping(net, *pairs):
    assert all(net.ping(*pair) for pair in pairs)
    flags = "-n", "-i", "0.05", "-w", "550"
    pings = [net.start_on(src, "ping", *flags, net.ips[dst]) for src, dst in pairs]
    yield
    for ping in pings:
        ping.send_signal(signal.SIGINT)
        replies = [int(n) for n in re.findall(r"icmp_seq=(\d+) ttl", ping.communicate()[0])]
        assert len(replies) > 100
        assert sorted(replies) == list(range(1, len(replies) + 1))


def replace_one_by_one(net, installation, after_each):
    installation.install(THIS_BUILD)
    for process in (*REPLICAS, "reassigner", "guards"):
        name = net.switches[-1] if process == "guards" else process
        refusal = net.cli("upgrade", "--dry-run", check=False)
        assert refusal.returncode == 3 and name in refusal.stderr
        net.order("fault", process, "restart")
        eventually(lambda name=name: net.client.status().member_levels[name] == HIGHEST, 90)
        eventually(lambda: set(net.states().values()) == {"active"}, 90)
        after_each(process)


def upgrade(net, level):
    assert net.json("status")["level"] == level
    eventually(lambda: net.cli("upgrade", "--dry-run", check=False).returncode == 0)
    assert f"now at level {HIGHEST}" in net.cli("upgrade").stdout


def problems(net):
    return {problem.kind for problem in net.client.status().health.problems}


def nobody_differs(net):
    assert "convicted" not in net.states().values()
    assert not any("differs from a witness" in net.log(name) for name in REPLICAS)


def nothing_is_lost(net, load):
    reserved = [flow for flow in net.client.flows() if flow.kind == "reserved" and flow.port]
    assert sorted(flow.id for flow in reserved) == sorted(load.acknowledged)
    assert {flow.status for flow in reserved} == {"accepted"}
    assert replicas_agree(net.client, 4)
    nobody_differs(net)


def keys_in(value, path):
    if isinstance(value, list):
        return {key for each in value for key in keys_in(each, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {path, *(key for name, each in items for key in keys_in(each, f"{path}.{name}"))}


def json_keys(net, commands):
    keys = set()
    for command in commands:
        done = net.cli(*command.split(), "--json", check=False)
        assert done.stdout, done.stderr
        keys |= keys_in(json.loads(done.stdout), command)
    return keys


@pytest.mark.switches
@pytest.mark.timeout(600)
@every_release
def test_a_running_release_is_replaced_and_upgraded_without_loss(
    release, old_build, installation, start
):
    commands = [each for since, new in JSON_COMMANDS.items() if since <= release for each in new]
    with start("ring:4") as net:
        net.client.reserve("h2", "h4", "1M")
        old_keys = json_keys(net, commands)
        with (
            losing_no_ping(net, ("h1", "h3"), ("h2", "h4")),
            SteadyRequests(net, clients=3, pause=0.15) as load,
        ):

            def after(process):
                load.wait_for_more()
                eventually(lambda: problems(net) == STILL_OLD[process])

            replace_one_by_one(net, installation, after)
            for command in ("history", "explain h1 h2"):
                assert "needs level 3" in net.cli(*command.split(), check=False).stderr
            if release == 1:
                for command in ("groups reset", "quota client --flows 1", "hosts"):
                    assert "needs level 2" in net.cli(*command.split(), check=False).stderr
            upgrade(net, release)
            load.wait_for_more()
            eventually(lambda: net.client.status().assignment)
            assert net.ping("h1", "h2") == 1
        nothing_is_lost(net, load)
        assert old_keys - json_keys(net, commands) == set()

        installation.install(old_build)
        refusal = {1: "another wire version", 2: "a build that does not speak"}[release]
        assert refusal in net.cli("status", "--timeout", "3", check=False).stderr
        net.order("fault", "c4", "kill")
        stale = net.cli("replica", net.directory / "deployment" / "c4", check=False)
        assert f"has format {HIGHEST}" in stale.stderr


@pytest.mark.switches
@pytest.mark.timeout(600)
@pytest.mark.parametrize("release", [2])
def test_so_is_one_that_hosts_an_app_and_the_app_keeps_its_memory(release, installation, start):
    need_ryu()

    def crash_the_app():
        eventually(lambda: not app_of(net.client).barred)
        with rest(net.directory, "--as", "client", "--timeout", "1") as impatient:
            assert impatient.raw("/crash")[0] in (500, 502)
        eventually(lambda: app_of(net.client).barred == ["client"])

    def goes_on_counting():
        all_running(net.client)
        assert [http("/count") for _ in range(5)] == [next(calls) for _ in range(5)]

    def after(process):
        nonlocal calls
        goes_on_counting()
        if process == "c2":
            # Two of each build must agree on what level 2 does then: the app starts afresh.
            crash_the_app()
            eventually(lambda: app_of(net.client).run == 2)
            calls = count(1)
            goes_on_counting()

    with start("linear:3", *APP_FLAGS) as net:
        all_running(net.client)
        eventually(lambda: all(all_rules(net).values()))
        old_keys, calls = json_keys(net, ["status"]), count(1)
        with rest(net.directory) as http, losing_no_ping(net, ("h1", "h2")):
            goes_on_counting()
            replace_one_by_one(net, installation, after)
            upgrade(net, release)
            goes_on_counting()
            # Each copy now replays the inputs of both levels.
            crash_the_app()
            goes_on_counting()
            assert net.ping("h1", add_host(net, "h3", 101)) == 1
        assert app_of(net.client).run == 2
        assert old_keys - json_keys(net, ["status"]) == set()
        nobody_differs(net)


@pytest.mark.switches
@pytest.mark.parametrize(("release", "protocol"), [(1, "obft"), (1, "sbft"), (2, "mpbft")])
def test_this_build_takes_over_the_stores_of_a_release_killed_in_mid_epoch(
    release, protocol, installation, start
):
    with start("ring:4", "--protocol", protocol) as net:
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
        levels = status.level, status.member_levels["c1"], status.member_levels["s1"]
        assert levels == (release, HIGHEST, release)


@every_release
def test_the_programs_of_a_release_run_unchanged(old_build, installation, tmp_path):
    """Its example application, and its tests of that and of the testing helpers."""
    for part in ("examples", "tests", "docs"):
        shutil.copytree(old_build / part, tmp_path / part)
    shutil.copy(old_build / "pyproject.toml", tmp_path)
    installation.install(THIS_BUILD)
    installation.python("-m", "pytest", "-q", "-m", "not switches", "tests/examples")


@every_release
def test_every_name_flag_setting_and_metric_of_a_release_remains(installation):
    script = Path(__file__).with_name("surface.py")
    then = set(installation.python(script).splitlines())
    assert {"ryu-bft status --json", "Client.reserve(src at 1)", "ryu_bft_epoch gauge ()"} <= then
    installation.install(THIS_BUILD)
    assert then - set(installation.python(script).splitlines()) == set()
