"""The rules and meters that make a switch carry a flow."""

from collections.abc import Iterator
from itertools import count

import msgspec
from msgspec.structs import replace

from ryu_bft.common.openflow.rules import IPV4, IPV6, TCP, UDP, Match, Rule
from ryu_bft.common.packets import Packet
from ryu_bft.compat.level1.routing.records import Level1Flow, Level1Hop, Level1Lane, Route, encode
from ryu_bft.state.transaction import Refusal, Transaction, View

LANES_PER_MATCH = 1000
METERS = 60_000

# The narrower match wins. Among equals, the lane in the lowest slot carries the traffic.
LEARNED_PRIORITY = 100
_RESERVED_PRIORITY, _PROTOCOL_PRIORITY, _PORT_PRIORITY = 2000, 4000, 6000

_decode = msgspec.msgpack.Decoder(list[Level1Lane]).decode


def _matches(flow: Level1Flow, hop: Level1Hop) -> Iterator[Match]:
    match = Match(in_port=hop.in_port, eth_src=flow.src_mac, eth_dst=flow.dst_mac)
    if flow.protocol is None:
        yield match
        return
    proto = TCP if flow.protocol == "tcp" else UDP
    for eth_type in (IPV4, IPV6):
        yield replace(match, eth_type=eth_type, ip_proto=proto, dst_port=flow.port)


def _priority(flow: Level1Flow, lane: Level1Lane) -> int:
    if flow.port:
        return _PORT_PRIORITY - lane.slot
    return (_PROTOCOL_PRIORITY if flow.protocol else _RESERVED_PRIORITY) - lane.slot


def _key(src: bytes, dst: bytes, protocol: str | None, port: int | None) -> str:
    return f"lanes/{src.hex()}/{dst.hex()}/{protocol or ''}/{port or ''}"


def reserved_route(
    view: View,
    ingress: str,
    src: bytes,
    dst: bytes,
    protocol: str | None = None,
    port: int | None = None,
) -> Route:
    """That of the lane which carries the traffic of exactly this match."""
    raw = view.peek(ingress, _key(src, dst, protocol, port))
    return min(_decode(raw), key=lambda lane: lane.slot).hops if raw else ()


def narrowed_route(view: View, ingress: str, packet: Packet) -> Route:
    protocol = {TCP: "tcp", UDP: "udp"}.get(packet.ip_proto or 0)
    ends = view, ingress, packet.eth_src, packet.eth_dst
    if protocol is None:
        return ()
    return reserved_route(*ends, protocol, packet.dst_port) or reserved_route(*ends, protocol)


def install(tx: Transaction, flow: Level1Flow, idle_seconds: int) -> None:
    if flow.reserved:
        _widen(tx, flow, flow.bandwidth_bps)
        return
    for hop in flow.hops:
        idle = idle_seconds if hop is flow.hops[0] else 0
        for match in _matches(flow, hop):
            tx.install(hop.switch, Rule(LEARNED_PRIORITY, match, hop.out_port, idle_seconds=idle))


def uninstall(tx: Transaction, flow: Level1Flow) -> None:
    if flow.reserved:
        _widen(tx, flow, -flow.bandwidth_bps)
    else:
        _remove_rules(tx, flow, LEARNED_PRIORITY)


def _widen(tx: Transaction, flow: Level1Flow, bandwidth: int) -> None:
    ingress = flow.hops[0].switch
    key = _key(flow.src_mac, flow.dst_mac, flow.protocol, flow.port)
    raw = tx.get(ingress, key)
    lanes = _decode(raw) if raw else []
    old = next((lane for lane in lanes if lane.hops == flow.hops), None)
    lane = old or _new_lane(tx, flow, lanes)
    lanes = [other for other in lanes if other is not old]
    total = lane.bandwidth_bps + bandwidth
    if total:
        lanes.append(replace(lane, bandwidth_bps=total))
        tx.set_meter(ingress, lane.meter, total)
    else:
        _remove_rules(tx, flow, _priority(flow, lane))
        tx.remove_meter(ingress, lane.meter)
    if old is None:
        for hop in flow.hops:
            meter = lane.meter if hop is flow.hops[0] else None
            for match in _matches(flow, hop):
                tx.install(hop.switch, Rule(_priority(flow, lane), match, hop.out_port, meter))
    if lanes:
        tx.put(ingress, key, encode(lanes))
    else:
        tx.delete(ingress, key)


def _new_lane(tx: Transaction, flow: Level1Flow, lanes: list[Level1Lane]) -> Level1Lane:
    if len(lanes) >= LANES_PER_MATCH:
        raise Refusal(f"{flow.src} to {flow.dst} already has {LANES_PER_MATCH} different paths")
    slots = {lane.slot for lane in lanes}
    slot = next(slot for slot in count() if slot not in slots)
    return Level1Lane(slot, flow.hops, _free_meter(tx, flow.hops[0].switch), 0)


def _free_meter(tx: Transaction, switch: str) -> int:
    last = int(tx.get(switch, "last-meter") or b"0")
    for step in range(METERS):
        meter = (last + step) % METERS + 1
        if not tx.has_meter(switch, meter):
            tx.put(switch, "last-meter", b"%d" % meter)
            return meter
    raise Refusal(f"{switch} has no meter left")


def _remove_rules(tx: Transaction, flow: Level1Flow, priority: int) -> None:
    for hop in flow.hops:
        for match in _matches(flow, hop):
            tx.uninstall(hop.switch, priority, match)
