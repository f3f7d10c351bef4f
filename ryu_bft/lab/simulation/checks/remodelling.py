"""Checks on a finished simulation in which the network has changed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ryu_bft.common.messages.network import NetworkChange, PortsAt
from ryu_bft.common.messages.routing import FLOWS_QUERY, FlowRecord
from ryu_bft.common.messages.service import PacketIn, PortsUp, Request, Update
from ryu_bft.common.openflow.rules import IPV6, TCP, UDP, Rule
from ryu_bft.common.topology.model import End
from ryu_bft.lab.simulation import pipeline
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing import priorities
from ryu_bft.routing.flows.placement import decode_flow
from ryu_bft.routing.paths.fabric import is_intact, ports_up
from ryu_bft.state import blueprint
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View

_Version = tuple[str, int]


@dataclass(frozen=True)
class _Move:
    """A reservation that an administrator's change has taken off a working path."""

    old: FlowRecord
    new: FlowRecord


def check_remodelling(world: World) -> set[str]:
    """Returns what it got to."""
    reached = set()
    machine, watch = world.new_machine(), _LossWatch(world)
    cabled = set(world.topology.far_ends())
    before: dict[str, FlowRecord] = {}
    for outcome in world.history.outcomes.values():
        view = View(machine.partitions)
        working = [flow for flow in before.values() if flow.hops and is_intact(view, flow.hops)]
        drains, revision = blueprint.drains(view), machine.revision
        updates = machine.apply(outcome).updates
        after = {flow.id: flow for flow in map(decode_flow, machine.query(FLOWS_QUERY))}
        requests = [world.history.requests[result.request] for result in outcome.results]
        watch.note(machine, updates, requests, before, after)
        if machine.revision == revision + 1:
            watch.expect(updates, _moves(working, before, after))
        if not any(isinstance(request.body, NetworkChange) for request in requests):
            _check_drains(drains, before.values(), after.values())
        cabled |= _check_removed_cables(machine, cabled)
        before = after
        if drains != blueprint.Drains():
            reached.add("drained")
    if watch.check():
        reached.add("handed_over")
    for switch in sorted(machine.switches):
        if any(map(_is_interim_rule, pipeline.rules_in(machine.table(switch).contents()))):
            raise Violation("handover", f"{switch} is left with an interim rule")
    return reached


def _check_drains(
    drains: blueprint.Drains, before: Iterable[FlowRecord], after: Iterable[FlowRecord]
) -> None:
    """A reservation may join a path that others have had to stay on."""
    known, closed = {flow.hops for flow in before}, {end for ends in drains.links for end in ends}
    for flow in (flow for flow in after if flow.hops not in known):
        passes = set(flow.path[1:-1]).intersection(drains.switches)
        if passes or any((hop.switch, hop.out_port) in closed for hop in flow.hops):
            raise Violation("drains", f"{flow.id} was put on something that is drained")


def _check_removed_cables(machine: Machine, cabled: set[End]) -> set[End]:
    """Returns the ports that have a link now."""
    linked = set(machine.application.topology.far_ends())
    for switch, port in sorted(cabled - linked):
        if switch in machine.switches and port in ports_up(View(machine.partitions), switch):
            raise Violation(
                "cables", f"{switch}:{port} leads to a switch, and is taken for an edge"
            )
    return linked


def _moves(
    working: list[FlowRecord], before: dict[str, FlowRecord], after: dict[str, FlowRecord]
) -> Iterator[_Move]:
    for old in (flow for flow in working if flow.reserved):
        new = after[old.id]
        is_alone = all(len(_routes(flows, old)) == 1 for flows in (before, after))
        if new.hops and new.hops != old.hops and _ends(new) == _ends(old) and is_alone:
            yield _Move(old, new)


def _routes(flows: dict[str, FlowRecord], like: FlowRecord) -> set[object]:
    alike = (flow for flow in _between(flows, like) if flow.reserved)
    return {flow.hops for flow in alike if (flow.protocol, flow.port) == (like.protocol, like.port)}


def _between(flows: dict[str, FlowRecord], like: FlowRecord) -> list[FlowRecord]:
    return [f for f in flows.values() if (f.src_mac, f.dst_mac) == (like.src_mac, like.dst_mac)]


def _ends(flow: FlowRecord) -> tuple[End, End]:
    return (flow.path[0], flow.hops[0].in_port), (flow.path[-1], flow.hops[-1].out_port)


def _is_interim_rule(rule: Rule) -> bool:
    return rule.priority in priorities.INTERIM_RULES


class _LossWatch:
    """Checks that a moving reservation gets through any mix of the rules that switches may hold.

    It reads only the rules. A move is watched until something else happens to its hosts or paths.
    """

    def __init__(self, world: World) -> None:
        genesis = world.new_machine()
        self._rollout = world.history.rollout
        self._beyond = world.cabling.far_ends()
        names = [switch.name for switch in world.cabling.switches]
        self._installed = {name: genesis.table(name).version for name in names}
        self._decided = dict(self._installed)
        # What each switch holds at each version that it is ever sent.
        self._rules: dict[_Version, list[Rule]] = {
            (name, version): pipeline.rules_in(genesis.table(name).contents())
            for name, version in self._installed.items()
        }
        self._open: list[_Move] = []
        self._begin: dict[_Version, list[_Move]] = {}
        self._end: dict[_Version, list[_Move]] = {}

    def note(
        self,
        machine: Machine,
        updates: tuple[Update, ...],
        requests: list[Request],
        before: dict[str, FlowRecord],
        after: dict[str, FlowRecord],
    ) -> None:
        for update in (update for update in updates if update.switch in machine.switches):
            held = machine.table(update.switch).contents()
            self._rules[update.switch, update.version] = pipeline.rules_in(held)
        for move in list(self._open) if updates else ():
            is_same = _between(before, move.new) == _between(after, move.new)
            if not is_same or any(_disturbs(request, move) for request in requests):
                self._open.remove(move)
                self._end.setdefault((updates[0].switch, updates[0].version), []).append(move)

    def expect(self, updates: tuple[Update, ...], moves: Iterable[_Move]) -> None:
        for move in moves:
            self._open.append(move)
            self._begin.setdefault((updates[0].switch, updates[0].version), []).append(move)

    def check(self) -> bool:
        """Whether there was a move to watch."""
        watched: list[_Move] = []
        has_watched = False
        for event in self._rollout:
            if isinstance(event, tuple):
                self._installed[event[0]] = max(event[1], self._installed[event[0]])
                continue
            version = event.switch, event.version
            watched = [move for move in watched if move not in self._end.get(version, ())]
            watched += [move for move in self._begin.get(version, ()) if self._is_at_rest(move.old)]
            if version in self._rules:
                self._decided[event.switch] = event.version
            for move in watched:
                self._follow(move.old, _ends(move.old)[0], ())
                has_watched = True
        return has_watched

    def _is_at_rest(self, flow: FlowRecord) -> bool:
        """Whether its earlier changes have reached every switch."""
        for switch in self._decided:
            first, *others = self._choices(flow, switch)
            if any(rules != first for rules in others) or any(map(_is_interim_rule, first)):
                return False
        return True

    def _follow(self, flow: FlowRecord, at: End, passed: tuple[End, ...]) -> None:
        outs = {
            next((rule.output for rule in rules if rule.match.in_port == at[1]), None)
            for rules in self._choices(flow, at[0])
        }
        for leaving in ((at[0], out or 0) for out in outs):
            if leaving in self._beyond and at not in passed:
                self._follow(flow, self._beyond[leaving], (*passed, at))
            elif leaving != _ends(flow)[1]:
                raise Violation("handover", f"a packet of {flow.id} can be lost at {at[0]}")

    def _choices(self, flow: FlowRecord, switch: str) -> list[list[Rule]]:
        versions = range(self._installed[switch], self._decided[switch] + 1)
        return [[r for r in self._rules[switch, v] if _carries(r, flow)] for v in versions]


def _carries(rule: Rule, flow: FlowRecord) -> bool:
    match, protocol = rule.match, {"tcp": TCP, "udp": UDP, None: None}[flow.protocol]
    if (match.eth_src, match.eth_dst) != (flow.src_mac, flow.dst_mac) or match.eth_type == IPV6:
        return False
    is_own = (match.ip_proto, match.dst_port) == (protocol, flow.port)
    return is_own and rule.priority > priorities.LEARNED_TAGGED


def _disturbs(request: Request, move: _Move) -> bool:
    """A port of its new path goes down, or one of its hosts turns up elsewhere."""
    body, flow = request.body, move.new
    if isinstance(body, PortsUp | PortsAt):
        hops = (hop for hop in flow.hops if hop.switch == request.signer)
        return any(not {hop.in_port, hop.out_port}.issubset(body.ports) for hop in hops)
    if isinstance(body, PacketIn) and body.headers[6:12] in (flow.src_mac, flow.dst_mac):
        return (request.signer, body.port) != _ends(flow)[body.headers[6:12] == flow.dst_mac]
    return False
