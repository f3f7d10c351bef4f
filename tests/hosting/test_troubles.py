"""One hosted network, through everything that can go wrong with it. The tests run in order."""

import re
import subprocess
import sys
import time

import pytest

from ryu_bft import Client
from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard.poller import Poller
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.lab.emulation.control import server_pid
from ryu_bft.lab.faults.data_plane import ROGUE_PRIORITY, WRONG_PORT
from tests.hosting.rig import APPS, add_host, all_running, app_of, children, need_ryu, rest
from tests.rig import Emulated, eventually
from tests.system.checks import all_rules

pytestmark = pytest.mark.switches
REPLICAS = ("c1", "c2", "c3", "c4")
APP_FLAGS = ("--ryu-app=ryu.app.simple_switch_13", f"--ryu-app={APPS / 'tricks.py'}")


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    need_ryu()
    directory = tmp_path_factory.mktemp("hosted")
    (directory / "my.conf").write_text("[DEFAULT]\ngreeting = hello\n")
    flags = "--ryu-args", f"--config-file {directory / 'my.conf'}", "--option", "hang_seconds=1"
    with Emulated(directory, "--topology", "linear:3", *APP_FLAGS, *flags) as net:
        net.newcomers = iter(range(100, 200))
        yield net
        for name in REPLICAS:
            (net.directory / "logs" / f"{name}-app.log").unlink()


@pytest.fixture(scope="module")
def http(net):
    with rest(net.directory) as http:
        yield http


def new_host_talks(net):
    address = add_host(net, "h3", next(net.newcomers))
    net.on("h1", "ip", "neigh", "flush", "all")
    return eventually(lambda: net.ping("h1", address, wait=2))


def next_run(net, run):
    eventually(lambda: app_of(net.client).run > run, 60)
    all_running(net.client)
    return app_of(net.client)


def nobody_is_convicted(net):
    return net.json("evidence") == []


def test_pings_and_calls(net, http):
    assert net.ping("h1", "h3", count=2) == 2
    assert "packet in" in net.log("c1-app")
    assert http("/greeting") == "hello"
    assert http("/echo?a=b", b"x" * 20_000, "PUT") == ["PUT", "a=b", "x" * 20_000, "admin"]
    assert [http("/count") for _ in range(3)] == [1, 2, 3]
    assert http.raw("/no/such/route")[0] == 404


def test_timers_and_flow_removals(net, http):
    http("/fleeting_rule")
    before, after = http("/nap")
    assert after - before >= 1 and abs(after - time.time()) < 30
    assert eventually(lambda: http("/removals")) == [65000]


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://example.org"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.example.org:8080"},
        {"User-Agent": "Mozilla/5.0", "Accept-Language": "en"},
    ],
)
def test_a_web_page_cannot_drive_it(http, headers):
    before = http("/count")
    assert http.raw("/count", headers=headers)[0] == 403
    assert http("/count") == before + 1


def test_a_client_may_only_read(net):
    with rest(net.directory, "--as", "client") as http:
        assert http("/echo")[3] == "client"
        assert http.raw("/echo", b"")[0] == 403
    assert "may not" in net.cli("restart-app", "--as", "client", check=False).stderr


def test_a_response_that_differs_is_not_believed_and_harms_nothing(net, http):
    status, text = http.raw("/pid")
    assert status == 502 and b"otherwise on each replica" in text
    assert app_of(net.client).run == 1


def test_a_restarted_replica_and_a_killed_child_rebuild_the_state(net, http):
    count = http("/count")
    net.order("fault", "c1", "restart")
    [child] = re.findall(r"the app is process (\d+)", net.log("c2"))
    assert net.on("h1", "sh", "-c", f"kill -9 {child}") == ""
    eventually(lambda: "is being rebuilt" in net.log("c2"))
    all_running(net.client)
    net.order("fault", "c4", "kill")
    assert http("/count") == count + 1
    assert new_host_talks(net)
    net.order("fault", "c4", "restart")
    all_running(net.client)


def test_all_replicas_are_killed_and_restarted(net, http):
    count = http("/count")
    assert net.ping("h1", "h2", count=2) == 2
    for host, other in (("h1", 2), ("h2", 1)):
        neighbour = f"10.0.0.{other} lladdr 02:00:00:00:00:0{other} dev {host}-eth0"
        net.on(host, "sh", "-c", f"ip neigh replace {neighbour}")
    pings = net.start_on("h1", "ping", "-n", "-i", "0.1", "-w", "120", net.ips["h2"])
    for fault in ("kill", "restart"):
        for name in REPLICAS:
            net.order("fault", name, fault)
    all_running(net.client)
    assert new_host_talks(net)
    pings.terminate()
    replies = [line for line in pings.communicate()[0].splitlines() if "bytes from" in line]
    assert len(replies) > 10 and f"icmp_seq={len(replies)} " in replies[-1]
    assert http("/count") == count + 1


@pytest.mark.long
def test_a_restarted_guard_is_a_switch_that_connects_anew(net, http):
    net.order("fault", "guards", "kill")
    eventually(lambda: http("/switches") == [])
    net.order("fault", "guards", "restart")
    eventually(lambda: http("/switches") == [1, 2, 3])
    assert new_host_talks(net)


def test_one_replica_that_differs_is_outvoted_and_not_convicted(net, http):
    http("/cookie_by_file?c3")
    eventually(lambda: children(net.client)["c3"] == "differs")
    assert eventually(lambda: [r for r in net.rules("s1") if "table=6" in r]) == [
        "cookie=0x1, table=6, actions=drop"
    ]
    assert "c3's side of input" in (shown := net.cli("status").stdout) and "cookie=666" in shown
    assert new_host_talks(net)
    assert app_of(net.client).run == 1 and nobody_is_convicted(net)


def test_an_app_that_is_not_deterministic_starts_afresh(net, http):
    """The copies' responses are alike, and only their rules differ."""
    assert http("/cookie_by_pid") is None
    app = next_run(net, 1)
    assert app.cause == "differs"
    assert sum("FLOW_MOD add table=5" in (each.difference or "") for each in app.replicas) >= 2
    assert "table=5" not in str(net.rules("s1"))
    assert new_host_talks(net) and nobody_is_convicted(net)
    assert http("/count") == 1


def test_a_packet_that_hangs_the_app_is_skipped_and_only_its_host_is_barred(net, http):
    run, count = app_of(net.client).run, http("/count")
    net.on("h2", "sh", "-c", "ip neigh add 10.0.0.99 lladdr 06:00:00:00:00:63 dev h2-eth0")
    pings = net.start_on("h2", "ping", "-c300", "-i0.01", "-W1", "-p", b"hang".hex(), "10.0.0.99")
    [barred] = eventually(lambda: app_of(net.client).barred)
    assert barred.startswith("02:00:00:00:00:02@s2:")
    pings.communicate()
    all_running(net.client)
    assert sum("in on_packet" in net.log(f"{name}-app") for name in REPLICAS) >= 2
    # Its packets cross s2.
    assert new_host_talks(net) and nobody_is_convicted(net)
    assert (app_of(net.client).run, http("/count")) == (run, count + 1)
    assert f"from {barred}; it replays" in net.log("c1")
    assert net.log("c1").count("it replays") == 1


def test_a_call_that_crashes_the_app_is_skipped(net, http):
    run, count = app_of(net.client).run, http("/count")
    with rest(net.directory, "--as", "client") as as_client:
        status, text = as_client.raw("/crash")
        assert status == 500 and b"skipped" in text
        assert as_client.raw("/count")[0] == 403
    all_running(net.client)
    assert (app_of(net.client).run, http("/count")) == (run, count + 1)


def test_the_dashboard_and_the_metrics_tell_of_it(net):
    poller = Poller(connection := Connection(Bundle(net.directory / "deployment/admin"), 10))
    poller.poll()
    run = poller.reading.status.app.run
    net.cli("restart-app")
    assert next_run(net, run).cause == "asked"
    poller.poll()
    connection.close()
    assert "by an administrator" in str([each.detail for each in poller.reading.timeline])
    fetch = "import http.client as h; c = h.HTTPConnection('127.0.0.1:9701'); "
    fetch += "c.request('GET', '/metrics'); print(c.getresponse().read().decode())"
    inside = "nsenter", f"--net=/proc/{server_pid(net.directory)}/ns/net"
    text = subprocess.check_output([*inside, sys.executable, "-c", fetch], text=True)
    assert f"ryu_bft_app_runs_total {run + 1}.0" in text and "ryu_bft_app_running 1.0" in text


def test_replicas_that_alter_the_output_change_nothing_and_are_convicted(net):
    for name, fault in (("c2", "wrong-path"), ("c4", "rogue-flow")):
        net.order("fault", name, fault)
        assert new_host_talks(net)
        eventually(lambda name=name: net.states()[name] == "convicted")
        net.order("fault", name, "none")
        assert str(WRONG_PORT) not in str(all_rules(net)).replace("cookie=0x", "")
        assert f"priority={ROGUE_PRIORITY}" not in str(all_rules(net))
    with Client(net.directory) as client:
        assert [each.state for each in client.status().replicas] == ["active", "convicted"] * 2
