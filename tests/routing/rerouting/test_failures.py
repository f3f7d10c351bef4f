"""Links and switches that fail, and return."""

from collections import Counter
from itertools import product

import networkx as nx
import pytest
from msgspec.structs import replace

from ryu_bft import RefusedError
from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import Command, PortsUp, Request, RulesIdle
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.simulation.checks.audit import settle
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing import room
from ryu_bft.routing.flows import registry
from ryu_bft.routing.paths import fabric
from ryu_bft.routing.rerouting import bulk, jobs
from ryu_bft.state.transaction import Batch
from tests.routing.harness import Bed, M, line, mac, network, ring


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


@pytest.mark.parametrize("relief", ["link", "release"])
def test_a_stranded_flow_returns_when_it_fits(relief):
    bed = Bed(ring(3), default_bandwidth="10M")
    flow, rival = bed.reserve("h1", "h2", 70), bed.reserve("h3", "h2", 35, "udp")
    assert bed.send("h3", "h2")
    bed.set_link("s1", "s2", up=False)
    assert bed.flows()[flow.id].reason == "no path from h1 to h2 has 70 Mbit/s free"
    bed.check()
    {
        "link": lambda: bed.set_link("s1", "s2", up=True),
        "release": lambda: bed.release(rival),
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
    learned = {f.src: f.bandwidth_bps for f in bed.flows().values() if not f.reserved}
    assert learned == {"h1": 0, "h2": 30 * M}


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
        fabric.report_ports(tx, switch, ports)
    fabric.save_book(tx, "s4", 2, fabric.Book(100 * M))
    flows = bed.router._flows(tx)
    flows.remove(before)
    cheapest = flows.place(replace(before, hops=()))
    flows.remove(cheapest)
    assert cheapest.path == ["s1", "s4", "s5", "s2", "s3", "s6"]
    assert goes_round(bed, before.hops, cheapest.hops)
    chosen = flows.place(before)
    assert chosen.hops and not goes_round(bed, before.hops, chosen.hops)


def test_a_flow_that_finds_no_meter_is_stranded_and_the_failure_still_counts(monkeypatch):
    bed = Bed(network(2, [(1, 2), (1, 2, 20, 9), (1, 2, 20, 9)]))
    for protocol in ("tcp", "udp"):
        bed.reserve("h1", "h2", 15, protocol)
    monkeypatch.setattr(room, "METERS", 2)
    bed.report_ports("s1", [1, 3, 4])
    reasons = {flow.reason for flow in bed.flows().values()}
    assert reasons == {None, "no path from h1 to h2: s1 has no meter left"}
    bed.check()


def test_more_stranded_flows_than_can_be_listed_do_not_hide_a_failure(monkeypatch):
    bed = Bed(line(2))
    for _ in range(50):
        bed.reserve("h1", "h2", 1)
    monkeypatch.setattr(limits, "PARTITION_ENTRIES", 10)
    bed.set_link("s1", "s2", up=False)
    assert not bed.flow_rules("s1")
    assert sum("reserve anew" in flow.reason for flow in bed.flows().values()) == 10


def crowded(count, *narrowings):
    bed = Bed(ring(4))
    for port in range(1, count + 1):
        bed.reserve("h1", "h2", 0.01, *(narrowings or ("udp", port)))
    return bed


def flows_written(bed, caller, body):
    outcome = bed.machine.execute([Request(10**6 + len(bed.steps), body, signer=caller)])
    bed.steps.append(b"")
    bed.machine.apply(outcome)
    return sum(len(c.writes) for c in outcome.changes if c.partition.startswith("#flows/"))


@pytest.mark.parametrize("narrowing", [(), ("tcp",)], ids=["different matches", "one match"])
def test_many_flows_move_in_bounded_steps(narrowing):
    bed = crowded(300, *narrowing)
    written = [flows_written(bed, "s1", PortsUp((1, 3)))]
    while keys := list(bed.machine.table("s1").reminders):
        written.append(flows_written(bed, "s1", RulesIdle(tuple(keys) * 5)))
        # A turn is good for one step, so requests that were delayed cannot pile up work.
        assert flows_written(bed, "s1", RulesIdle(tuple(sorted(keys, key=len)[1:]))) == 0
    assert max(written) == jobs.FLOWS_PER_STEP and sum(written) == 300
    assert {tuple(flow.path) for flow in bed.flows().values()} == {("s1", "s4", "s3", "s2")}
    assert not any(bed.machine.table(switch).reminders for switch in bed.machine.switches)
    bed.check()


@pytest.mark.parametrize("detour_megabits", [100, 1])
def test_a_movers_ends_as_its_flows_would_have_one_by_one(detour_megabits, monkeypatch):
    def after_a_cut():
        bed = Bed(network(3, [(1, 2), (1, 3, detour_megabits, 9), (3, 2)]))
        bed.send("h1", "h2")
        for port in range(1, 151):
            bed.reserve("h1", "h2", 0.01, "udp", port)
        bed.set_link("s1", "s2", up=False)
        bed.check()
        meters = {switch: bed.meters(switch) for switch in bed.machine.switches}
        rules = {
            (s, r.priority, r.match, r.output, r.meter and meters[s][r.meter])
            for s in bed.machine.switches
            for r in bed.flow_rules(s)
        }
        flows = bed.flows()
        for flow in flows.values():
            bed.release(flow)
        assert not any(bed.flow_rules(s) or bed.meters(s) for s in bed.machine.switches)
        return flows, rules

    moves, move = [], bulk.move
    monkeypatch.setattr(bulk, "move", lambda *given: moves.append(move(*given)) or moves[-1])
    together = after_a_cut()
    assert moves[0] == (detour_megabits == 100)
    monkeypatch.setattr(bulk, "SMALLEST", 1000)
    assert after_a_cut() == together


def test_what_touches_no_flow_of_a_crowd_reads_none_of_them(monkeypatch):
    bed = crowded(200)
    bed.set_link("h1", "s1", up=False)
    other = bed.reserve("h3", "h4", 1)
    read = []
    decode = registry.decode_flow
    monkeypatch.setattr(registry, "decode_flow", lambda raw: read.append(raw) or decode(raw))
    bed.set_link("s3", "s4", up=False)
    bed.announce("s2", 1, mac(4), "10.0.0.4")
    bed.release(other)
    assert {decode(raw).id for raw in read} == {other.id}


@pytest.mark.parametrize("protocol", ["mpbft", "sbft", "obft"])
def test_the_work_is_finished_though_the_guard_that_began_it_dies(protocol, monkeypatch):
    monkeypatch.setattr(jobs, "FLOWS_PER_STEP", 2)
    world = World(ring(4), Settings(protocol))
    for port in range(1, 21):
        world.clients["admin"].submit(Command(encode(Reserve("h1", "h2", 1000, "udp", port))))
    settle(world)

    def paths():
        rows = world.replicas["c1"].node.machine.query(b"flows")
        return Counter(len(registry.decode_flow(row).hops) for row in rows)

    world.guards["s1"].ports([1, 3])
    while not paths()[4]:
        world.network.run(0.001)
    world.guards["s1"].is_up = False
    assert paths()[2]
    world.network.run(10)
    assert paths() == {4: 20}
