"""Moving flows off a path that still works, without losing a packet.

Switches take a change at different times, so it goes in three steps:

1. The new path gets its rules, but where the two paths part, packets still take the old one.
   Interim rules carry them along it.
2. Once all switches of a flow's new path have confirmed, it turns onto that path.
3. A second after the turns are confirmed, the interim rules go.
"""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import FlowRecord, Hop, Route
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.packets import BROADCAST
from ryu_bft.routing import priorities, room
from ryu_bft.routing.flows import lanes, registry
from ryu_bft.routing.flows.bookings import Bookings
from ryu_bft.routing.flows.lanes import FlowMatch
from ryu_bft.routing.paths.fabric import ports_up
from ryu_bft.state.transaction import Refusal, Transaction, View

_PARTITION, _COUNTER = "#handovers", "#handovers/count"
_MARK = b"\xfe"
# One handover has at most so many hops, which bounds its record and each of its steps.
_HOPS = 2048


class Move(Struct, frozen=True, array_like=True):
    # On its new path.
    flow: FlowRecord
    old: Route


class _Handover(Struct, frozen=True, array_like=True):
    number: int
    moves: tuple[Move, ...]
    awaited: tuple[str, ...] = ()
    have_turned: bool = False

    @property
    def reminder(self) -> Rule:
        mark = _MARK + (2 * self.number + self.have_turned).to_bytes(5, "big")
        match = Match(eth_dst=mark, eth_src=BROADCAST)
        return Rule(priorities.REMINDER, match, idle_seconds=1 + self.have_turned)


_decode = msgspec.msgpack.Decoder(_Handover).decode


def is_reminder(rule: Rule) -> bool:
    return rule.priority == priorities.REMINDER and (rule.match.eth_dst or b"")[:1] == _MARK


def are_under_way(view: View) -> bool:
    return bool(view.keys_with(_PARTITION, ""))


def awaited(view: View) -> list[str]:
    return sorted({name for _, raw in view.peek_all(_PARTITION) for name in _decode(raw).awaited})


def is_current(view: View, move: Move) -> bool:
    """Whether the flow is still on its new path, and that joins the same two ports."""
    now, new, old = registry.peek(view, move.flow.id), move.flow.hops, move.old
    return bool(now and now.hops == new and new and new != old and _ends(new) == _ends(old))


def _ends(route: Route) -> tuple[object, ...]:
    return route[0].switch, route[0].in_port, route[-1].switch, route[-1].out_port


def begin(flows: Bookings, moves: Sequence[Move]) -> None:
    """The flows have their new rules already. One with no room for interim rules turns at once."""
    tx, batches, hops = flows.tx, list[list[Move]](), _HOPS
    for move in moves:
        with suppress(Refusal), tx.attempt():
            _count_interim_rules(flows, move, 1)
            flows.hold_back(move.flow, move.old)
            if hops >= _HOPS:
                batches.append([])
                hops = 0
            batches[-1].append(move)
            hops += len(move.old) + len(move.flow.hops)
    for batch in batches:
        number = int(tx.get(_COUNTER, "last") or 0) + 1
        tx.put(_COUNTER, "last", b"%d" % number)
        switches = {hop.switch for move in batch for hop in move.flow.hops}
        _await(flows, _Handover(number, tuple(batch)), switches)


def on_reminder(flows: Bookings, switch: str, rule: Rule) -> None:
    number = int.from_bytes((rule.match.eth_dst or b"")[1:], "big") // 2
    raw = flows.tx.get(_PARTITION, str(number))
    if raw and (handover := _decode(raw)).reminder == rule:
        _strike_off(flows, handover, {switch})


def stop_awaiting(flows: Bookings, switches: Container[str]) -> None:
    """They are dead or removed, so their flows have other paths by now."""
    for key in flows.tx.keys_with(_PARTITION, ""):
        handover = _decode(flows.tx.get(_PARTITION, key) or b"")
        if gone := {name for name in handover.awaited if name in switches}:
            _strike_off(flows, handover, gone)


def _strike_off(flows: Bookings, handover: _Handover, switches: set[str]) -> None:
    tx, left = flows.tx, tuple(name for name in handover.awaited if name not in switches)
    for switch in sorted(switches):
        tx.withdraw(switch, handover.reminder)
    for move in () if handover.have_turned else handover.moves:
        path = set(move.flow.path)
        if path.isdisjoint(left) and not path.isdisjoint(switches):
            _turn(flows, move)
    _go_on(flows, replace(handover, awaited=left))


def _turn(flows: Bookings, move: Move) -> None:
    """A reservation may be gone, and have left its lane to another."""
    tx, flow = flows.tx, move.flow
    tx.claim(flow.path[0])
    if flow.reserved:
        routes = [lane.hops for lane in lanes.at(tx, flow.path[0], lanes.traffic_of(flow))]
    else:
        routes = [now.hops for now in [registry.get(tx, flow.id)] if now]
    if flow.hops in routes:
        flows.reinstall(flow)


def _await(flows: Bookings, handover: _Handover, switches: set[str]) -> None:
    tx, asked = flows.tx, []
    for switch in sorted(switches):
        tx.claim(switch)
        if switch in flows.fabric.exits and ports_up(tx, switch):
            with suppress(Refusal):
                tx.install(switch, handover.reminder)
                asked.append(switch)
    handover = replace(handover, awaited=tuple(asked))
    for move in () if handover.have_turned else handover.moves:
        if set(move.flow.path).isdisjoint(asked):
            _turn(flows, move)
    _go_on(flows, handover)


def _go_on(flows: Bookings, handover: _Handover) -> None:
    if handover.awaited:
        flows.tx.put(_PARTITION, str(handover.number), encode(handover))
    elif not handover.have_turned:
        forks = {switch for move in handover.moves for switch in _forks(move)}
        _await(flows, replace(handover, have_turned=True), forks)
    else:
        flows.tx.delete(_PARTITION, str(handover.number))
        for move in handover.moves:
            _count_interim_rules(flows, move, -1)


def _forks(move: Move) -> Iterator[str]:
    old = {(hop.switch, hop.in_port): hop.out_port for hop in move.old}
    for hop in move.flow.hops:
        if old.get((hop.switch, hop.in_port), hop.out_port) != hop.out_port:
            yield hop.switch


def _count_interim_rules(flows: Bookings, move: Move, change: int) -> None:
    """Each is laid to the end of the old path, so they form no ring."""
    tx, flow = flows.tx, move.flow
    for hop in (hop for hop in move.old[1:] if hop.switch in flows.fabric.exits):
        if flow.reserved:
            _count_for_reservation(tx, lanes.traffic_of(flow), hop, change)
        else:
            _count_for_learned(tx, flow, hop, change)
        if change > 0:
            room.check_rules(tx, hop.switch)


def _count_for_reservation(tx: Transaction, traffic: FlowMatch, hop: Hop, change: int) -> None:
    slots = {traffic: priorities.INTERIM_RULE_SLOT}
    if traffic.port:
        slots[replace(traffic, port=0)] = priorities.FRAGMENTS_INTERIM_RULE_SLOT
    for matched, slot in slots.items():
        if not _count_users(tx, hop, f"{matched.key}/{slot}", change):
            matched.lay(tx, (hop,), slot, meter=None)
        elif change > 0:
            matched.lay(tx, (hop,), slot, meter=0)


def _count_for_learned(tx: Transaction, flow: FlowRecord, hop: Hop, change: int) -> None:
    priority = priorities.INTERIM_RULE if flow.tag is None else priorities.INTERIM_RULE_TAGGED
    ends = Match(in_port=hop.in_port, eth_src=flow.src_mac, eth_dst=flow.dst_mac, vlan=flow.tag)
    if not _count_users(tx, hop, flow.id, change):
        tx.uninstall(hop.switch, priority, ends)
    elif change > 0:
        tx.install(hop.switch, Rule(priority, ends, hop.out_port))


def _count_users(tx: Transaction, hop: Hop, traffic: str, change: int) -> bool:
    """Flows that a switch cannot tell apart share an interim rule. Returns whether any is left."""
    key = f"stand-in/{hop.in_port}/{traffic}"
    users = int(tx.get(hop.switch, key) or 0) + change
    if users > 0:
        tx.put(hop.switch, key, b"%d" % users)
    else:
        tx.delete(hop.switch, key)
    return users > 0
