"""Real switches in a line: h1 - s1 =(two links)= s2 -(20 ms)- s3 - h3."""

import signal
import socket
import subprocess

import pytest

from tests.lab.emulation.harness import (
    DATAPATH,
    RYU_BFT,
    decode,
    emulate,
    eventually,
    make_topology,
    ofp,
    parser,
    serve_command,
)

pytestmark = pytest.mark.switches

TOPOLOGY = make_topology(3, [(1, 2, 0), (1, 2, 0), (2, 3, 20)])
PATCHES = {"s1": (1, 2), "s2": (2, 4), "s3": (2, 1)}


@pytest.fixture(scope="module")
def net():
    with emulate(TOPOLOGY) as emulation:
        for switch in PATCHES:
            patch(emulation, switch)
        yield emulation


def patch(net, switch):
    a, b = PATCHES[switch]
    net.ofctl(switch, "add-flow", f"in_port={a},actions=output:{b}")
    net.ofctl(switch, "add-flow", f"in_port={b},actions=output:{a}")


def await_ports(connection, ports, live):
    waiting = set(ports)
    while waiting:
        port = decode(connection.receive(ofp.OFPT_PORT_STATUS)).desc
        if bool(port.state & ofp.OFPPS_LIVE) == live:
            waiting.discard(port.port_no)


def test_a_bridge_is_as_the_topology_says(net):
    with net.openflow("s2") as connection:
        connection.send(parser.OFPFeaturesRequest(DATAPATH))
        assert decode(connection.receive(ofp.OFPT_FEATURES_REPLY)).datapath_id == 0xA02
        connection.send(parser.OFPPortDescStatsRequest(DATAPATH))
        ports = decode(connection.receive(ofp.OFPT_MULTIPART_REPLY)).body
    assert {port.port_no for port in ports} == {1, 2, 3, 4, ofp.OFPP_LOCAL}
    assert net.run("s2", "ovs-vsctl", "get-fail-mode", "s2") == "secure\n"
    assert net.run("s2", "ip", "-6", "address", "show", "scope", "link") == ""


def test_ping_takes_the_link_delay_each_way(net):
    assert net.delay_method != "none needed"
    assert min(net.ping("h1", "10.0.0.3", "-c3", "-i0.1")) >= 40
    assert net.ping("h1", "fd00::3")


def test_tcp_crosses_plain_and_delayed_links(net):
    assert net.transfer("h1", "h3", "10.0.0.3") == 2_000_000


def test_packet_ins_reach_the_management_socket(net):
    net.ofctl("s1", "add-flow", "priority=40000,ip,nw_dst=10.0.0.99,actions=controller")
    net.run("h1", "ip", "neighbour", "add", "10.0.0.99", "lladdr", "2:0:0:0:0:99", "dev", "h1-eth0")
    with net.openflow("s1") as connection:
        assert not net.ping("h1", "10.0.0.99", "-W0.1", "-s1000")
        packet_in = decode(connection.receive(ofp.OFPT_PACKET_IN))
    assert packet_in.match["in_port"] == 1
    assert len(packet_in.data) == 1042
    assert packet_in.data[6:12].hex(":") == TOPOLOGY.hosts[0].mac


@pytest.mark.parametrize(
    ("a", "b", "ports"),
    [("s1", "s2", [2, 3]), ("s3", "s2", [2]), ("s1", "h1", [1])],
    ids=["parallel", "delayed", "host"],
)
def test_a_cut_link_is_reported_and_carries_nothing_until_restored(net, a, b, ports):
    with net.openflow(a) as connection:
        assert net.cli("link", a, b, "down").returncode == 0
        await_ports(connection, ports, live=False)
        assert not net.ping("h1", "10.0.0.3", "-W0.2")
        assert net.cli("link", b, a, "up").returncode == 0
        await_ports(connection, ports, live=True)
    eventually(lambda: net.ping("h1", "10.0.0.3"))
    eventually(lambda: net.ping("h1", "fd00::3"))


def test_a_restarted_switch_has_empty_tables_and_forwards_again(net):
    assert "output" in net.ofctl("s2", "dump-flows")
    assert net.cli("switch", "s2", "restart").returncode == 0
    assert "output" not in net.ofctl("s2", "dump-flows")
    patch(net, "s2")
    eventually(lambda: net.ping("h1", "10.0.0.3"))


def test_open_vswitch_leaves_a_ports_queue_alone(net):
    # It would otherwise remove netem, and the delay with it. htb stands in: more kernels have it.
    net.run("s1", "tc", "qdisc", "add", "dev", "s1-eth3", "root", "htb")
    net.call("switch", "s1", "restart")
    patch(net, "s1")
    assert "htb" in net.run("s1", "tc", "qdisc", "show", "dev", "s1-eth3")


def test_a_failed_switch_takes_its_links_down_and_does_not_mend_cut_ones(net):
    with net.openflow("s1") as connection:
        net.call("link", "s2", "s3", "down")
        net.call("switch", "s2", "down")
        await_ports(connection, [2, 3], live=False)
        with pytest.raises(ConnectionRefusedError), net.openflow("s2"):
            pass
        assert net.cli("move", "h1", "s2").returncode == 3
        net.call("switch", "s2", "up")
        await_ports(connection, [2, 3], live=True)
    patch(net, "s2")
    assert not net.ping("h1", "10.0.0.3", "-W0.2")
    net.call("link", "s2", "s3", "up")
    eventually(lambda: net.ping("h1", "10.0.0.3"))


def test_a_moved_host_announces_itself_on_a_new_port(net):
    net.ofctl("s3", "add-flow", "priority=0,arp,actions=controller")
    with net.openflow("s2") as old, net.openflow("s3") as new:
        assert net.cli("move", "h2", "s3").stdout == "h2 is on port 3 of s3\n"
        gone = old.wait_for(ofp.OFPT_PORT_STATUS, lambda m: m.reason == ofp.OFPPR_DELETE)
        arp = new.wait_for(ofp.OFPT_PACKET_IN, lambda m: m.match["in_port"] == 3).data
        assert gone.desc.port_no == 1
        assert arp[28:32] == arp[38:42] == socket.inet_aton("10.0.0.2")
        net.call("link", "h2", "s3", "down")
        await_ports(new, [3], live=False)
    assert net.call("move", "h2", "s2") == 5


def test_exec_keeps_directory_input_and_exit_code(net, tmp_path):
    script = "pwd -P; cat; ls /sys/class/net; exit 7"
    done = net.cli("exec", "h3", "--", "sh", "-c", script, cwd=tmp_path, input="hello\n")
    assert done.stdout.split()[:2] == [str(tmp_path), "hello"]
    assert "h3-eth0" in done.stdout.split()
    assert done.returncode == 7
    assert net.cli("exec", "h3", "--", "no-such-program").returncode == 127


def test_exec_works_from_inside_the_sandbox(net):
    shown = net.run("h1", *RYU_BFT, "exec", "s3", "--", "ovs-vsctl", "list-br")
    assert shown == "s3\n"


def test_exec_passes_on_signals(net):
    script = "trap 'exit 5' TERM; echo; sleep 20 & wait"
    argv = [*RYU_BFT, "exec", "--dir", str(net.directory), "h1", "--", "sh", "-c", script]
    with subprocess.Popen(argv, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGTERM)
        assert process.wait(10) == 5


def test_killing_a_node_command_ends_what_it_ran(net):
    command = net.command("h1", "sh", "-c", "echo; exec sleep 60")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.kill()
        assert process.communicate(timeout=10)[0] == b""


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["exec", "h9", "true"], "no node named 'h9'; choose from s1, s2, s3, h1"),
        (["link", "s1", "s3", "down"], "no link between s1 and s3; s1 is linked to h1, s2"),
        (["move", "s1", "s2"], "no host named 's1'"),
        (["switch", "h1", "down"], "no switch named 'h1'"),
    ],
)
def test_mistakes_are_explained(net, words, message):
    done = net.cli(*words)
    assert done.returncode == 2
    assert message in done.stderr


def test_the_prompt_works_in_a_long_directory_that_is_used_twice(tmp_path):
    command = serve_command(make_topology(2, [(1, 2, 0)]), None, tmp_path / ("long name " * 15))
    script = """
        dpctl add-flow actions=flood
        s2 ovs-ofctl -O OpenFlow13 dump-flows s2
        pingall
        h1 ping -c1 h2
        link s1 s9 down
        link s1 s2 down
        h2 ping -c1 -W0.1 h1
    """
    for _ in range(2):
        done = subprocess.run(command, input=script, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        for expected in ("=FLOOD", "(2/2 received)", "from 10.0.0.2", "'s9'", "100% packet"):
            assert expected in done.stderr
        assert "resource limits" not in done.stderr
