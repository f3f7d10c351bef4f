"""Links and switches that fail, and return."""

from itertools import product

import networkx as nx
import pytest
from msgspec.structs import replace

from ryu_bft import RefusedError, limits
from ryu_bft.messages.service import PortsUp, Request
from ryu_bft.routing import lanes
from ryu_bft.routing.records import Hop
from ryu_bft.state.transaction import Batch
from tests.routing.harness import Bed, M, line, network, ring


def test_flows_move_off_a_failed_link_and_others_are_left_alone():
    bed = Bed(ring(4))
    moved, other = bed.reserve("h1", "h2", 40), bed.reserve("h3", "h4", 40)
    assert bed.send("h2", "h1")
    bed.set_link("s1", "s2", up=False)
    assert bed.flows()[moved.id].path == ["s1", "s4", "s3", "s2"]
    assert bed.flows()[other.id] == other
    requests = len(bed.steps)
    assert bed.send("h1", "h2") and bed.send("h2", "h1") and len(bed.steps) == requests
    assert len(bed.query(b"links-down")) == 1
    bed.check()


def test_a_failed_switch_is_routed_around_and_strands_its_own_host():
    bed = Bed(ring(4))
    through, ending = bed.reserve("h1", "h3", 10), bed.reserve("h1", "h2", 10)
    assert "s2" in through.path
    bed.report_ports("s2", [])
    assert bed.flows()[through.id].path == ["s1", "s4", "s3"]
    assert bed.flows()[ending.id].reason == "h2 is not connected"
    assert not bed.flow_rules("s2")
    bed.report_ports("s2", [1, 2, 3])
    assert bed.flows()[ending.id].path == ["s1", "s2"]
    bed.check()


@pytest.mark.parametrize("relief", ["link", "release", "expiry"])
def test_a_stranded_flow_returns_when_it_fits(relief):
    bed = Bed(ring(3), default_bandwidth="10M")
    flow, rival = bed.reserve("h1", "h2", 70), bed.reserve("h3", "h2", 25, "udp")
    assert bed.send("h3", "h2")
    bed.set_link("s1", "s2", up=False)
    assert bed.flows()[flow.id].reason == "no path from h1 to h2 has 70 Mbit/s free"
    bed.check()
    {
        "link": lambda: bed.set_link("s1", "s2", up=True),
        "release": lambda: bed.release(rival),
        "expiry": lambda: bed.expire("s3"),
    }[relief]()
    assert bed.flows()[flow.id].hops and bed.send("h1", "h2")
    bed.check()


def test_a_released_stranded_flow_stays_away():
    bed = Bed(line(2))
    flow = bed.reserve("h1", "h2", 1)
    bed.set_link("s1", "s2", up=False)
    bed.release(flow)
    bed.set_link("s1", "s2", up=True)
    assert not bed.flows()


def test_reservations_choose_before_learned_flows():
    bed = Bed(network(2, [(1, 2, 100, 0), (1, 2, 50, 9)]), default_bandwidth="30M")
    bed.send("h1", "h2")
    flow = bed.reserve("h1", "h2", 30, "udp", caller="client1")
    bed.report_ports("s1", [1, 3])
    assert bed.flows()[flow.id].hops[0].out_port == 3
    assert [each.src for each in bed.flows().values() if not each.reserved] == ["h2"]


def test_a_port_report_that_was_overtaken_is_ignored():
    bed = Bed(line(2))
    for counter, ports in ((1001, (1,)), (1000, (1, 2))):
        bed.machine.apply(bed.machine.execute([Request(counter, PortsUp(ports), signer="s1")]))
    with pytest.raises(RefusedError, match="not connected"):
        bed.reserve("h1", "h2", 1)


def goes_round(bed, old, new):
    """Whether any choice of switches that still hold the old rules makes a packet circle."""
    switches = sorted({hop.switch for hop in (*old, *new)})
    for routes in product((old, new), repeat=len(switches)):
        held = zip(switches, routes, strict=True)
        rules = {(s, h.in_port): h.out_port for s, route in held for h in route if h.switch == s}
        steps = [(at, bed._cables.get((at[0], port), "host")) for at, port in rules.items()]
        if not nx.is_directed_acyclic_graph(nx.DiGraph(steps)):
            return True
    return False


def test_no_mix_of_old_and_new_rules_has_a_loop():
    """From 1-2-3-4-5-6, the cheapest way out is 1-4-5-2-3-6, which has 4-5 before 2-3."""
    old = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6)]
    bed = Bed(network(6, [*old, (1, 4, 100, 5), (5, 2, 100, 5), (3, 6, 100, 5), (1, 6, 100, 99)]))
    before = bed.reserve("h1", "h6", 1)
    assert before.path == ["s1", "s2", "s3", "s4", "s5", "s6"]
    tx = Batch(bed.machine.partitions, bed.machine.switches)
    for switch, ports in (("s1", [1, 3, 4]), ("s5", [1, 2, 4])):
        bed.router.fabric.report_ports(tx, switch, ports)
    bed.router.fabric.book(tx, (Hop("s4", 1, 2), Hop("s3", 3, 1)), 100 * M)
    cheapest = bed.router.flows.route(tx, replace(before, hops=()))
    assert cheapest.path == ["s1", "s4", "s5", "s2", "s3", "s6"]
    assert goes_round(bed, before.hops, cheapest.hops)
    chosen = bed.router.flows.route(tx, before)
    assert chosen.hops and not goes_round(bed, before.hops, chosen.hops)


def test_a_flow_that_finds_no_meter_is_stranded_and_the_failure_still_counts(monkeypatch):
    bed = Bed(network(2, [(1, 2), (1, 2, 20, 9), (1, 2, 20, 9)]))
    for _ in range(2):
        bed.reserve("h1", "h2", 15)
    monkeypatch.setattr(lanes, "METERS", 1)
    bed.report_ports("s1", [1, 3, 4])
    assert {flow.reason for flow in bed.flows().values()} == {None, "s1 has no meter left"}
    bed.check()


def test_more_stranded_flows_than_a_partition_holds_do_not_hide_a_failure(monkeypatch):
    bed = Bed(line(2))
    monkeypatch.setattr(limits, "PARTITION_ENTRIES", 8)
    for _ in range(10):
        bed.reserve("h1", "h2", 1)
    bed.set_link("s1", "s2", up=False)
    assert not bed.flow_rules("s1")
    bed.set_link("s1", "s2", up=True)
    assert [bool(flow.hops) for flow in bed.flows().values()] == [True] * 10
