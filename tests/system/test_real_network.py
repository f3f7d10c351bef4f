import re
import sys
import time
from pathlib import Path

import pytest

from tests.rig import Emulated, eventually
from tests.system.checks import PROTOCOLS, iperf, ping_all, tables_match_flows

pytestmark = pytest.mark.switches
ZOO = Path(__file__).parents[1] / "common" / "topology" / "zoo"


def send_frames(net, host, frames):
    script = (
        "import socket, sys; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); "
        f"s.bind(('{host}-eth0', 0)); [s.send(bytes.fromhex(f)) for f in sys.argv[1:]]"
    )
    assert net.on(host, sys.executable, "-c", script, *frames) == ""


def flow_from(net, src, kind):
    return next((f for f in net.client.flows() if (f.src, f.kind) == (src, kind)), None)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_flows_move_off_a_cut_link_and_stranded_ones_return(tmp_path, protocol):
    with Emulated(tmp_path, "--topology", "ring:4", "--protocol", protocol) as net:
        assert net.ping("h1", "h2") == 1
        moved = net.client.reserve("h1", "h2", "600M")
        net.cli("link", "s1", "s2", "down")
        eventually(lambda: flow_from(net, "h1", "reserved").path == ["s1", "s4", "s3", "s2"])
        assert tables_match_flows(net)
        assert net.ping("h1", "h2", count=3) == 3

        net.order("switch", "s3", "down")
        eventually(lambda: flow_from(net, "h1", "reserved").status == "stranded")
        assert "not connected" in net.cli("flows").stdout
        net.order("switch", "s3", "up")
        eventually(lambda: flow_from(net, "h1", "reserved").status == "accepted")
        assert flow_from(net, "h1", "reserved").id == moved.id
        assert tables_match_flows(net)
        assert net.ping("h1", "h2", count=3) == 3


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    arguments = "--topology", "linear:3", "--option", "idle_seconds=2"
    with Emulated(tmp_path_factory.mktemp("line"), *arguments) as net:
        yield net


def test_an_idle_flow_gives_its_bandwidth_back(line):
    assert line.ping("h1", "h3") == 1
    assert {flow.bandwidth_bps for flow in line.client.flows()} == {100_000}
    eventually(lambda: line.client.flows() == [])
    line.client.release(line.client.reserve("h1", "h2", "1G").id)
    assert tables_match_flows(line)


def test_a_meter_holds_udp_to_its_reservation_and_spares_other_traffic(line):
    flow = line.client.reserve("h1", "h3", "10M", protocol="udp", port=5201)
    assert 8 <= iperf(line, "h1", "h3", "--udp", "--bitrate", "50M", "--time", "3") <= 11.5
    [meter] = {re.search(r"meter:(\d+)", r)[1] for r in line.rules("s1") if "tp_dst=5201" in r}

    def dropped():
        stats = line.ofctl("s1", "meter-stats", f"meter={meter}")
        return int(re.search(r"0: packet_count:(\d+)", stats)[1])

    before = dropped()
    iperf(line, "h1", "h3", "--bytes", "5M")
    assert dropped() == before > 0
    line.client.release(flow.id)
    assert f"meter={meter} " not in line.ofctl("s1", "dump-meters")


def test_ipv6_is_routed_and_addresses_are_found(line):
    assert line.ping("h1", "fd00::3", count=2) == 2
    line.on("h2", "ip", "address", "add", "10.0.7.7/16", "dev", "h2-eth0")
    line.on("h2", "ip", "address", "add", "fd00::77/64", "dev", "h2-eth0", "nodad")
    assert line.ping("h3", "10.0.7.7") == line.ping("h3", "fd00::77") == 1


def test_hostile_packets_and_noise_harm_nothing(line):
    h1, h3, stranger = "020000000001", "020000000003", "02aabbccddee"
    ip = "0800" + "4500003000000000400600000a0000010a000003"
    to_6653 = "9c4019fd00000000000000005018ffff00000000" + "0400000000000000"
    frames = [
        h3 + h1 + ip + to_6653,
        h3 + h1 + ip[:14],
        h3 + h1 + "0806" + "0001",
        h3 + h1 + "86dd" + "60",
        h3 + stranger + "81000007" + ip + to_6653,
        "ffffffffffff" + stranger + ip,
        "333300000016" + stranger + "86dd" + "60" + "00" * 60,
        "01005e000001" + stranger + ip,
    ]
    send_frames(line, "h1", frames * 20)
    assert ping_all(line) == 6
    assert set(line.states().values()) == {"active"}
    assert not any(host.conflict for host in line.client.hosts())


def test_a_flooding_host_does_not_starve_the_others(line):
    flood = (
        "import os, socket, time; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); "
        "s.bind(('h1-eth0', 0)); end = time.time() + 30; print('flooding', flush=True)\n"
        "while time.time() < end: time.sleep(0.001); [s.send(b'\\2' + os.urandom(5) + "
        "bytes.fromhex('02000000000108004500') + os.urandom(40)) for _ in range(10)]"
    )
    eventually(lambda: line.client.flows() == [])
    flooder = line.start_on("h1", sys.executable, "-c", flood)
    try:
        assert flooder.stdout.readline() == "flooding\n"
        eventually(lambda: "sends packet-ins too fast" in line.log("guards"))
        assert line.ping("h2", "h3", count=3) == 3
        assert flooder.poll() is None
    finally:
        flooder.kill()
        flooder.communicate()


def test_a_moved_host_is_reachable_again(tmp_path):
    with Emulated(tmp_path, "--topology", "ring:4") as net:
        assert net.ping("h1", "h2") == 1
        net.client.reserve("h1", "h2", "10M")
        net.cli("move", "h2", "s4")
        eventually(lambda: flow_from(net, "h1", "reserved").path == ["s1", "s4"])
        assert net.ping("h1", "h2", count=2) == net.ping("h3", "h2", count=2) == 2
        assert tables_match_flows(net)


def test_internet2_runs_in_band_with_ten_replicas(tmp_path):
    arguments = "--topology", "internet2", "--control", "in-band", "--replicas", "10"
    with Emulated(tmp_path, *arguments) as net:
        assert net.ping("h1", "h28") == 1  # Sunnyvale to New York
        path = flow_from(net, "h1", "learned").path
        delays = {
            frozenset((k["a"], k["b"])): k["delay_ms"]
            for k in net.json("topology", "show")["links"]
        }
        predicted = 2 * sum(delays[frozenset(path[i : i + 2])] for i in range(len(path) - 1))
        output = net.on("h1", "ping", "-c", "5", "-i", "0.2", net.ips["h28"])
        fastest = float(re.search(r"= ([\d.]+)/", output)[1])
        print(f"round trip {fastest} ms; the kilometres predict {predicted:.1f} ms")
        assert fastest >= predicted > 40

        bootstrap = {rule for rule in net.rules(path[1]) if "priority=6144" in rule}
        net.order("fault", "c1", "rogue-flow")
        net.order("link", *path[1:3], "down")
        cut = time.monotonic()
        eventually(lambda: flow_from(net, "h1", "learned").path != path)
        # However long one ping may wait, Linux gives up on ARP after 3 s.
        eventually(lambda: net.ping("h33", "h19", wait=30))
        print(f"a new pair of hosts talked {time.monotonic() - cut:.1f} s after the cut")
        assert bootstrap and bootstrap <= net.rules(path[1])


def test_out_of_band_control_takes_as_long_as_its_path_would(tmp_path):
    far = tmp_path / "far.yaml"
    far.write_text("switches: [s1, s2]\nlinks:\n  - {a: s1, b: s2, delay: 100ms}\n")
    with Emulated(tmp_path, "--topology", far) as net:
        started = time.monotonic()
        net.client.reserve("h1", "h2", "1M")
        # The replicas stand on both switches, so their votes must cross the link.
        assert time.monotonic() - started > 0.2


@pytest.mark.parametrize("name", ["Heanet.gml", "HiberniaIreland.graphml"])
def test_zoo_networks_carry_pings(tmp_path, name):
    with Emulated(tmp_path, "--topology", ZOO / name) as net:
        first, *others = net.ips
        assert [net.ping(first, other) for other in others[-6:]] == [1] * 6


def test_a_request_across_a_gap_is_refused_with_the_reason(tmp_path):
    islands = tmp_path / "islands.gml"
    islands.write_text(
        "graph [ node [ id 0 ] node [ id 1 ] node [ id 2 ] edge [ source 0 target 1 ] ]"
    )
    with Emulated(tmp_path, "--topology", islands) as net:
        assert net.ping("h1", "h2") == 1
        refused = net.cli("reserve", "h1", "h3", check=False)
        assert (refused.returncode, "s1 and s3 are not connected" in refused.stderr) == (3, True)
