import os
import subprocess
import sys
from pathlib import Path

import pytest

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.load import load_topology
from tests.conftest import need

EXAMPLES = Path(__file__).resolve().parents[4] / "topologies"


def script(*lines):
    return "\n".join(
        [
            "from mininet.topo import Topo",
            "class Net(Topo):",
            "    def build(self, bw=10):",
            "        s1, s2 = self.addSwitch('s1'), self.addSwitch('s2', dpid='1a')",
            *(f"        {line}" for line in lines),
            "topos = {'net': lambda bw=10: Net(bw)}",
            "if __name__ == '__main__': raise RuntimeError('must not run')",
        ]
    )


@pytest.mark.parametrize(
    ("choice", "mbps"), [("", 10), (":net", 10), (":Net", 10), (":net,2.5", 2.5), (":Net,bw=3", 3)]
)
def test_choosing_and_passing_arguments(load, choice, mbps):
    [link] = load(f"net.py{choice}", script("self.addLink(s1, s2, bw=bw)")).links
    assert link.capacity_bps == mbps * 1e6


def test_ports_delays_and_addresses_are_kept(load, warnings):
    topology = load(
        "net.py",
        script(
            "self.addLink(s1, s2, 7, 9, delay='5ms')",
            "self.addLink(s2, s1, delay=250)",
            "self.addLink(s2, self.addHost('web', ip='10.0.3.4/8', mac='00:00:00:00:00:0A'))",
        ),
    )
    assert [(x.a, x.a_port, x.b_port, x.delay_ms) for x in topology.links] == [
        ("s1", 7, 9, 5),
        ("s2", 2, 2, 0.25),
    ]
    [web] = topology.hosts
    assert (web.switch, web.port, web.ip, web.mac) == ("s2", 3, "10.0.3.4", "00:00:00:00:00:0a")
    assert [switch.dpid for switch in topology.switches] == [1, 26]
    assert not warnings


def test_nothing_is_ignored_silently(load, warnings):
    topology = load(
        "net.py",
        script(
            "self.addLink(s1, s2, enable_ecn=True, loss=1)",
            "self.addSwitch('s3', stp=True, protocols='OpenFlow13', failMode='standalone')",
            "self.addLink('s3', s2)",
            "self.addLink(self.addHost('h1', ip='192.0.2.1/24', cpu=0.1), s1, port1=4)",
        ),
    )
    assert topology.hosts[0].ip == "192.0.2.1"
    assert warnings[0].partition("no effect: ")[2].split(", ") == [
        "cpu on a host",
        "enable_ecn on a link",
        "failMode on a switch",
        "stp on a switch",
        "the port number of a host (its interfaces count from eth0)",
    ]
    assert "only when `ryu-bft emulate` starts from it: loss" in warnings[1]


def test_a_router_keeps_its_subnets_and_its_hosts_their_gateways(load, warnings):
    text = script(
        "r1 = self.addHost('r1', ip='192.168.1.1/24')",
        "self.addLink(s1, s2)",
        "self.addLink(r1, s1)",
        "self.addLink(s2, r1, params2={'ip': '172.16.0.1/12'}, addr2='02:00:00:00:00:AA')",
        "self.addLink(self.addHost('h1', ip='172.16.0.9/12', defaultRoute='via 172.16.0.1'), s2)",
    )
    hosts = load("net.py", text).hosts
    assert [(h.name, h.part_of, h.switch, h.ip, h.prefix, h.gateway) for h in hosts] == [
        ("h1", None, "s2", "172.16.0.9", 12, "172.16.0.1"),
        ("r1", None, "s1", "192.168.1.1", 24, None),
        ("r1-eth1", "r1", "s2", "172.16.0.1", 12, None),
    ]
    assert hosts[2].mac == "02:00:00:00:00:aa"
    assert not warnings


def test_hosts_without_an_address_reach_all_of_mininets_own_subnet(load):
    lines = (f"self.addLink(s1, self.addHost({host}))" for host in ("'a'", "'b', ip='10.7.0.1'"))
    assert [host.prefix for host in load("net.py", script(*lines)).hosts] == [8, 8]


def test_prints_stay_off_standard_output(load, capsys):
    load("net.py", script("print('building')"))
    assert capsys.readouterr() == ("", "building\n")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.py:other", script(), "no topology 'other'; the file offers net, Net"),
        ("a.py:net,1,2", script(), "TypeError"),
        ("a.py", script("1 / 0"), "line 5: ZeroDivisionError"),
        ("a.py", script("self.addHost('h1')"), "host 'h1': has 0 links"),
        ("a.py", script("self.addLink(self.addHost('a'), self.addHost('b'))"), "neither is"),
        ("a.py", script("self.addLink(s1, s2, bw='fast')"), "bw, in Mbit/s"),
        ("a.py", script("self.addLink(s1, s2, loss=101)"), "loss: give a percentage"),
        ("a.py", script("self.addLink(s1, s2, jitter='some')"), "jitter: 'some' is not"),
        ("a.py", script("self.addLink(s1, s2, max_queue_size=1.5)"), "whole number of frames"),
        ("a.py", script("self.addSwitch(3)"), "not text"),
        ("a.py", "def (", "SyntaxError.*line 1"),
        ("a.py", "raise SystemExit(0)", "SystemExit"),
        ("A.PY", "x = 1", "found no Topo class"),
        ("a.py", "topos = {'x': dict}", "must give a Mininet Topo"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_files(load, name, text, message):
    with pytest.raises(InputError, match=message):
        load(name, text)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("internet2", "internet2"),
        ("fat-tree:6", "fat-tree,6"),
        ("linear:3", "linear,3"),
        ("ring:5", "ring,5"),
        *[(str(EXAMPLES / f), f"file,{EXAMPLES / f}") for f in ("campus.yaml", "europe.toml")],
    ],
)
def test_mininet_gets_the_same_network(ours, theirs):
    original, copy = load_topology(ours), load_topology(f"{EXAMPLES}/custom.py:{theirs}")
    assert set(copy.links) == set(original.links)
    assert set(copy.hosts) == set(original.hosts)
    assert {(s.name, s.dpid) for s in copy.switches} == {
        (s.name, s.dpid) for s in original.switches
    }


@pytest.mark.switches
def test_plain_mininet_pings_across_our_topology(tmp_path):
    mn = Path(sys.executable).with_name("mn")
    need(mn.exists(), "mn beside this Python")
    # After any error mn would run its machine-wide clean-up; the namespaces do that job here.
    no_cleanup = tmp_path / "no_cleanup.py"
    no_cleanup.write_text("def cleanup(): pass")
    with_private_switches = """
        ovsdb-tool create
        ovsdb-server --remote=punix:db.sock --detach --no-chdir
        ovs-vswitchd --detach --no-chdir
        exec "$@"
    """
    result = subprocess.run(
        [
            *["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"],
            *["sh", "-ec", with_private_switches, "sh"],
            *[mn, "--custom", EXAMPLES / "custom.py", "--custom", no_cleanup, "--topo=linear,3"],
            *["--switch=ovsbr,datapath=user", "--controller=none", "--test=pingall"],
        ],
        env=os.environ | {f"OVS_{kind}DIR": str(tmp_path) for kind in ("RUN", "DB", "LOG")},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "0% dropped (6/6 received)" in result.stderr
