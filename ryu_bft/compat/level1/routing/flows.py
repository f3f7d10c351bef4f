"""The table of flows: placing them, removing them, and moving them when the network changes."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from zlib import crc32

import msgspec
from msgspec.structs import replace

from ryu_bft.compat.level1.routing import lanes
from ryu_bft.compat.level1.routing.fabric import Level1Fabric
from ryu_bft.compat.level1.routing.hosts import Level1Hosts
from ryu_bft.compat.level1.routing.records import Level1Flow, Route, encode
from ryu_bft.state.transaction import Refusal, Transaction, View

# Spread over many partitions, so that OBFT seldom finds two unrelated flows in conflict.
_BUCKETS = tuple(f"#flows/{number}" for number in range(64))
STRANDED = "#stranded"
# Marked while more flows are stranded than one partition can list.
OVERFLOW = "#stranded/overflow"

decode_flow = msgspec.msgpack.Decoder(Level1Flow).decode


def _bucket(flow_id: str) -> str:
    return _BUCKETS[crc32(flow_id.encode()) % len(_BUCKETS)]


def encoded_flows(view: View) -> Iterator[bytes]:
    for bucket in _BUCKETS:
        for _, raw in view.peek_all(bucket):
            yield raw


def is_shadowed(view: View, flow_id: str) -> bool:
    """Whether a reservation with the same match, on another path, takes this one's packets."""
    raw = view.peek(_bucket(flow_id), flow_id)
    flow = decode_flow(raw) if raw else None
    if not (flow and flow.reserved and flow.hops):
        return False
    match = flow.src_mac, flow.dst_mac, flow.protocol, flow.port
    return lanes.reserved_route(view, flow.hops[0].switch, *match) != flow.hops


def _in_words(bps: int) -> str:
    rounded = float(f"{bps:.6g}")
    power = sum(rounded >= 1000**each for each in range(1, 6))
    return f"{rounded / 1000**power:g} {' kMGTP'[power].strip()}bit/s"


def _out_of_order(old: Route, new: Route) -> tuple[str, int] | None:
    """A link that could close a loop while some switches have `old` and others `new`.

    Rules match the ingress port, so a packet changes routes only on a link that both share.
    If they pass the shared links in the same order, it can only ever move forward.
    """
    position = {(hop.switch, hop.out_port): index for index, hop in enumerate(old[:-1])}
    shared = [link for hop in new[:-1] if (link := (hop.switch, hop.out_port)) in position]
    return next((b for a, b in pairwise(shared) if position[b] < position[a]), None)


class Level1Flows:
    def __init__(self, fabric: Level1Fabric, hosts: Level1Hosts, idle_seconds: int) -> None:
        self._fabric = fabric
        self._hosts = hosts
        self._idle_seconds = idle_seconds

    def get(self, tx: Transaction, flow_id: str) -> Level1Flow | None:
        raw = tx.get(_bucket(flow_id), flow_id)
        return decode_flow(raw) if raw else None

    def claim_all(self, tx: Transaction) -> list[Level1Flow]:
        return [decode_flow(raw) for bucket in _BUCKETS for _, raw in tx.get_all(bucket)]

    def route(self, tx: Transaction, flow: Level1Flow) -> Level1Flow:
        """The flow on the cheapest path with room for it, or with the reason why there is none."""
        # Whatever the answer, it rests on where the hosts are, and a move claims every bucket.
        tx.claim(_bucket(flow.id))
        ends = []
        for name, mac in ((flow.src, flow.src_mac), (flow.dst, flow.dst_mac)):
            host = self._hosts.by_mac(tx, mac)
            if host:
                tx.claim(host.switch)
            if host is None or host.port not in self._fabric.ports_up(tx, host.switch):
                return replace(flow, hops=(), reason=f"{name} is not connected")
            ends.append(host)
        src, dst = ends
        if (src.switch, src.port) == (dst.switch, dst.port):
            return replace(flow, hops=(), reason=f"{flow.src} and {flow.dst} share one port")
        avoiding: list[tuple[str, int]] = []
        while hops := self._fabric.cheapest(tx, src, dst, flow.bandwidth_bps, avoiding):
            if (link := _out_of_order(flow.hops, hops)) is None:
                return replace(flow, hops=hops, reason=None)
            avoiding.append(link)
        reason = f"no path from {flow.src} to {flow.dst}"
        if self._fabric.cheapest(tx, src, dst, 0):
            reason += f" has {_in_words(flow.bandwidth_bps)} free"
        else:
            reason += f": {src.switch} and {dst.switch} are not connected"
        return replace(flow, hops=(), reason=reason)

    def add(self, tx: Transaction, flow: Level1Flow) -> bytes:
        """Returns the flow as it is stored."""
        if flow.hops:
            self._fabric.book(tx, flow.hops, flow.bandwidth_bps)
            lanes.install(tx, flow, self._idle_seconds)
            self._hosts.count_flow(tx, flow, 1)
        else:
            _list_as_stranded(tx, flow)
        raw = encode(flow)
        tx.put(_bucket(flow.id), flow.id, raw)
        return raw

    def remove(self, tx: Transaction, flow: Level1Flow) -> None:
        if flow.hops:
            self._fabric.book(tx, flow.hops, -flow.bandwidth_bps)
            lanes.uninstall(tx, flow)
            self._hosts.count_flow(tx, flow, -1)
        else:
            tx.delete(STRANDED, flow.id)
        tx.delete(_bucket(flow.id), flow.id)

    def reroute(self, tx: Transaction, is_affected: Callable[[Level1Flow], bool]) -> None:
        """Reservations choose first. One that fits nowhere is kept, stranded, with the reason."""
        affected = [flow for flow in self.claim_all(tx) if flow.hops and is_affected(flow)]
        for flow in affected:
            self.remove(tx, flow)
        for flow in sorted(affected, key=lambda flow: (not flow.reserved, flow.id)):
            self._put_back(tx, self.route(tx, flow))

    def retry_stranded(self, tx: Transaction) -> None:
        """Peeking is enough: whatever strands a flow claims all flows, the caller's included."""
        flow_ids = [flow_id for flow_id, _ in tx.peek_all(STRANDED)]
        if has_overflowed := tx.peek(OVERFLOW, "") is not None:
            tx.delete(OVERFLOW, "")
            flow_ids = sorted(flow.id for flow in self.claim_all(tx) if not flow.hops)
        for flow_id in flow_ids:
            flow = self.get(tx, flow_id)
            assert flow is not None
            if (routed := self.route(tx, flow)) != flow or has_overflowed:
                self.remove(tx, flow)
                self._put_back(tx, routed)

    def claim_stranded(self, tx: Transaction) -> None:
        tx.claim(STRANDED)

    def _put_back(self, tx: Transaction, flow: Level1Flow) -> None:
        """One full switch must not undo the request, which may be the report of a failure."""
        if flow.hops:
            try:
                with tx.attempt():
                    self.add(tx, flow)
                return
            except Refusal as refusal:
                flow = replace(flow, hops=(), reason=str(refusal))
        if flow.reserved:
            self.add(tx, flow)


def _list_as_stranded(tx: Transaction, flow: Level1Flow) -> None:
    try:
        tx.put(STRANDED, flow.id, b"")
    except Refusal:
        tx.put(OVERFLOW, "", b"")
