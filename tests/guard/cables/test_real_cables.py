"""Real switches in a ring of four: sI:1 has hI, s1:2 leads to s2:2, and s3 to s4 is slow."""

import sys
from contextlib import contextmanager

import pytest

from tests.rig import Emulated, eventually
from tests.system.checks import iperf

pytestmark = pytest.mark.switches

RING = """
switches: [s1, s2, s3, s4]
links: [[s1, s2], [s2, s3], {a: s3, b: s4, capacity: 5M, delay: 2ms}, [s4, s1]]
"""
# Carries the probes that reach one host to another, and back, for as long as it is left to.
RELAY = """
import select, socket, sys, time
from ryu_bft.lab.emulation.devices.namespaces import network_of
socks = []
for pid, device in zip(sys.argv[1::2], sys.argv[2::2]):
    with network_of(int(pid)):
        socks.append(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        socks[-1].bind((device, 0x88B6))
end = time.monotonic() + 60
while time.monotonic() < end:
    for sock in select.select(socks, [], [], 1)[0]:
        socks[1 - socks.index(sock)].send(sock.recv(2000))
"""
# Counts probes on the stray cable, and all else, until it is stopped and has seen a probe.
COUNT_OTHERS = """
import signal, socket, sys
sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
sock.bind(("spare", 3))
counts, stops = [0, 0], []
signal.signal(signal.SIGTERM, lambda *_: stops.append(1))
signal.alarm(60)
print("listening", flush=True)
while not (stops and counts[0]):
    counts[sock.recv(2000)[12:14] != bytes.fromhex("88b6")] += 1
print(*counts)
"""


def ring(directory, *arguments):
    (directory / "ring.yaml").write_text(RING)
    return Emulated(directory, "--topology", directory / "ring.yaml", *arguments)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with ring(tmp_path_factory.mktemp("cables")) as net:
        yield net


@pytest.fixture
def net(shared):
    is_sound(shared)
    return shared


def faults(net):
    cables = net.client.status().cables
    return {(c.switch, c.port, c.state, c.peer) for c in cables if c.state != "ok"}


def is_sound(net):
    eventually(lambda: [cable.state for cable in net.client.status().cables] == ["ok"] * 8)


def path_of(net, flow):
    return next(each.path for each in net.client.flows() if each.id == flow.id)


def pid_of(net, node):
    return net.order("locate", node)["pid"]


def must(net, node, *argv):
    assert net.on(node, *argv) == ""


@contextmanager
def losing_all(net, switch, device):
    must(net, switch, "tc", "qdisc", "add", "dev", device, "root", "pfifo", "limit", "0")
    yield
    must(net, switch, "tc", "qdisc", "del", "dev", device, "root")


def test_a_link_that_silently_loses_frames_is_routed_around(net):
    flow = net.client.reserve("h1", "h2", "1M")
    assert flow.path == ["s1", "s2"]
    with losing_all(net, "s1", "s1-eth2"):
        eventually(lambda: faults(net) == {("s1", 2, "silent", None), ("s2", 2, "silent", None)})
        eventually(lambda: path_of(net, flow) == ["s1", "s4", "s3", "s2"])
        eventually(lambda: net.ping("h1", "h2", wait=1))
        assert "s1:2 is up, but probes to s2:2 do not come back" in net.cli("status").stdout
    net.client.release(flow.id)


def test_a_stray_cable_is_named_and_makes_no_loop(net):
    peer = "peer", "name", "spare", "netns", pid_of(net, "s3")
    must(net, "s1", "ip", "link", "add", "name", "spare", "type", "veth", *peer)
    for switch in "s1", "s3":
        must(net, switch, "ip", "link", "set", "spare", "up")
        must(net, switch, "ovs-vsctl", "add-port", switch, "spare")
    eventually(lambda: faults(net) == {("s1", 4, "stray", "s3"), ("s3", 4, "stray", "s1")})
    assert "s1:4 hears s3:4, but the topology has nothing there" in net.cli("status").stdout

    # A question for an address that nobody has goes everywhere, and so does a broadcast.
    listener = net.start_on("s1", sys.executable, "-c", COUNT_OTHERS)
    assert listener.stdout.readline() == "listening\n"
    assert not net.ping("h2", "10.0.7.7", wait=1)
    net.on("h2", "ping", "-b", "-c1", "-W1", "10.0.255.255")
    assert net.ping("h1", "h2", count=3) == 3
    listener.terminate()
    probes, others = map(int, listener.communicate()[0].split())
    assert probes > 0 and others == 0
    for switch in "s1", "s3":
        must(net, switch, "ovs-vsctl", "del-port", "spare")


def test_swapped_cables_are_named_and_carry_no_flows(net):
    def plug(device, port):
        return (
            "--",
            "add-port",
            "s1",
            device,
            "--",
            "set",
            "Interface",
            device,
            f"ofport_request={port}",
        )

    def replug(to_s2, to_s4):
        must(net, "s1", "ovs-vsctl", "del-port", "s1-eth2", "--", "del-port", "s1-eth3")
        must(net, "s1", "ovs-vsctl", *plug("s1-eth2", to_s2), *plug("s1-eth3", to_s4))

    replug(3, 2)
    swapped = {("s1", 2, "s4"), ("s1", 3, "s2"), ("s2", 2, "s1"), ("s4", 3, "s1")}
    eventually(lambda: faults(net) == {(s, port, "miswired", peer) for s, port, peer in swapped})
    assert "s1:2 hears s4:3, but the topology has s2:2 there" in net.cli("status").stdout
    assert net.cli("reserve", "h1", "h2", "--bandwidth", "1M", check=False).returncode == 3
    replug(2, 3)


def test_hosts_that_relay_probes_make_no_link_and_take_none_down(net):
    ends = pid_of(net, "h1"), "h1-eth0", pid_of(net, "h3"), "h3-eth0"
    with net.start_on("h1", sys.executable, "-c", RELAY, *ends) as relay:
        try:
            eventually(lambda: faults(net) == {("s1", 1, "stray", "s3"), ("s3", 1, "stray", "s1")})
            assert net.ping("h1", "h3") == 1
            assert {len(f.path) for f in net.client.flows() if {f.src, f.dst} == {"h1", "h3"}} == {
                3
            }
        finally:
            relay.terminate()


def test_a_link_holds_to_its_capacity_and_is_not_silent_when_overloaded(net):
    logged = len(net.log("guards"))
    assert 0 < iperf(net, "h3", "h4", "--udp", "--bitrate", "20M", "--time", "3") <= 5.1
    queues = net.on("s3", "tc", "-s", "class", "show", "dev", "s3-eth3")
    assert "rate 5Mbit" in queues
    assert "do not come back" not in net.log("guards")[logged:]


def test_in_band_control_leaves_a_silent_link_too(tmp_path):
    with ring(tmp_path, "--control", "in-band") as net:
        is_sound(net)
        groups = net.ofctl("s1", "dump-groups")
        flow = net.client.reserve("h1", "h2", "1M")
        with losing_all(net, "s2", "s2-eth2"):
            eventually(lambda: path_of(net, flow) == ["s1", "s4", "s3", "s2"])
            eventually(lambda: net.ping("h1", "h2", wait=1))
            # c1 is on s1, and c2 on s2.
            assert net.ping("c1", net.on("c2", "hostname", "-I").split()[0]) == 1
        is_sound(net)
        eventually(lambda: sorted(net.ofctl("s1", "dump-groups").split()) == sorted(groups.split()))
