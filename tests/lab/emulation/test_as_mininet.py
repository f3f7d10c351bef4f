"""What a Mininet script asks for shows in real packets."""

import re
import statistics

import pytest

from tests.rig import Emulated, eventually
from tests.system.checks import iperf

pytestmark = pytest.mark.switches

SCRIPT = """
from mininet.net import Mininet
from mininet.topo import Topo

class Star(Topo):
    def build(self, bw=50):
        core, edge = self.addSwitch("core7"), self.addSwitch("edge21")
        self.addLink(core, edge, bw=bw, loss=25)
        self.addLink(self.addHost("h1"), core)
        self.addLink(self.addHost("h2"), edge)
        self.addLink(self.addHost("h3"), core, delay="10ms", jitter="8ms")
        self.addLink(self.addHost("h4"), core, bw=2)
        self.addLink(self.addHost("h5"), core, bw=0.1, max_queue_size=5)

if __name__ == "__main__":
    Mininet(Star(), autoSetMacs=True, autoStaticArp=True).start()
"""


def round_trips(net, host, *options):
    output = net.on("h1", "ping", "-n", "-W1", *options, net.ips[host])
    return [float(time) for time in re.findall(r"time=([\d.]+)", output)]


def test_a_scripts_options_take_effect_and_outlast_changes(tmp_path):
    (script := tmp_path / "star.py").write_text(SCRIPT)
    with Emulated(tmp_path, "--topo", script) as net:
        assert "dpid:0000000000000015" in net.ofctl("edge21", "show")
        assert "10.0.0.2 dev h1-eth0 lladdr 00:00:00:00:00:02 PERMANENT" in net.on("h1", "ip", "n")
        net.cli("topology", "apply", f"{script}:Star,40")
        net.order("move", "h4", "core7")
        for host in ("h2", "h3", "h4", "h5"):
            eventually(lambda host=host: net.ping("h1", host, wait=1))

        # 56% cross twice. The bounds are over five standard deviations away.
        assert 70 < len(round_trips(net, "h2", "-c200", "-i0.005")) < 155
        jittered = round_trips(net, "h3", "-c60", "-i0.02")
        assert min(jittered) < 18 < statistics.quantiles(jittered)[2]
        assert 1 <= len(round_trips(net, "h5", "-c30", "-l30", "-s300", "-w2")) < 30
        assert "rate 2Mbit" in net.on("h4", "tc", "class", "show", "dev", "h4-eth0")
        assert 0 < iperf(net, "h1", "h4", "--time", 1) < 3


def test_mac_and_arp_are_flags_too(tmp_path):
    with Emulated(tmp_path, "--topo", "single,2", "--mac", "--arp") as net:
        assert "lladdr 00:00:00:00:00:01 PERMANENT" in net.on("h2", "ip", "neighbour")
        assert net.ping("h1", "h2") == 1
