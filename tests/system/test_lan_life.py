"""What hosts ordinarily do, on real switches. The tests share one network."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from ryu_bft.lab.emulation.control import server_pid
from ryu_bft.lab.emulation.plan import FIRST_METRICS_PORT
from tests.rig import Emulated, eventually
from tests.routing.harness import EVERYONE, is_at, mac, raw, who_has
from tests.routing.hosts.test_addresses import claims
from tests.system.checks import iperf

pytestmark = pytest.mark.switches

RING = """
defaults: {capacity: 20M}
switches: [s1, s2, s3, s4]
links: [[s1, s2], [s2, s3], [s3, s4], [s4, s1]]
"""
RAW = "import socket, sys; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0x0300); "


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    directory = tmp_path_factory.mktemp("lan")
    (directory / "ring.yaml").write_text(RING)
    with Emulated(directory, "--topology", directory / "ring.yaml") as net:
        yield net
        assert "had drifted" not in net.log("guards")


@contextmanager
def running(net, host, *argv):
    process = net.start_on(host, *argv)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


@contextmanager
def listening(net, host, script):
    """The script prints a line when it is ready."""
    with running(net, host, sys.executable, "-u", "-c", script) as process:
        assert process.stdout.readline() == "ready\n"
        yield process.stdout


@contextmanager
def reserved(net, *arguments, **narrowing):
    flow = net.client.reserve(*arguments, **narrowing)
    try:
        yield flow
    finally:
        net.client.release(flow.id)


def send(net, host, *frames, times=1):
    script = RAW + f"s.bind(('{host}-eth0', 0)); "
    script += f"[s.send(bytes.fromhex(f)) for f in sys.argv[1:] * {times}]"
    assert net.on(host, sys.executable, "-c", script, *(frame.hex() for frame in frames)) == ""


def ip(net, host, *lines):
    assert net.on(host, "sh", "-ec", "\n".join(f"ip {line}" for line in lines)) == ""


def host_named(net, name):
    return next(host for host in net.client.hosts() if host.name == name and not host.vlan)


def counted(net, event):
    """Its metric, summed over the guards."""
    url = f"http://127.0.0.1:{FIRST_METRICS_PORT + 100}/metrics"
    fetch = "import urllib.request as u; direct = u.build_opener(u.ProxyHandler({})); "
    fetch += f"print(direct.open('{url}').read().decode())"
    inside = "nsenter", f"--net=/proc/{server_pid(net.directory)}/ns/net"
    text = subprocess.check_output([*inside, sys.executable, "-c", fetch], text=True)
    return sum(map(float, re.findall(rf'event="{event}".*}} (\S+)', text)))


def test_dhcp_works_between_hosts(net):
    server = "dnsmasq -k --conf-file=/dev/null --port=0 --no-ping --pid-file= --leasefile-ro "
    server += "--user=root -i h1-eth0 -F 10.0.5.10,10.0.5.20,255.255.0.0"
    with running(net, "h1", *server.split()):
        client = "busybox udhcpc -i h3-eth0 -n -q -f -t 30 -T 1 -s /bin/true"
        assert "obtained from 10.0.0.1" in net.on("h3", *client.split())


def test_multicast_arrives_once_and_follows_a_failure(net):
    udp = "import socket; s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM); "
    listen = udp + (
        "s.bind(('', 5353))\n"
        "s.setsockopt(0, socket.IP_ADD_MEMBERSHIP, bytes([224, 0, 0, 251, 10, 0, 0, 2]))\n"
        "print('ready'); s.settimeout(60)\n"
        "while True: print(s.recv(99).decode())"
    )
    say = udp + (
        "import time; s.setsockopt(0, socket.IP_MULTICAST_IF, bytes([10, 0, 0, 1]))\n"
        "for n in range(1200): s.sendto(b'%d' % n, ('224.0.0.251', 5353)); time.sleep(0.05)"
    )
    with listening(net, "h2", listen) as heard, running(net, "h1", sys.executable, "-c", say):
        numbers = [int(heard.readline()) for _ in range(10)]
        net.order("link", "s1", "s2", "down")
        try:
            numbers += [int(heard.readline()) for _ in range(60)]
        finally:
            net.order("link", "s1", "s2", "up")
    assert len(set(numbers)) == len(numbers)
    eventually(lambda: not net.client.query(b"links-down"))


def test_a_storm_is_cut_down_and_shows_in_the_log_and_a_metric(net):
    storm = raw(EVERYONE) + raw(mac(4)) + b"\x88\xb5" + bytes(1000)

    def is_reported():
        send(net, "h4", storm, times=500)
        return "s4: port 1 sends more broadcasts than" in net.log("guards")

    eventually(is_reported)
    assert counted(net, "broadcast_dropped") > 0
    assert net.ping("h1", "h2") == 1


def test_tagged_frames_pass_and_vlans_stay_apart(net):
    def tag(frame, vlan):
        return frame[:12] + bytes([0x81, 0, 0, vlan]) + frame[12:]

    twin = mac(0x505)
    places = {5: "h2", 6: "h3"}
    send(net, "h1", *(tag(who_has("10.5.0.2", mac(1), "10.5.0.1"), vlan) for vlan in places))
    for vlan, host in places.items():
        send(net, host, tag(is_at("10.5.0.2", twin, mac(1)), vlan))
    wanted = {(5, "s2"), (6, "s3")}
    eventually(lambda: {(h.vlan, h.switch) for h in net.client.hosts() if h.mac == twin} == wanted)
    for vlan, host in places.items():
        # The kernel takes the tag off, and gives it as auxiliary data.
        listen = RAW + (
            "s.setsockopt(263, 8, 1); print('ready'); s.settimeout(30)\n"
            "while (got := s.recvmsg(99, 99))[0][12:14] != b'\\x88\\xb5': pass\n"
            "print(int.from_bytes(got[1][0][2][16:18], sys.byteorder), got[0][14])"
        )
        with listening(net, host, listen) as heard:
            frames = [
                tag(raw(twin) + raw(mac(1)) + bytes([0x88, 0xB5, n]), n) for n in (11 - vlan, vlan)
            ]
            send(net, "h1", *(frame.ljust(64) for frame in frames))
            assert heard.readline().split() == [str(vlan)] * 2


def test_an_address_changes_hands_unannounced_and_a_conflict_is_shown(net):
    ip(net, "h2", "address add 10.0.9.9/16 dev h2-eth0")
    assert net.ping("h1", "10.0.9.9") == 1
    ip(net, "h2", "address del 10.0.9.9/16 dev h2-eth0")
    ip(net, "h3", "address add 10.0.9.9/16 dev h3-eth0")
    assert net.ping("h4", "10.0.9.9") == 1
    assert "10.0.9.9" in host_named(net, "h3").addresses

    ip(net, "h2", "address add 10.0.9.9/16 dev h2-eth0")
    ip(net, "h4", "neigh flush all")
    net.ping("h4", "10.0.9.9")
    eventually(lambda: "both have 10.0.9.9" in net.cli("hosts").stdout)
    assert "both have 10.0.9.9" in net.log("guards")
    for host in ("h2", "h3"):
        ip(net, host, f"address del 10.0.9.9/16 dev {host}-eth0")


def test_a_host_cannot_take_an_address_that_the_topology_gives_to_another(net):
    assert net.ping("h1", "h2") == net.ping("h1", "h3") == net.ping("h1", "fd00::3") == 1
    lies = list(claims("10.0.0.3", "fd00::3").values())
    lies.append(lies[0][:15] + b"\x06" + lies[0][16:])
    listen = RAW + (
        "print('ready'); s.settimeout(30); seen = 0\n"
        "while (frame := s.recv(200))[12:14] != b'\\x88\\xb7':\n"
        f"    seen += frame[6:12] == {raw(mac(2))} and any(a in frame[14:] for a in "
        f"({bytes([10, 0, 0, 3])}, {bytes([0xFD, *[0] * 14, 3])}))\n"
        "print(seen)"
    )
    before = counted(net, "conflict")
    with listening(net, "h1", listen) as heard:
        send(net, "h2", *lies)
        eventually(lambda: counted(net, "conflict") >= before + 7)
        send(net, "h2", raw(mac(1)) + raw(mac(2)) + b"\x88\xb7" + bytes(50))
        assert heard.readline() == "0\n"
    assert mac(2) not in net.on("h1", "sh", "-c", "ip neigh show 10.0.0.3; ip neigh show fd00::3")


def test_a_clone_loses_a_mac_address_to_its_owner_and_never_gets_a_pinned_one(net):
    announcement = who_has("10.0.0.3", mac(3), "10.0.0.3")
    before = counted(net, "conflict")
    with reserved(net, "h1", "h3", "1M"):
        send(net, "h2", announcement)
        eventually(lambda: counted(net, "conflict") > before)
        eventually(lambda: net.ping("h1", "h3", wait=1))
        assert "h4 is pinned to s4 port 1" in net.cli("pin", "h4").stdout
        send(net, "h2", who_has("10.0.0.4", mac(4), "10.0.0.4"))
        assert "seen on s2" in eventually(lambda: host_named(net, "h4").conflict)
        assert host_named(net, "h4").switch == "s4"


def test_a_host_changes_its_mac_address(net):
    ip(net, "h2", "link set h2-eth0 address 02:00:00:00:77:02")
    try:
        eventually(
            lambda: net.on("h1", "ip", "neigh", "flush", "all") or net.ping("h1", "h2", wait=1)
        )
    finally:
        ip(net, "h2", f"link set h2-eth0 address {mac(2)}")
        ip(net, "h1", "neigh flush all")
    eventually(lambda: net.ping("h1", "h2", wait=1))


def test_a_sweep_finds_every_host_behind_a_hypervisors_port(net):
    guests = (
        RAW + "s.bind(('h3-eth0', 0x806)); s.setsockopt(1, 33, 1 << 22); print('ready')\n"
        "while f := s.recv(99):\n"
        "    own = bytes([6, 0, 0, 0, 0, f[41]])\n"
        "    if f[38:41] == bytes([192, 168, 7]) and f[21] == 1:\n"
        "        s.send(f[6:12] + own + f[12:21] + b'\\2' + own + f[38:42] + f[22:32])"
    )
    sweep = RAW + (
        "s.bind(('h1-eth0', 0x806)); s.setsockopt(1, 33, 1 << 22); s.settimeout(30)\n"
        "import time; found = set()\n"
        f"question = {who_has('192.168.7.0', mac(1), '10.0.0.1')[:41]}\n"
        "for n in range(2, 255): s.send(question + bytes([n])); time.sleep(0.002)\n"
        "while len(found) < 253:\n"
        "    if (f := s.recv(99))[28:31] == bytes([192, 168, 7]): found.add(f[31])\n"
        "print('all')"
    )
    with listening(net, "h3", guests):
        assert net.on("h1", sys.executable, "-c", sweep) == "all\n"
    assert sum(host["switch"] == "s3" for host in net.json("hosts")) > 253


@pytest.mark.parametrize("target", ["10.0.0.2", "fd00::2"])
def test_fragments_are_metered_and_the_largest_datagram_passes(net, target):
    udp = f"import socket, time; s = socket.socket({10 if ':' in target else 2}, 2); "
    count = udp + (
        f"s.bind(('{target}', 5001)); s.setsockopt(1, 33, 1 << 22); print('ready')\n"
        "s.settimeout(30)\n"
        "while True: print(len(s.recv(65535)))"
    )

    def offer(size, times):
        script = f"{udp}\nfor _ in range({times}): "
        script += f"s.sendto(bytes({size}), ('{target}', 5001)); time.sleep(0.003)"
        assert net.on("h1", sys.executable, "-c", script) == ""

    assert net.ping("h1", target) == 1
    with (
        reserved(net, "h1", "h2", "50k", protocol="udp", port=5001),
        listening(net, "h2", count) as got,
    ):
        offer(60_000, 1)
        assert got.readline() == "60000\n"
        offer(4000, 200)
        with reserved(net, "h1", "h2", "1M", protocol="udp", port=5001):
            offer(1, 20)
            sizes = list(iter(got.readline, "1\n"))
        assert len(sizes) < 100


def test_tcp_gets_its_reservation_beside_twice_the_links_capacity_of_udp(net):
    def rates():
        with ThreadPoolExecutor() as pool:
            rival = pool.submit(iperf, net, "h1", "h2", "-u", "-b", "40M", "-t", "6", port=5202)
            return iperf(net, "h1", "h2", "-C", "cubic", "-t", "5"), rival.result()

    # Two halves with one match.
    half = {"protocol": "tcp", "port": 5201}
    with reserved(net, "h1", "h2", "5M", **half), reserved(net, "h1", "h2", "5M", **half):
        # A starved machine lowers a rate and never raises it, so one good run shows the guarantee.
        tcp, udp = eventually(lambda: (both := rates())[0] >= 8.5 and both, 60)
    assert tcp <= 11.5 and 0 < udp < 10.5


def test_a_quota_is_set_shown_and_enforced(net):
    net.cli("quota", "admin", "--flows", "1")
    net.cli("quota", "admin", "--bandwidth", "2M")
    refused = net.cli("reserve", "h1", "h2", "--bandwidth", "3M", check=False)
    assert refused.returncode == 3 and "bandwidth quota of 2 Mbit/s" in refused.stderr
    assert net.json("quota")[0]["flows"] == 1
    net.cli("quota", "admin", "--clear")
    assert net.cli("quota").stdout == "no quotas\n"


def test_many_reservations_leave_a_cut_link_in_the_switches_own_tables(net):
    def reserve(port):
        return net.client.reserve("h1", "h2", "1k", protocol="udp", port=port).path

    assert all(reserve(port) == ["s1", "s2"] for port in range(1, 301))
    net.order("link", "s1", "s2", "down")
    eventually(lambda: sum("priority=6000,udp," in rule for rule in net.rules("s3")) == 300)
    assert net.ping("h1", "h2") == net.ping("h3", "h4") == 1
    eventually(lambda: not any("priority=0" in rule for rule in net.rules("s4")))
