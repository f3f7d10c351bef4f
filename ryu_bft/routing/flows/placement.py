"""Finding each flow a path, and another when the network changes."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise

from msgspec.structs import replace

from ryu_bft.common.messages.routing import FlowRecord, HostRecord, Lane, Route
from ryu_bft.common.units import format_bandwidth
from ryu_bft.routing import room
from ryu_bft.routing.flows import lanes, registry
from ryu_bft.routing.flows.bookings import Bookings
from ryu_bft.routing.flows.registry import Cause
from ryu_bft.routing.flows.registry import decode_flow as decode_flow
from ryu_bft.routing.paths.fabric import Port, Search, is_intact, is_present
from ryu_bft.state import blueprint
from ryu_bft.state.transaction import Refusal, SwitchFull, View

# So many reservations with one match can be moved to make room for another.
MOVED_TOGETHER = 128
# That one reservation adds to a switch, with its meters.
_MOST_RULES = 7


class NoWay(Refusal):
    """With the links and switches at which room would help."""

    def __init__(self, cause: Cause, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause
        self.links: dict[Port, int] = {}
        self.switches: list[str] = []


def is_shadowed(view: View, flow_id: str) -> bool:
    """Whether a reservation with the same match, on another path, takes this one's packets."""
    flow = registry.peek(view, flow_id)
    if not (flow and flow.reserved and flow.hops):
        return False
    return lanes.route_of(view, flow.hops[0].switch, lanes.traffic_of(flow)) != flow.hops


def joins(hops: Route, src: HostRecord, dst: HostRecord) -> bool:
    ends = hops[0].switch, hops[0].in_port, hops[-1].switch, hops[-1].out_port
    return ends == (src.switch, src.port, dst.switch, dst.port)


def _out_of_order(old: Route, new: Route) -> Port | None:
    """A link that could close a loop while some switches have `old` and others `new`.

    Rules match the ingress port, so a packet changes routes only on a link that both share.
    If they pass the shared links in the same order, it can only ever move forward.
    """
    position = {(hop.switch, hop.out_port): index for index, hop in enumerate(old[:-1])}
    shared = [link for hop in new[:-1] if (link := (hop.switch, hop.out_port)) in position]
    return next((b for a, b in pairwise(shared) if position[b] < position[a]), None)


def _credit(lane: Lane) -> dict[Port, int]:
    return {(hop.switch, hop.out_port): lane.bandwidth_bps for hop in lane.hops[:-1]}


class Flows(Bookings):
    # Flows that this request has moved along with another.
    companions = 0

    def place(self, flow: FlowRecord, full: Mapping[str, str] | None = None) -> FlowRecord:
        """Add it on the best path, or raise `NoWay`. Its `hops` are those that it had before.

        `full` names switches to keep clear of, each with the reason.
        """
        self.tx.claim(registry.bucket(flow.id))
        src, dst = self.ends(flow)
        avoided = dict(full or {})
        cleared: list[str] = []
        while True:
            try:
                return self._try(flow, src, dst, avoided, cleared)
            except SwitchFull as refusal:
                lacks_rules = not isinstance(refusal, room.NoMeter)
                if flow.reserved and lacks_rules and refusal.switch not in cleared:
                    cleared.append(refusal.switch)
                    continue
                if refusal.switch in avoided:
                    raise NoWay("<room>", str(refusal)) from None
                avoided[refusal.switch] = str(refusal)
                # The next path may need none of them.
                cleared = []

    def _try(
        self,
        flow: FlowRecord,
        src: HostRecord,
        dst: HostRecord,
        avoided: Mapping[str, str],
        cleared: list[str],
    ) -> FlowRecord:
        """All or nothing, so that no learned flow is evicted in vain."""
        route = self._route_reserved if flow.reserved else self._route_learned
        jobs = dict(self.jobs)
        try:
            with self.tx.attempt():
                for switch in cleared:
                    self._evict(switch)
                placed = route(flow, src, dst, avoided)
                self.add(placed)
        except Refusal:
            if cleared:
                # The room that was offered is gone again, and retrying for it would never end.
                self.jobs = jobs
            raise
        return placed

    def put_back(self, flow: FlowRecord, full: Mapping[str, str] | None = None) -> None:
        """It never refuses: one full switch must not undo the report of a failure."""
        try:
            self.place(flow, full)
        except Refusal as refusal:
            if flow.reserved:
                no_way = refusal if isinstance(refusal, NoWay) else NoWay("<room>", str(refusal))
                self.strand(flow, no_way)

    def strand(self, flow: FlowRecord, why: NoWay) -> None:
        reason = str(why)
        self.wait_for(why.links, why.switches)
        try:
            registry.list_stranded(self.tx, flow, why.cause)
        except Refusal:
            reason += "; too many are stranded to try it again, so release it and reserve anew"
        registry.save(self.tx, replace(flow, hops=(), reason=reason))

    def review(self, flow: FlowRecord) -> None:
        """Bring it in line with where its hosts are, which links work, and what is reserved."""
        tx = self.tx
        src, dst = (self.hosts.by_mac(tx, m, flow.tag or 0) for m in (flow.src_mac, flow.dst_mac))
        for hop in flow.hops:
            tx.claim(hop.switch)
        if not (
            flow.hops and src and dst and joins(flow.hops, src, dst) and is_intact(tx, flow.hops)
        ):
            self.remove(flow)
            self.put_back(flow)
            return
        with suppress(Refusal), tx.attempt():
            self.reinstall(flow)
        is_booked = flow.bandwidth_bps and not flow.reserved
        if is_booked and not self.fabric.has_room(tx, flow.hops, 0, is_reserved=False):
            self.make_best_effort(flow)

    def leave_drains(self, flow: FlowRecord) -> list[tuple[FlowRecord, Route]]:
        """Each flow that has moved, with its old path. A lane goes as a whole, or else stays."""
        tx, members, traffic = self.tx, [flow], lanes.traffic_of(flow)
        held = lanes.at(tx, flow.path[0], traffic) if flow.reserved else []
        if sum(lane.bandwidth_bps for lane in held) > flow.bandwidth_bps:
            keys = registry.listed(tx, flow.path[0], registry.carrying(traffic))
            members = [
                m for key in keys if (m := registry.flow_at(tx, key)) and m.hops == flow.hops
            ]
            self.companions += len(members) - 1
        with suppress(Refusal), tx.attempt():
            for member in members:
                self.remove(member)
            return [(self.place(member), member.hops) for member in members]
        return []

    def _evict(self, switch: str) -> None:
        """Learned flows yield their rules to a reservation, as they do their bandwidth."""
        for key in registry.listed(self.tx, switch, registry.LEARNED)[:_MOST_RULES]:
            if flow := registry.flow_at(self.tx, key):
                self.remove(flow)

    def ends(self, flow: FlowRecord) -> tuple[HostRecord, HostRecord]:
        ends = []
        for name, mac in ((flow.src, flow.src_mac), (flow.dst, flow.dst_mac)):
            host = self.hosts.located(self.tx, mac, flow.tag or 0)
            if host is None or not is_present(self.tx, host):
                raise NoWay("<host>", f"{name} is not connected")
            ends.append(host)
        src, dst = ends
        if (src.switch, src.port) == (dst.switch, dst.port):
            raise NoWay("<host>", f"{flow.src} and {flow.dst} share one port")
        return src, dst

    def _route_learned(
        self, flow: FlowRecord, src: HostRecord, dst: HostRecord, full: Mapping[str, str]
    ) -> FlowRecord:
        """Where there is no room to book, it goes on as best effort."""
        for bandwidth in dict.fromkeys((flow.bandwidth_bps, 0)):
            search = Search(bandwidth, is_reserved=False, avoided_switches=full)
            if hops := self.find(flow.hops, src, dst, search):
                return replace(flow, hops=hops, bandwidth_bps=bandwidth)
        raise self._no_way(flow, src, dst, search)

    def _route_reserved(
        self, flow: FlowRecord, src: HostRecord, dst: HostRecord, full: Mapping[str, str]
    ) -> FlowRecord:
        """A switch cannot tell apart reservations with one match, so they share one path."""
        tx, own = self.tx, flow.bandwidth_bps
        others = lanes.at(tx, src.switch, lanes.traffic_of(flow))
        for hop in (hop for other in others for hop in other.hops):
            tx.claim(hop.switch)
        lane = next((k for k in others if joins(k.hops, src, dst) and is_intact(tx, k.hops)), None)
        if lane is None:
            hops = None
            for broken in others[:1]:
                # The rest of that lane is about to follow, so look for room for it all.
                search = Search(broken.bandwidth_bps + own, True, _credit(broken), [], full)
                hops = self.find(flow.hops, src, dst, search)
            search = Search(own, is_reserved=True, avoided_switches=full)
            if hops := hops or self.find(flow.hops, src, dst, search):
                return replace(flow, hops=hops, reason=None)
            raise self._no_way(flow, src, dst, search)
        is_open = not any(hop.switch in full for hop in lane.hops)
        if is_open and self.fabric.has_room(tx, lane.hops, own, is_reserved=True):
            return replace(flow, hops=lane.hops, reason=None)
        search = Search(lane.bandwidth_bps + own, True, _credit(lane), [], full)
        if hops := self.find(lane.hops, src, dst, search):
            self._move_lane(flow, lane, hops)
            return replace(flow, hops=hops, reason=None)
        raise self._no_way(flow, src, dst, search, lane)

    def _move_lane(self, flow: FlowRecord, lane: Lane, hops: Route) -> None:
        tx, ingress = self.tx, lane.hops[0].switch
        keys = registry.listed(tx, ingress, registry.carrying(lanes.traffic_of(flow)))
        if len(keys) > MOVED_TOGETHER:
            why = NoWay(
                "<room>",
                f"the path of the {len(keys)} other reservations for this traffic is full, and "
                f"only {MOVED_TOGETHER} can move together; release them and reserve the total",
            )
            why.switches = [hop.switch for hop in lane.hops]
            raise why
        members = [m for key in keys if (m := registry.flow_at(tx, key)) and m.hops == lane.hops]
        self.companions += len(members)
        for member in members:
            self.remove(member)
        for member in members:
            self.add(replace(member, hops=hops))

    def find(self, old: Route, src: HostRecord, dst: HostRecord, search: Search) -> Route | None:
        """One that cannot loop with `old`, unless there is no other."""
        first = hops = self.fabric.cheapest(self.tx, src, dst, search)
        while old and hops and (link := _out_of_order(old, hops)):
            search.avoided_links.append(link)
            hops = self.fabric.cheapest(self.tx, src, dst, search)
        return hops or first

    def _no_way(
        self,
        flow: FlowRecord,
        src: HostRecord,
        dst: HostRecord,
        search: Search,
        lane: Lane | None = None,
    ) -> NoWay:
        reason = f"no path from {flow.src} to {flow.dst}"
        if not self.fabric.cheapest(self.tx, src, dst, Search(0, is_reserved=True)):
            reason += f": {src.switch} and {dst.switch} are not connected"
            has_drains = blueprint.drains(self.tx) != blueprint.Drains()
            return NoWay("<path>", reason + ", leaving aside what is drained" * has_drains)
        if search.avoided_switches:
            reason += ": " + "; ".join(search.avoided_switches.values())
        else:
            reason += f" has {format_bandwidth(flow.bandwidth_bps)} free"
        if lane and self.fabric.cheapest(self.tx, src, dst, Search(flow.bandwidth_bps, True)):
            held = format_bandwidth(lane.bandwidth_bps)
            reason += f" beside the {held} of the same traffic, which must take one path with it"
        why = NoWay("<room>", reason)
        why.links = search.lacking
        why.switches = [*search.avoided_switches, *([src.switch] if lane else [])]
        return why
