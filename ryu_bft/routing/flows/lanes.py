"""The rules and meters of reservations. Those with one match and one path share a lane."""

from functools import lru_cache
from itertools import count

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import FlowRecord, Lane, Route
from ryu_bft.common.openflow import rules, table
from ryu_bft.common.openflow.rules import IPV4, IPV6, IPV6_FRAGMENT, TCP, UDP, Match
from ryu_bft.routing import priorities, room
from ryu_bft.state.transaction import Refusal, Transaction, View


class FlowMatch(Struct, frozen=True, gc=False):
    """What a reservation matches. For port 0, the fragments of a protocol."""

    src: bytes
    dst: bytes
    protocol: str | None = None
    port: int | None = None

    @property
    def key(self) -> str:
        return f"{self.src.hex()}/{self.dst.hex()}/{self.protocol or ''}/{self.port or ''}"

    def lay(self, tx: Transaction, hops: Route, slot: int, meter: int | None) -> None:
        """Install its rules, or remove them if `meter` is None. Meter 0 is no meter.

        The narrower match wins. Among equals, the lane in the lowest slot has the traffic.
        """
        priority, port = priorities.ALL_TRAFFIC - slot, b""
        if self.port:
            priority, port = priorities.PORT - slot, self.port.to_bytes(2, "big")
        elif self.protocol:
            priority = (priorities.PROTOCOL if self.port is None else priorities.FRAGMENTS) - slot
        shape = self.src, self.dst, self.protocol, 1 if self.port else self.port
        for hop in hops:
            ingress_meter = meter if meter and hop is hops[0] else 0
            instructions = _outputting(hop.out_port)
            if ingress_meter:
                instructions = rules.metering(ingress_meter) + instructions
            for match in _matches(hop.in_port, *shape):
                # The port comes last.
                match = match[:-2] + port if port else match
                raw = None
                if meter is not None:
                    raw = rules.flow_mod(rules.FLOW_ADD, priority, match, instructions)
                tx.set_encoded(hop.switch, table.rule_key(priority, match), raw, ingress_meter)


_outputting = lru_cache(maxsize=1024)(rules.outputting)


@lru_cache(maxsize=4096)
def _matches(
    in_port: int, src: bytes, dst: bytes, protocol: str | None, port: int | None
) -> list[bytes]:
    ends = Match(in_port=in_port, eth_src=src, eth_dst=dst)
    if protocol is None:
        return [ends.encode()]
    proto = TCP if protocol == "tcp" else UDP
    matches = [replace(ends, eth_type=kind, ip_proto=proto, dst_port=port) for kind in (IPV4, IPV6)]
    # Nothing tells their protocol. TCP avoids fragments, so they are taken for UDP.
    if proto == UDP and not port:
        matches.append(replace(ends, eth_type=IPV6, ip_proto=IPV6_FRAGMENT))
    return [match.encode() for match in matches]


class _Share(Struct, frozen=True, array_like=True):
    """The lanes for ports, of one pair and protocol, that have this path."""

    hops: Route
    bandwidth_bps: int = 0
    lanes: int = 0
    # Their sum, which is the meter itself when there is only one.
    meters: int = 0


class _Fragments(Struct, frozen=True, array_like=True):
    """A switch sees port 0 in every fragment, so the fragments for all ports go together."""

    shares: tuple[_Share, ...] = ()
    hops: Route = ()
    meter: int = 0
    owns_meter: bool = False


_decode_lanes = msgspec.msgpack.Decoder(list[Lane]).decode
_decode_fragments = msgspec.msgpack.Decoder(_Fragments).decode


def traffic_of(flow: FlowRecord) -> FlowMatch:
    return FlowMatch(flow.src_mac, flow.dst_mac, flow.protocol, flow.port)


def at(view: View, ingress: str, traffic: FlowMatch) -> list[Lane]:
    """The one that carries the traffic comes first."""
    raw = view.peek(ingress, f"lanes/{traffic.key}")
    return sorted(_decode_lanes(raw), key=lambda lane: lane.slot) if raw else []


def route_of(view: View, ingress: str, traffic: FlowMatch) -> Route:
    if traffic.port == 0:
        return _fragments(view, ingress, traffic).hops
    return next((lane.hops for lane in at(view, ingress, traffic)), ())


def widen(tx: Transaction, traffic: FlowMatch, hops: Route, bandwidth: int, meter: int = 0) -> int:
    """A negative `bandwidth` narrows it. Returns its meter; a new lane has `meter` if it can."""
    ingress = hops[0].switch
    lanes = at(tx, ingress, traffic)
    old = next((lane for lane in lanes if lane.hops == hops), None)
    if old is None and len(lanes) >= priorities.LANES_PER_MATCH:
        raise Refusal(f"that traffic already has {priorities.LANES_PER_MATCH} different paths")
    slots = {lane.slot for lane in lanes}
    slot = next(slot for slot in count() if slot not in slots)
    lane = old or Lane(slot, hops, room.free_meter(tx, ingress, meter), 0)
    lanes = [other for other in lanes if other is not old]
    total = lane.bandwidth_bps + bandwidth
    if total:
        lanes.append(replace(lane, bandwidth_bps=total))
        tx.set_meter(ingress, lane.meter, total)
    if not (old and total):
        traffic.lay(tx, hops, lane.slot, lane.meter if total else None)
    if lanes:
        tx.put(ingress, f"lanes/{traffic.key}", encode(lanes))
    else:
        tx.delete(ingress, f"lanes/{traffic.key}")
    count_for_fragments(tx, traffic, lane, bandwidth, (old is None) - (not total))
    if not total:
        tx.remove_meter(ingress, lane.meter)
    return lane.meter


def divert(tx: Transaction, traffic: FlowMatch, lane: Lane, hops: Route) -> None:
    """Its only lane, from the same ingress. The caller counts it for fragments."""
    traffic.lay(tx, lane.hops, lane.slot, None)
    traffic.lay(tx, hops, lane.slot, lane.meter)
    tx.put(hops[0].switch, f"lanes/{traffic.key}", encode([replace(lane, hops=hops)]))


def reinstall(tx: Transaction, ingress: str, traffic: FlowMatch) -> None:
    """While its source moves, traffic has lanes at two switches, whose rules can coincide."""
    for lane in at(tx, ingress, traffic):
        traffic.lay(tx, lane.hops, lane.slot, lane.meter)
    if traffic.port:
        fragments = _fragments(tx, ingress, traffic)
        replace(traffic, port=0).lay(tx, fragments.hops, 0, fragments.meter)


def count_for_fragments(
    tx: Transaction, traffic: FlowMatch, lane: Lane, bandwidth: int, lanes: int
) -> None:
    """`lane` has gained `bandwidth`; `lanes` is 1 if it is new, and -1 if it is gone.

    It may stand for several lanes, with the sum of their meters.
    """
    ingress, sign = lane.hops[0].switch, (lanes > 0) - (lanes < 0)
    for protocol in [traffic.protocol] if traffic.protocol else ["tcp", "udp"]:
        pieces = FlowMatch(traffic.src, traffic.dst, protocol, 0)
        old = _fragments(tx, ingress, pieces)
        shares = {share.hops: share for share in old.shares}
        if traffic.port:
            share = shares.get(lane.hops) or _Share(lane.hops)
            total, meters = share.bandwidth_bps + bandwidth, share.meters + sign * lane.meter
            shares[lane.hops] = _Share(lane.hops, total, share.lanes + lanes, meters)
        if not shares:
            continue
        kept = tuple(share for share in shares.values() if share.lanes)
        try:
            with tx.attempt():
                _carry_fragments(tx, ingress, pieces, old, _choose(tx, ingress, pieces, old, kept))
        except Refusal:
            # A full switch may refuse a reservation, but never a release.
            if bandwidth > 0:
                raise
            _carry_fragments(tx, ingress, pieces, old, _Fragments(kept))


def _fragments(view: View, ingress: str, traffic: FlowMatch) -> _Fragments:
    raw = view.peek(ingress, f"fragments/{replace(traffic, port=0).key}")
    return _decode_fragments(raw) if raw else _Fragments()


def _choose(
    tx: Transaction, ingress: str, pieces: FlowMatch, old: _Fragments, shares: tuple[_Share, ...]
) -> _Fragments:
    """They get the path on which the most is reserved that they could belong to."""
    if not shares:
        return _Fragments()
    candidates = {share.hops: share for share in shares}
    wider = at(tx, ingress, replace(pieces, port=None))
    for lane in (wider or at(tx, ingress, FlowMatch(pieces.src, pieces.dst)))[:1]:
        share = candidates.get(lane.hops) or _Share(lane.hops)
        total = share.bandwidth_bps + lane.bandwidth_bps
        candidates[lane.hops] = _Share(lane.hops, total, share.lanes + 1, share.meters + lane.meter)
    best = max(candidates.values(), key=lambda share: share.bandwidth_bps)
    if best.lanes == 1:
        return _Fragments(shares, best.hops, best.meters)
    meter = old.meter if old.owns_meter else room.free_meter(tx, ingress)
    tx.set_meter(ingress, meter, best.bandwidth_bps)
    return _Fragments(shares, best.hops, meter, owns_meter=True)


def _carry_fragments(
    tx: Transaction, ingress: str, pieces: FlowMatch, old: _Fragments, new: _Fragments
) -> None:
    if (old.hops, old.meter) != (new.hops, new.meter):
        pieces.lay(tx, old.hops, 0, None)
        pieces.lay(tx, new.hops, 0, new.meter)
    if old.owns_meter and not new.owns_meter:
        tx.remove_meter(ingress, old.meter)
    if new.shares:
        tx.put(ingress, f"fragments/{pieces.key}", encode(new))
    else:
        tx.delete(ingress, f"fragments/{pieces.key}")
