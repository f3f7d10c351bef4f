"""Follows one packet, and its copies, from a host through the switches."""

import heapq
import struct
from dataclasses import dataclass, replace
from itertools import count

from ryu_bft.client.tracing import causes
from ryu_bft.client.tracing.endpoints import TracedHost
from ryu_bft.client.tracing.headers import EVERYONE, Headers, frame_of, sought_address
from ryu_bft.client.tracing.pipeline import Passage, pass_through
from ryu_bft.client.tracing.report import TraceEnd, TraceOutcome, TraceStep
from ryu_bft.client.tracing.sources import TraceSources
from ryu_bft.client.tracing.tables import UnreadableError
from ryu_bft.client.tracing.wiring import Wiring
from ryu_bft.common.messages.rehearsal import Rehearsed
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.contents import VLAN_PRESENT, port_in_words
from ryu_bft.common.openflow.dumps import SwitchTables
from ryu_bft.common.openflow.rules import ARP, IPV4, IPV6
from ryu_bft.common.openflow.wire import Type
from ryu_bft.common.topology.model import End

MOST_VISITS = 4096
# Ryu's own apps that never pass on a packet that they are handed.
_NEVER_FORWARD = {
    f"ryu.app.{name}"
    for name in ("rest_firewall", "ofctl_rest", "rest_conf_switch", "rest_topology", "ws_topology")
}
_GROUP_BIT = 1 << 40


@dataclass(frozen=True)
class _Visit:
    at: End
    headers: Headers
    steps: tuple[TraceStep, ...] = ()
    earlier: "_Visit | None" = None
    # Whether the guard has just given it back to the switch.
    is_released: bool = False
    # A switch on its way that could not be read, and was taken to hold what was agreed.
    unread: UnreadableError | None = None


@dataclass(frozen=True)
class Trail:
    """Where one copy ends."""

    end: TraceEnd
    steps: tuple[TraceStep, ...]
    headers: Headers
    # The host that takes it. None if the application answers in its place.
    taker: TracedHost | None = None
    # It went where the destination is not, as most copies of a flooded packet do.
    is_astray: bool = False
    visit: _Visit | None = None


class Walk:
    def __init__(self, sources: TraceSources, wiring: Wiring, dst: TracedHost, choice: int) -> None:
        self.choices = 1
        self._sources, self._wiring, self._dst, self._choice = sources, wiring, dst, choice
        self._distances = wiring.distances(dst.at[0]) if dst.at else {}
        self._queue: list[tuple[int, int, _Visit]] = []
        self._order = count()
        self._trails: list[Trail] = []

    def follow(self, start: End, headers: Headers) -> Trail:
        """The copy that arrives, or else the one that gets nearest."""
        self._enqueue(_Visit(start, headers))
        seen: set[object] = set()
        while self._queue:
            visit = heapq.heappop(self._queue)[2]
            # A loop that lowers the time to live is a loop all the same.
            key = visit.at, frozenset((visit.headers | {"ip_ttl": 0}).items()), visit.is_released
            if len(seen) >= MOST_VISITS:
                reason = f"it has more than {MOST_VISITS} copies"
                return Trail(TraceEnd("unknown", "loop", reason), visit.steps, visit.headers)
            if key not in seen:
                seen.add(key)
                self._visit(visit)
            else:
                reason = f"it is sent to {visit.at[0]} again, in a loop"
                self._keep(visit, TraceEnd("stops", "loop", reason, visit.steps[-1].switch))
            if arrived := next((t for t in self._trails if t.end.outcome == "reaches"), None):
                unread = arrived.visit and arrived.visit.unread
                return replace(arrived, end=causes.unreadable(unread)) if unread else arrived
        return self._behind(min(self._trails, key=self._rank), start)

    def _distance(self, switch: str | None) -> int:
        return self._distances.get(switch or "", len(self._distances))

    def _rank(self, trail: Trail) -> tuple[object, ...]:
        is_known = trail.end.outcome != "unknown"
        return self._distance(trail.end.switch), trail.is_astray, is_known, -len(trail.steps)

    def _behind(self, trail: Trail, start: End) -> Trail:
        """The place where it stops may only show the symptom."""
        visit, sources = trail.visit, self._sources
        while visit:
            tables = sources.real(visit.at[0])
            if isinstance(tables, SwitchTables):
                tables = sources.foreseen(visit.at[0], tables)
                if drift := causes.drift(sources, tables, visit.at, visit.headers):
                    return replace(trail, end=drift, is_astray=False)
            visit = visit.earlier
        is_symptom = trail.is_astray or trail.end.cause in ("no_path", "cable")
        if is_symptom and self._dst.at and trail.end.outcome == "stops":
            cut = causes.partition(sources, self._wiring, start[0], self._dst.at[0])
            return replace(trail, end=cut, is_astray=False) if cut else trail
        return trail

    def _enqueue(self, visit: _Visit) -> None:
        heapq.heappush(self._queue, (self._distance(visit.at[0]), next(self._order), visit))

    def _end(self, visit: _Visit, outcome: TraceOutcome, cause: str | None, reason: str) -> None:
        self._keep(visit, TraceEnd(outcome, cause, reason, visit.at[0]), cause == "astray")

    def _keep(self, visit: _Visit, end: TraceEnd, is_astray: bool = False) -> None:
        last = visit.steps[-1] if visit.steps else None
        if last and last.rules and last.switch == end.switch and end.outcome != "reaches":
            end = replace(end, rule=last.rules[-1])
        self._trails.append(Trail(end, visit.steps, visit.headers, None, is_astray, visit))

    # In a switch

    def _visit(self, visit: _Visit) -> None:
        (switch, port), sources = visit.at, self._sources
        fault = causes.port_fault(sources, self._wiring, visit.at, is_out=False)
        if fault and port != wire.PORT_CONTROLLER:
            self._keep(visit, fault)
            return
        if isinstance(real := sources.real(switch), SwitchTables):
            tables = sources.foreseen(switch, real)
        elif real.culprit == "guard" and (agreed := sources.agreed(switch)):
            tables, visit = agreed, replace(visit, unread=real)
        else:
            self._keep(visit, causes.unreadable(real))
            return
        passage = pass_through(tables, port, visit.headers, self._choice)
        self.choices = max(self.choices, passage.choices)
        held = real.rules if isinstance(real, SwitchTables) else tables.rules
        rules = [f"{rule}{'' if rule in held else ' (yet to be set up)'}" for rule in passage.rules]

        def after(action: str) -> _Visit:
            return replace(visit, steps=(*visit.steps, TraceStep(switch, port, rules, action)))

        for out, headers in passage.outputs:
            if out == wire.PORT_CONTROLLER:
                missed = "no rule matches, so " * (passage.missed is not None)
                self._to_controller(replace(after(f"{missed}to the controller"), headers=headers))
            else:
                self._leave(after(f"out of port {port_in_words(out)}"), out, headers)
        if passage.doubt:
            reason = f"in {switch}, {passage.doubt}"
            self._end(after("cannot be foreseen"), "unknown", "unforeseeable", reason)
        elif not passage.outputs:
            self._dropped(after("dropped"), passage)

    def _dropped(self, visit: _Visit, passage: Passage) -> None:
        switch = visit.at[0]
        if passage.missed is not None:
            reason = f"no rule in table {passage.missed} of {switch} matches it, so it is dropped"
            end = TraceEnd("stops", "table_miss", reason, switch)
            self._trails.append(Trail(end, visit.steps, visit.headers, visit=visit))
            return
        cause, reason = "rule", f"a rule in {switch} {passage.end}"
        # An application may keep out with a rule what it has refused before.
        if (rehearsed := self._rehearse(visit)) and rehearsed.cause == "policy":
            cause, reason = "policy", f"{reason}: {rehearsed.reason}"
        self._end(visit, "stops", cause, reason)

    def _to_controller(self, visit: _Visit) -> None:
        switch, sources = visit.at[0], self._sources
        needs = f"{switch} hands it to the controller"
        if isinstance(real := sources.real(switch), UnreadableError):
            self._end(visit, "stops", "guard", f"{needs}, but {real.problem}")
        elif outage := sources.outage:
            cause = "app_down" if outage.part == "app" else "replicas"
            self._end(visit, "stops", cause, f"{needs}. {outage.summary.rstrip('.')}")
        elif sources.is_hosting and _NEVER_FORWARD.issuperset(sources.apps):
            apps = " and ".join(sources.apps)
            self._end(visit, "stops", "app", f"{needs}, and no packet is passed on by {apps}")
        elif sources.is_hosting:
            self._end(visit, "unknown", "app", f"{needs}; what the app does cannot be foreseen")
        elif visit.is_released:
            self._end(visit, "stops", "application", f"{needs} again, as it has no rule for it")
        elif rehearsed := self._rehearse(visit):
            self._obey(visit, rehearsed)
        else:
            self._end(visit, "unknown", "application", f"{needs}, whose answer cannot be foreseen")

    def _rehearse(self, visit: _Visit) -> Rehearsed | None:
        try:
            frame = frame_of(visit.headers)
        except (KeyError, struct.error):
            return None
        return None if self._sources.is_hosting else self._sources.rehearse(*visit.at, frame)

    def _obey(self, visit: _Visit, rehearsed: Rehearsed) -> None:
        frame = frame_of(visit.headers)
        emitted = [
            (switch, *wire.parse_packet_out(raw))
            for switch, messages in rehearsed.openflow
            for raw in messages
            if raw[1] == Type.PACKET_OUT
        ]
        copies = [(switch, port) for switch, port, packet in emitted if packet == frame]
        for switch, port in copies:
            if port == wire.PORT_TABLE:
                self._enqueue(_Visit((switch, wire.PORT_CONTROLLER), visit.headers, visit.steps))
            else:
                self._leave(replace(visit, at=(switch, wire.PORT_CONTROLLER)), port, visit.headers)
        if rehearsed.forward:
            self._enqueue(replace(visit, is_released=True, earlier=visit))
        elif rehearsed.reply:
            self._end(visit, "reaches", None, "the replicas answer it")
        elif rehearsed.cause:
            self._end(visit, "stops", rehearsed.cause, f"the replicas drop it: {rehearsed.reason}")
        elif not copies:
            self._end(
                visit, "stops", "application", "the application drops it, and gives no reason"
            )

    # Between switches

    def _leave(self, visit: _Visit, port: int, headers: Headers) -> None:
        out, wiring, sources = (visit.at[0], port), self._wiring, self._sources
        far, there = wiring.far_ends.get(out), f"port {port_in_words(port)} of {out[0]}"
        is_nearer = out == self._dst.at or bool(
            far and self._distance(far[0]) < self._distance(out[0])
        )
        if port >= wire.PORT_MAX:
            self._end(visit, "stops", "astray", f"it leaves by {there}")
        elif fault := causes.port_fault(sources, wiring, out, is_out=True):
            self._keep(visit, fault, is_astray=not is_nearer and fault.cause != "port")
        elif far:
            self._enqueue(_Visit(far, headers, visit.steps, visit, unread=visit.unread))
        elif hosts := wiring.hosts_at(out):
            self._arrive(visit, hosts, headers, there)
        elif sources.is_hosting and out[0] not in self._distances:
            self._end(visit, "unknown", "wiring", f"nothing is known of what is on {there}")
        else:
            self._end(visit, "stops", "astray", f"it leaves by {there}, where no host is known")

    def _arrive(self, visit: _Visit, hosts: list[TracedHost], headers: Headers, there: str) -> None:
        dst = self._dst
        for host in hosts:
            # A switch may steer an address that no host has to one of its choice.
            wanted = dst if host.is_same(dst) else host
            if (wanted is dst or dst.at is None) and not _objection(wanted, headers):
                end = TraceEnd("reaches", None, f"{host.name} takes it", visit.at[0])
                self._trails.append(Trail(end, visit.steps, headers, host, visit=visit))
                return
        if any(map(dst.is_same, hosts)):
            reason = f"it arrives at {dst.name}, which ignores it: {_objection(dst, headers)}"
            self._end(visit, "stops", "rewritten", reason)
        else:
            reason = f"it leaves by {there} for {hosts[0].name}, and no copy goes to {dst.name}"
            self._end(visit, "stops", "astray", reason)


def _objection(host: TracedHost, headers: Headers) -> str:
    mac, tag = headers.get("eth_dst", host.mac), headers.get("vlan_vid", 0) & ~VLAN_PRESENT
    if mac and host.mac and mac != host.mac and not mac & _GROUP_BIT:
        return f"it is for the MAC address {(mac & EVERYONE).to_bytes(6, 'big').hex(':')}"
    if tag != host.vlan:
        return f"it is in VLAN {tag}" if tag else "it has no VLAN tag"
    if headers["eth_type"] not in (ARP, IPV4, IPV6):
        return f"its type is {headers['eth_type']:#06x}"
    return (
        ""
        if sought_address(headers) in {*map(int, host.addresses)}
        else "it is for another address"
    )
