"""`explain` names the true cause on real switches. Real packets check each verdict."""

import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from ryu_bft.client.tracing.causes import DRIFT
from ryu_bft.client.tracing.explain import explain
from ryu_bft.client.tracing.headers import TracedTraffic
from tests.hosting.rig import add_host, need_ryu, rest
from tests.rig import Emulated, eventually
from tests.system.checks import all_rules
from tests.system.test_health import HOSTED, Patient

pytestmark = [pytest.mark.switches, pytest.mark.timeout(900)]

FIREWALL = f"--application={Path(__file__).parents[3]}/examples/firewall.py:Firewall"
FOREIGN = "priority=65535,icmp,nw_dst=10.0.0.2,actions=drop"
PING = TracedTraffic()
# A refused connection shows that the SYN has arrived, and the reset come back.
CONNECT = "import socket, sys; socket.create_connection((sys.argv[1], int(sys.argv[2])), {})"


def passes(net, src, dst, traffic=PING, wait=10):
    address = net.ips.get(dst, dst)
    for host in {src, dst} & net.ips.keys():
        net.on(host, "ip", "neigh", "flush", "all")
    if traffic == PING:
        return bool(net.ping(src, address, wait=wait))
    output = net.on(src, sys.executable, "-I", "-c", CONNECT.format(wait), address, traffic.port)
    return "ConnectionRefusedError" in output


def ask(net, src, dst, traffic=PING, **options):
    found = explain(net.client._connection, src, dst, traffic, **options)
    print(found.outcome, found.cause, found.summary, found.rule, *found.notes, sep=" | ")
    return found


def reaches(net, src, dst, traffic=PING):
    eventually(lambda: ask(net, src, dst, traffic).outcome == "reaches", 60)
    assert passes(net, src, dst, traffic)


def stops(net, src, dst, cause, *words, traffic=PING, seconds=0):
    """`seconds` is for the fault to be noticed. The verdict comes before any packet is sent."""

    def verdict():
        found = ask(net, src, dst, traffic)
        assert found.cause not in DRIFT, "an update under way was taken for drift"
        # The switches and the replicas notice a fault one after the other.
        is_named = all(word in f"{found.summary} {found.rule}" for word in words)
        return (found.outcome, found.cause) == ("stops", cause) and is_named and found

    found = eventually(verdict, seconds)
    assert not passes(net, src, dst, traffic, wait=1)
    return found


@contextmanager
def down(net, *parts):
    for part in parts:
        net.order(*part.split(), "down")
    yield
    for part in parts:
        net.order(*part.split(), "up")


def drifted(net, command):
    """Each audit undoes the command, so it is given to s2 again and again."""
    (writing := net.directory / "writing").touch()
    write = f"ovs-ofctl -O OpenFlow13 {command}"
    with net.start_on("s2", "sh", "-c", f"while [ -e {writing} ]; do {write}; sleep 0.1; done"):
        try:
            return eventually(lambda: (it := ask(net, "h1", "h2")).cause in DRIFT and it)
        finally:
            writing.unlink()


def test_with_the_router_and_a_liar(tmp_path):
    with Emulated(tmp_path, "--topology=ring:4", FIREWALL, "--fault=c4:equivocate") as net:
        before = all_rules(net)
        found = net.json("explain", "h1", net.ips["h2"], "--port", "443")
        assert (found["outcome"], found["legs"][2]["packet"]) == ("reaches", "packet from h1 to h2")
        assert "(yet to be set up)" in found["legs"][2]["steps"][-1]["rules"][0]
        assert ask(net, "02:00:00:00:00:01", "fd00::4").outcome == "reaches"
        assert (all_rules(net), net.client.flows()) == (before, [])
        reaches(net, "h1", "h2")

        net.client.call(b"protect h3")
        stops(net, "h1", "h3", "policy", "keeps h1 from reaching h3", "output:controller")
        stops(net, "h1", "h3", "policy", "priority=50", "actions=drop")
        net.client.call(b"unprotect h3")

        stops(net, "h1", "10.0.0.99", "unknown_host")

        net.client.set_quota("admin", bandwidth="1M")
        found = ask(net, "h1", "h2", bandwidth_bps=2_000_000)
        refusal = net.cli("reserve", "h1", "h2", "--bandwidth=2M", check=False).stderr
        assert "quota" in refusal and refusal.removeprefix("error: ").strip() in found.summary

        with down(net, "link h4 s4"):
            stops(net, "h1", "h4", "host_down", "port 1 of s4", seconds=10)
        with down(net, "link s1 s2", "link s3 s4"):
            stops(net, "h1", "h3", "cable", "s1:2 - s2:2", "s3:3 - s4:", seconds=10)
        reaches(net, "h1", "h2")

        found = drifted(net, f"add-flow s2 {FOREIGN}")
        assert (found.cause, found.switch) == ("foreign_rule", "s2") and "=65535" in found.rule
        reaches(net, "h1", "h2")
        net.client.reserve("h1", "h2", "1k")
        found = drifted(net, "del-flows s2 table=0,in_port=2")
        assert (found.cause, found.switch) == ("missing_rule", "s2") and "in_port=2" in found.rule
        reaches(net, "h1", "h2")
        net.order("fault", "guards", "kill")
        net.ofctl("s2", "add-flow", FOREIGN)
        assert not passes(net, "h1", "h2", wait=1)
        stops(net, "h2", "h4", "guard", "guard is not connected")
        net.order("fault", "guards", "restart")

        net.order("switch", "s3", "down")
        stops(net, "h2", "h3", "switch", "s3 is dead", seconds=30)


@pytest.mark.long
def test_drains_conflicts_and_too_few_replicas(tmp_path):
    with Emulated(tmp_path, "--topology=linear:3") as net:
        net.cli("drain", "s2", "s3")
        stops(net, "h1", "h3", "drain", "s2:3 - s3:2")
        net.cli("undrain", "s2", "s3")

        found = ask(net, "10.0.0.2,06:00:00:00:00:02@s1:1", "h3")
        assert (found.cause, "belongs to h2" in found.summary) == ("conflict", True)
        add_host(net, "h1", 2)
        assert " 0 received" in net.on("h1", "ping", "-c1", "-W1", "-I", "10.0.0.2", "10.0.0.3")

        for replica in ("c1", "c2"):
            net.order("fault", replica, "kill")
        stops(net, "h2", "h3", "replicas", "Too few replicas", seconds=30)


def test_under_a_hosted_firewall(tmp_path):
    need_ryu()
    app = "--ryu-app=ryu.app.rest_firewall"
    with Emulated(tmp_path, "--topology=linear:2", app) as net, rest(net.directory) as http:

        def change(*call):
            before = all_rules(net)
            http(*call)
            eventually(lambda: all(net.rules(name) != before[name] for name in net.switches))

        eventually(lambda: all(len(rules) == 3 for rules in all_rules(net).values()))
        stops(net, "h1", "h2", "rule", "priority=65535 actions=drop")

        change("/firewall/module/enable/all", b"", "PUT")
        stops(net, "h1", "h2", "app", "packet from h1 to h2", "priority=0")

        change("/firewall/rules/all", {"nw_src": "10.0.0.1/32"})
        assert stops(net, "h1", "h2", "app", "reply from h2 to h1").switch == "s2"

        change("/firewall/rules/all", {"nw_src": "10.0.0.2/32"})
        reaches(net, "h1", "h2")

        deny = {
            "dl_type": "IPv4",
            "nw_proto": "TCP",
            "tp_dst": 22,
            "actions": "DENY",
            "priority": 10,
        }
        change("/firewall/rules/all", deny)
        found = net.json("explain", "h1", "h2", "--port=22")
        assert (found["outcome"], "tcp_dst=22" in found["rule"]) == ("stops", True)
        assert not passes(net, "h1", "h2", TracedTraffic("tcp", 22), wait=1)
        reaches(net, "h1", "h2", TracedTraffic("tcp", 23))

        def behind_its_back(actions, switch="s2"):
            net.ofctl(switch, "add-flow", f"priority=99,icmp,nw_dst=10.0.0.2,actions={actions}")

        behind_its_back("set_field:10.0.0.7->nw_dst,output:1")
        stops(net, "h1", "h2", "rewritten", "set:ipv4_dst=10.0.0.7")
        behind_its_back("goto_table:5")
        stops(net, "h1", "h2", "table_miss", "table 5 of s2")
        behind_its_back("output:2")
        stops(net, "h1", "h2", "rule", "where it came in")
        behind_its_back("push_vlan:0x8100,set_field:4103->vlan_vid,output:2", "s1")
        net.ofctl("s2", "add-group", "group_id=1,type=ff,bucket=watch_port:1,pop_vlan,output:1")
        behind_its_back("output:1")
        stops(net, "h1", "h2", "rewritten", "in VLAN 7")
        behind_its_back("write_actions(group:1)")
        reaches(net, "h1", "h2")

        # Real packets would go round for ever, unless they lose time to live.
        back = "priority=100,icmp,in_port=2,nw_dst=10.0.0.2,actions={}in_port"
        for switch in net.switches:
            net.ofctl(switch, "add-flow", back.format(""))
        assert ask(net, "h1", "h2").cause == "loop"
        net.ofctl("s1", "add-flow", back.format("dec_ttl,"))
        stops(net, "h1", "h2", "loop", "in a loop", "dec_ttl")
        for switch in net.switches:
            net.ofctl(switch, "del-flows", "icmp,in_port=2,nw_dst=10.0.0.2")
        reaches(net, "h1", "h2")

        with down(net, "link s1 s2"):
            stops(net, "h1", "h2", "cable", "s1:2 - s2:2", seconds=10)
        assert "\x1b" not in net.cli("explain", "h1", "h\x1b[2J", check=False).stderr


@pytest.mark.long
def test_an_app_that_is_down(tmp_path):
    need_ryu()
    with Emulated(tmp_path, "--topology=linear:2", HOSTED) as net:
        eventually(lambda: net.client.status().health.state == "ok")
        assert (found := ask(net, "h1", "h2")).outcome == "unknown" and found.cause == "app"
        with Patient(net).frozen_copies("c1", "c2", "c3", "c4"):
            assert not passes(net, "h1", "h2", wait=1)
            stops(net, "h1", "h2", "app_down", "Too few copies", seconds=15)
        eventually(lambda: passes(net, "h1", "h2"), 60)
