"""What Mininet's users write and type, on real switches and with the whole control plane."""

import re
import subprocess

import pytest

from tests.rig import RYU_BFT, ryu_bft

pytestmark = pytest.mark.switches

# r1 routes between two subnets. r2 is given no addresses, and so has both legs in one.
ROUTED = """
from mininet.topo import Topo
class Routed(Topo):
    def build(self):
        r1, r2 = self.addHost("r1"), self.addHost("r2")
        for n in "12":
            switch = self.addSwitch("s" + n)
            self.addLink(r1, switch, params1={"ip": f"192.168.{n}.1/24"})
            self.addLink(r2, switch)
            host = self.addHost("h" + n, ip=f"192.168.{n}.9/24", defaultRoute=f"via 192.168.{n}.1")
            self.addLink(host, switch)
"""
# Each line, in order, with what it must print.
SESSION = [
    ("h1 ping -c1 h2", r"ttl=63"),
    ("iperf h1 h2", r"Results: \['[\d.]+ \w+/sec', '[\d.]+ \w+/sec'\]"),
    ("py net.iperf((h1, h2), 'UDP', '1M', seconds=1)", r"\['1M', '[\d.]+ \w+/sec', '.*/sec'\]"),
    ("iperf h1 s1", "error: s1 has no IPv4 address"),
    ("py net.addHost('h9')", "<Host h9"),
    ("h1 ping -c1 h9", "error: h9 has no link yet"),
    ("py net.addLink(s2, net.get('h9'))", "s2-eth4<->h9-eth0"),
    ("py s2.attach('s2-eth4')", r"\A\Z"),
    ("py h9.IP()", "10.0.0.9"),
    ("py h9.cmd('ping -c1', r2.IP('r2-eth1'))", " 1 received"),
    ("move h9 s1", r"\A\Z"),
    ("h9 ping -c1 -w20 r2", " 1 received"),
    ("py net.addLink(s1, s2, bw=1)", "s1-eth5<->s2-eth5"),
    ("sh ryu-bft topology show", r"s1:5 +s2:5 +1 Mbit/s.*h9 +s2:4 +10.0.0.9 "),
    ("py net.delLinkBetween(s1, s2)", "removed s1-eth5<->s2-eth5"),
    ("py net.delHost(h9)", r"\A\Z"),
    ("py net.addSwitch('s9')", "<Switch s9"),
    ("py net.addLink(s9, s1)", "s9-eth1<->s1-eth6"),
    ("py net.addLink(s9, net.addHost('h8', ip='192.168.1.9/24'))", "error: .* is used 2 times"),
    ("py net.delHost(h8)", r"\A\Z"),
    ("py net.addLink(s9, net.addHost('h8', ip='192.168.1.8/24'))", "s9-eth3<->h8-eth0"),
    ("h8 ping -c1 -w20 h1", " 1 received"),
    ("py net.delSwitch(s9)", r"\A\Z"),
    ("sh ryu-bft topology show", r"Routed +2 +0 +6"),
    ("nodes", "h1 h2 r1 r2 s1 s2"),
    ("sh ovs-ofctl dump-flows s1", "actions=CONTROLLER"),
    ("s2 ovs-ofctl show s2", "dpid:0000000000000002"),
    ("sh ovs-vsctl list-br", r"s1\n.*s2\n"),
    ("py s1.attach('s1-eth9')", "error: s1 has no interface 's1-eth9'; it has s1-eth1"),
    ("py net.addLink(h1, s1, enable_red=True)", "error: addLink has no option enable_red"),
    ("py net.addLink(h1, s1, port2=1)", "error: port 1 of s1 is taken"),
    ("py net.addSwitch('s1')", "error: there is a node named s1 already"),
    ("py net.addController('c0')", "error: the replicas are the controllers"),
    ("py net.addNAT()", "error: .* no NAT"),
    ("py net.get('h77')", "error: there is no node named 'h77'"),
    ("xterm h1", "error: that needs xterm and a local X display"),
    ("py 1 / 0", "error: ZeroDivisionError"),
    ("link r1-eth1 s2 down", r"\A\Z"),
    ("h1 ping -c1 -W0.3 h2", " 0 received"),
    ("py s2.stop() or s2.connected()", "False"),
    ("py s2.start([]) or s2.connected()", "True"),
]


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    path = tmp_path_factory.mktemp("prompt") / "routed.py"
    path.write_text(ROUTED)
    # Mininet prints on standard error, and commands on standard output.
    lines = "".join(f"{line}\nsh echo @@\n" for line, _ in SESSION)
    script = 'DISPLAY= exec "$@" 2>&1'
    done = subprocess.run(
        ["sh", "-c", script, "sh", *RYU_BFT, "emulate", "--topology", str(path)],
        input=f"sh echo @@\n{lines}",
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0 and "Traceback" not in done.stdout, done.stdout
    return done.stdout.replace("mininet> ", "").split("@@\n")[1:]


@pytest.mark.parametrize("number", range(len(SESSION)), ids=[line for line, _ in SESSION])
def test_at_the_prompt(printed, number):
    assert re.search(SESSION[number][1], printed[number], re.DOTALL), printed[number]


def test_a_drawn_graph_runs_with_the_delay_of_its_lengths(tmp_path):
    nodes = "node [ id 0 lon 283 lat 248 ] node [ id 1 lon 451 lat 201 ]"
    path = tmp_path / "plane.gml"
    path.write_text(f"graph [ {nodes} edge [ source 0 target 1 dist 2000 ] ]")
    ping = "ryu-bft", "exec", "h1", "--", "ping", "-c2", "-i0.2", "-w20", "10.0.0.2"
    output = ryu_bft("emulate", "--topology", path, "--", *ping).stdout
    assert min(map(float, re.findall(r"time=([\d.]+)", output))) >= 20
