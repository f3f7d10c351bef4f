"""The topology, the options and the drains change under a router that has flows."""

from itertools import product

import pytest
from msgspec.structs import replace

from examples.firewall import Firewall
from ryu_bft import CONTROLLER, Application, Match, RefusedError, Router, Rule
from ryu_bft.common.messages.network import Drain, PortsAt, SetOptions
from ryu_bft.common.messages.service import PortsUp, Upgrade
from ryu_bft.routing import reconfiguration
from ryu_bft.routing.rerouting import jobs
from tests.routing.changing import ChangingBed, host, link, minus, plus
from tests.routing.harness import M, line, mac, network, raw, ring, who_has


def fates(impact):
    return {each.id: each.fate for each in impact.flows}


def test_a_line_grows_into_a_ring_with_a_new_switch_and_host():
    bed = ChangingBed(line(3))
    flow = bed.reserve("h1", "h3", 80)
    impact = bed.apply(plus(line(3), 4, host(4, 4, 1), link(3, 3, 4, 2), link(4, 3, 1, 3)))
    assert not impact.flows
    assert bed.flows()[flow.id] == flow
    assert bed.reserve("h1", "h3", 80, "udp").path == ["s1", "s4", "s3"]
    assert bed.send("h4", "h2")
    assert len(bed.reach("s4", 1, who_has("10.9.9.9", mac(4), "10.0.0.4"))) == 3
    bed.check()


def test_a_new_link_carries_nothing_until_both_guards_have_reported_it():
    bed = ChangingBed(line(3))
    for switch in ("s1", "s3"):
        bed.report_ports(switch, {1, 2, 3})
    bed.change(bed.replan(plus(line(3), link(1, 3, 3, 3))))
    bed.report_ports("s1", {1, 2, 3})
    assert len(bed.reserve("h1", "h3", 1, "udp").path) == 3
    bed.report_ports("s3", {1, 2, 3})
    assert len(bed.reserve("h1", "h3", 1, "tcp").path) == 2


def test_a_removed_link_gets_no_broadcasts_though_a_late_report_lists_it():
    bed, gone = ChangingBed(ring(3)), ring(3).links[0]
    bed.change(bed.replan(minus(ring(3), gone)))
    question = who_has("10.9.9.9", mac(99), "0.0.0.0")
    for report, is_flooded in ((PortsUp((1, 2, 3)), False), (PortsAt(1, (1, 2, 3)), True)):
        bed._request("s1", report)
        assert (("s1", gone.a_port) in bed.reach("s1", CONTROLLER, question)) == is_flooded


def test_removing_a_switch_moves_or_strands_its_flows_and_shuts_its_guard_out():
    bed = ChangingBed(ring(4))
    through, to = bed.reserve("h1", "h3", 10), bed.reserve("h1", "h2", 10)
    gone = through.path[1]
    to = to if gone == "s2" else bed.reserve("h1", "h4", 10)
    impact = bed.apply(minus(ring(4), gone))
    assert fates(impact) == {through.id: "moved", to.id: "stranded"}
    assert bed.machine.roster[gone].role == "revoked"
    assert not bed.machine.partitions[gone].entries
    assert not bed.machine.table(gone).entries
    bed.check()
    bed.apply(ring(4))
    assert bed.flows()[to.id].hops == to.hops
    bed.check()


def test_on_a_narrowed_link_the_newest_reservations_yield():
    bed = ChangingBed(line(2))
    first, second, third = (bed.reserve("h1", "h2", 30, "udp", port) for port in (1, 2, 3))
    impact = bed.apply(network(2, [(1, 2, 70)]))
    assert fates(impact) == {third.id: "stranded"}
    assert [bed.flows()[flow.id] for flow in (first, second)] == [first, second]
    bed.check()
    bed.apply(line(2))
    assert bed.flows()[third.id].hops


def test_a_host_that_was_learned_can_be_declared_and_moved():
    bed = ChangingBed(line(2))
    bed.report_ports("s1", {1, 2, 7})
    bed.announce("s1", 7, mac(9), "10.0.0.9")
    flow = bed.reserve("10.0.0.9", "h2", 10)
    bed.apply(plus(line(2), host(9, 1, 7)))
    assert bed.host(mac(9)).name == "h9"
    assert bed.flows()[flow.id].hops == flow.hops
    bed.apply(plus(line(2), host(9, 2, 7)))
    assert bed.flows()[flow.id].path == ["s2"]
    bed.check()


def test_a_trial_tells_what_would_happen_and_changes_nothing():
    bed = ChangingBed(ring(4))
    bed.reserve("h1", "h2", 10)
    before, smaller = bed.contents(), minus(ring(4), ring(4).links[0], "s3")
    trial = bed.change(bed.replan(smaller, is_trial=True))
    assert (bed.contents(), bed.machine.revision) == (before, 0)
    assert trial.counts == (("stranded", 1),)
    assert bed.apply(smaller) == trial


@pytest.mark.parametrize(
    ("mistake", "reason"),
    [
        (lambda bed: bed.replan(plus(line(2), link(1, 2, 2, 9))), "s1-eth2 is used 2 times"),
        (lambda bed: bed.replan(plus(line(2), link(1, 8, 7, 1))), "no switch 's7'"),
        (lambda bed: bed.replan(plus(line(2), 3), guards=()), "needs one key"),
        (lambda bed: bed.replan(plus(line(2), 3), guards=(("s3", bytes(32)),)), "no member has"),
        (lambda bed: bed.replan(line(2), edit=b"\x91" * 9000), "not a change"),
        (lambda bed: bed.replan(line(2), base=3), "has changed the network meanwhile"),
        (lambda bed: Drain("s9"), "no switch 's9'"),
        (lambda bed: Drain("s1", (1,)), "no link at s1:1"),
        (lambda bed: SetOptions(b'{"colour": 1}'), "does not accept"),
        (lambda bed: SetOptions(b'{"idle_seconds": 0}'), "does not accept"),
        (lambda bed: SetOptions(b"[]"), "JSON object"),
        (lambda bed: SetOptions(b'{"a":' + b"[" * 99 + b"]" * 99 + b"}"), "nest"),
    ],
)
def test_a_mistake_changes_nothing(mistake, reason):
    bed = ChangingBed(line(2))
    bed.reserve("h1", "h2", 10)
    before = bed.contents()
    with pytest.raises(RefusedError, match=reason):
        bed.change(mistake(bed))
    assert bed.contents() == before
    assert bed.machine.application is bed.router


def test_only_an_administrator_may_ask():
    bed = ChangingBed(line(2))
    for caller, request in product(("client1", "s1"), (bed.replan(line(3)), Drain("s1"))):
        with pytest.raises(Exception, match="cannot send that"):
            bed._request(caller, request)


def test_options_reach_the_rules_and_survive_a_snapshot():
    bed = ChangingBed(line(2), default_bandwidth="3M")
    bed.send("h1", "h2")
    bed.set_options(idle_seconds=7)
    assert {rule.idle_seconds for rule in bed.flow_rules("s1")} == {0, 7}
    other = ChangingBed(line(2), default_bandwidth="3M").machine
    other.restore(bed.machine.snapshot())
    assert (other.application._idle_seconds, other.application.default_bandwidth) == (7, 3 * M)
    bed.set_options(idle_seconds=None)
    assert {rule.idle_seconds for rule in bed.flow_rules("s1")} == {0, 60}


# Drains


def test_a_drained_link_loses_its_flows_and_broadcasts_and_gets_no_new_ones():
    bed = ChangingBed(ring(4))
    flows = [bed.reserve("h1", "h2", 10), bed.reserve("h1", "h2", 10)]
    assert fates(bed.drain("s1", 2)) == dict.fromkeys((flow.id for flow in flows), "moved")
    assert len(bed.reserve("h2", "h1", 10).path) == 4
    bed._down = {("s1", 2), ("s2", 2)}
    assert len(bed.reach("s1", 1, who_has("10.9.9.9", mac(1), "10.0.0.1"))) == 3
    bed.check()
    bed.drain("s2", 2, is_drained=False)
    assert len(bed.reserve("h2", "h1", 10, "tcp").path) == 2


def test_broadcasts_keep_to_a_drained_link_for_as_long_as_a_flow_does():
    bed, question = ChangingBed(ring(4)), who_has("10.9.9.9", mac(99), "0.0.0.0")
    bed.reserve("h1", "h2", 10)
    bed.change(Drain("s1", (2,)), is_left_pending=True)
    assert ("s2", 1) in bed.reach("s1", CONTROLLER, question)


def test_a_drain_never_strands_and_says_what_is_left():
    bed = ChangingBed(line(3))
    through, local = bed.reserve("h1", "h3", 10), bed.reserve("h1", "h2", 10)
    assert fates(bed.drain("s2")) == {through.id: "stays", local.id: "local"}
    assert bed.flows() == {through.id: through, local.id: local}
    with pytest.raises(RefusedError, match="leaving aside what is drained"):
        bed.reserve("h3", "h1", 10)
    bed.apply(plus(line(3), link(1, 3, 3, 3)))
    assert fates(bed.drain("s2"))[through.id] == "moved"


def test_many_flows_leave_in_steps_and_those_with_no_way_hold_none_up(monkeypatch):
    monkeypatch.setattr(reconfiguration, "_DRAINED_AT_ONCE", 3)
    monkeypatch.setattr(jobs, "FLOWS_PER_STEP", 2)
    bed = ChangingBed(network(3, [(1, 2, 1000), (1, 3, 20, 9), (3, 2, 20, 9)]))
    large = [bed.reserve("h1", "h2", 50, "tcp", port).id for port in range(1, 5)]
    small = [bed.reserve("h1", "h2", 1, "udp", 1 + number // 2).id for number in range(9)]
    assert "waits" in dict(bed.drain("s1", 2).counts)
    hops = {flow.id: len(flow.path) for flow in bed.flows().values()}
    assert hops == dict.fromkeys(large, 2) | dict.fromkeys(small, 3)
    bed.check()


# Applications written for release 1


class Hub(Application):
    """Knows its network from the start, and from nothing else."""

    def start(self, tx):
        for each in self.topology.hosts:
            tx.install(each.switch, Rule(5, Match(eth_dst=raw(each.mac)), each.port))
            tx.put("hub", each.name, b"new")

    def on_command(self, tx, payload):
        tx.put("hub", payload.decode(), b"in use")
        return b""


def test_what_start_wrote_follows_the_topology_unless_it_was_changed():
    bed = ChangingBed(line(3), Hub)
    bed.call(b"h2")
    bed.apply(plus(minus(line(3), "h1", "h2"), 4, host(4, 4, 1), host(5, 3, 9)))
    assert bed.machine.partitions["hub"].entries == {
        "h2": b"in use",
        **dict.fromkeys(("h3", "h4", "h5"), b"new"),
    }
    outputs = {name: sorted(r.output for r in bed.rules(name)) for name in bed.machine.switches}
    assert outputs == {"s1": [], "s2": [], "s3": [1, 9], "s4": [1]}


def test_a_router_subclass_gets_its_own_rules_on_a_new_switch():
    no_telnet = Rule(9000, Match(eth_type=0x800, ip_proto=6, dst_port=23))

    class Strict(Router):
        def start(self, tx):
            super().start(tx)
            for switch in self.topology.switches:
                tx.install(switch.name, no_telnet)

    bed = ChangingBed(line(2), Strict)
    bed.apply(line(3))
    assert no_telnet in bed.rules("s3")
    assert bed.send("h3", "h1")
    assert not bed.send("h3", "h1", dst_port=23)
    bed.check()


def test_the_firewall_keeps_its_policy():
    bed = ChangingBed(line(2), Firewall)
    bed.call(b"protect h1")
    bed.apply(line(3))
    assert not bed.send("h3", "h1")
    bed.call(b"allow h3 h1")
    assert bed.send("h3", "h1")


def test_a_cluster_that_was_upgraded_can_change_too():
    bed = ChangingBed(ring(4), level=1)
    flow = bed.reserve("h1", "h2", 10)
    bed._request("admin", Upgrade(2))
    assert fates(bed.apply(replace(ring(4), links=ring(4).links[1:]))) == {flow.id: "moved"}
    bed.check()
