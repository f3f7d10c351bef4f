"""Real switches that cannot hold what is asked of them, from the client's side."""

import socket

import pytest

from ryu_bft import RefusedError
from ryu_bft.common.address import Address
from ryu_bft.common.openflow import rules, wire
from ryu_bft.common.openflow.wire import Type
from tests.rig import Emulated, eventually

pytestmark = pytest.mark.switches


def fill(net, switch):
    limit = f"flow_limit={net.ofctl(switch, 'dump-flows', 'table=0').count('actions=')}"
    table = "--", "--id=@t", "create", "Flow_Table", limit, "overflow_policy=refuse"
    net.on(switch, "ovs-vsctl", *table, "--", "set", "bridge", switch, "flow_tables=0=@t")


def why_not(net, src, dst, port):
    """Why a reservation is refused, or is stranded once the switch has spoken."""
    try:
        made = net.client.reserve(src, dst, "1M", protocol="udp", port=port)
    except RefusedError as error:
        return str(error)
    return eventually(lambda: next(f for f in net.client.flows() if f.id == made.id).reason)


def refusal(net, src, dst, port):
    """Why a reservation is refused outright. One that is made is released again."""
    try:
        made = net.client.reserve(src, dst, "1M", protocol="udp", port=port)
    except RefusedError as error:
        return str(error)
    net.client.release(made.id)
    return None


def test_a_full_switch_strands_the_flow_with_its_reason_and_keeps_working(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3") as net:
        assert net.ping("h1", "h3") == 1
        fill(net, "s2")
        reason = why_not(net, "h1", "h3", 1)
        assert "s2" in reason
        assert "full" in reason
        eventually(lambda: not any("tp_dst=1" in rule for rule in net.rules("s1")))
        assert net.ping("h1", "h3") == 1
        # The guard reports the table's size in a request of its own. Then the router does not try.
        assert "s2" in eventually(lambda: refusal(net, "h1", "h3", 2))
        assert net.ping("h1", "h3") == 1

        net.on("s2", "ovs-vsctl", "clear", "bridge", "s2", "flow_tables")
        eventually(lambda: net.client.reserve("h1", "h3", "1M", protocol="udp", port=3), 60)
        eventually(lambda: {flow.status for flow in net.client.flows()} == {"accepted"})
        assert any("tp_dst=3" in rule for rule in net.rules("s2"))


def test_flows_go_round_a_full_switch(tmp_path):
    with Emulated(tmp_path, "--topology", "ring:4") as net:
        usual = net.client.reserve("h1", "h3", "1M", protocol="udp", port=1).path[1]
        (other,) = {"s2", "s4"} - {usual}
        fill(net, usual)
        for port in (2, 3, 4):
            net.client.reserve("h1", "h3", "1M", protocol="udp", port=port)
        eventually(lambda: {f.port for f in net.client.flows() if other in f.path} >= {2, 3, 4})
        eventually(lambda: all(f"tp_dst={n}" in "".join(net.rules(other)) for n in (2, 3, 4)))
        assert net.ping("h1", "h3") == 1


@pytest.mark.kernel
def test_hosts_talk_through_a_switch_that_has_lost_its_meters(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:2") as net:
        if " 3.1." not in net.on("s1", "ovs-vswitchd", "--version"):
            pytest.skip("only Open vSwitch 3.1 is known to lose them in every release")
        reserved = net.client.reserve("h1", "h2", "1M")
        net.order("fault", "s1", "kill")
        meters = b"".join(rules.meter_add(number, 10**6) for number in range(30_000, 31_100))
        path = net.directory / "switches/s1/s1.mgmt"
        with socket.socket(socket.AF_UNIX) as sock, Address(path=path).for_socket() as where:
            sock.connect(where)
            sock.sendall(wire.message(Type.HELLO) + meters)
            eventually(lambda: "meter=31099" in net.ofctl("s1", "dump-meters"))
        net.order("switch", "s1", "restart")
        net.order("fault", "s1", "restart")

        eventually(lambda: "s1 has no meters" in net.log("guards"), 60)
        eventually(lambda: net.ping("h1", "h2", wait=3), 60)
        reason = eventually(
            lambda: next(f for f in net.client.flows() if f.id == reserved.id).reason
        )
        assert "s1" in reason
        assert "meter" in reason
        assert net.ping("h2", "h1") == 1
