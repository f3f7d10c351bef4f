"""Where flows are stored, and the indexes that find those which a change touches.

Each switch lists the flows that cross it, and one partition lists the stranded ones. A key of
either kind describes its flow, so `View.keys_with` selects by port, host, match or cause.
"""

from collections.abc import Callable, Iterator
from typing import Literal
from zlib import crc32

import msgspec

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import FlowRecord
from ryu_bft.routing.flows.lanes import FlowMatch, traffic_of
from ryu_bft.state.transaction import Transaction, View

# Spread over many partitions, so that OBFT seldom finds two unrelated flows in conflict.
BUCKETS = tuple(f"#flows/{number}" for number in range(64))
STRANDED = "#stranded"

# What a stranded reservation waits for.
Cause = Literal["<room>", "<path>", "<host>"]
_CAUSES: tuple[Cause, ...] = ("<room>", "<path>", "<host>")
CROSSING, LEARNED = "via[", "]l="

decode_flow = msgspec.msgpack.Decoder(FlowRecord).decode


def bucket(flow_id: str) -> str:
    return BUCKETS[crc32(flow_id.encode()) % len(BUCKETS)]


def learned_id(src: bytes, dst: bytes, tag: int | None) -> str:
    return f"auto-{src.hex()}-{dst.hex()}" + ("" if tag is None else f"-{tag}")


def get(tx: Transaction, flow_id: str) -> FlowRecord | None:
    tx.claim(bucket(flow_id))
    return peek(tx, flow_id)


def peek(view: View, flow_id: str) -> FlowRecord | None:
    raw = view.peek(bucket(flow_id), flow_id)
    return decode_flow(raw) if raw else None


def save(tx: Transaction, flow: FlowRecord) -> None:
    tx.note_flow(flow.id)
    tx.put(bucket(flow.id), flow.id, encode(flow))


def encoded(view: View, is_wanted: Callable[[str], bool]) -> Iterator[bytes]:
    for name in BUCKETS:
        yield from (raw for flow_id, raw in view.peek_all(name) if is_wanted(flow_id))


def claim_all(tx: Transaction) -> list[FlowRecord]:
    return [decode_flow(raw) for name in BUCKETS for _, raw in tx.get_all(name)]


# Fragments of keys


def through(port: int) -> str:
    return f"[{port}]"


def learned_out_of(port: int) -> str:
    return f"[{port}]l="


def of_host(mac: bytes) -> str:
    return f"={mac.hex()}"


def carrying(traffic: FlowMatch) -> str:
    """Reservations of that match; for fragments, those of all that pair and protocol."""
    start = f"]r={traffic.src.hex()}={traffic.dst.hex()}/{traffic.protocol or ''}/"
    return start if traffic.port == 0 else f"{start}{traffic.port or ''} "


def listed(view: View, partition: str, fragment: str) -> list[str]:
    """A subclass may keep keys of its own at a switch."""
    keys = view.keys_with(partition, fragment)
    return keys if partition == STRANDED else [key for key in keys if key.startswith(CROSSING)]


def flow_at(tx: Transaction, key: str) -> FlowRecord | None:
    return get(tx, key.partition(" ")[2])


# Keeping the indexes


def list_crossings(tx: Transaction, flow: FlowRecord) -> None:
    for switch, key in _crossings(flow):
        tx.put(switch, key, b"")


def unlist(tx: Transaction, flow: FlowRecord) -> None:
    for switch, key in _crossings(flow):
        tx.delete(switch, key)
    for cause in () if flow.hops else _CAUSES:
        tx.delete(STRANDED, _stranded_key(flow, cause))


def list_stranded(tx: Transaction, flow: FlowRecord, cause: Cause) -> None:
    tx.put(STRANDED, _stranded_key(flow, cause), b"")


def _crossings(flow: FlowRecord) -> list[tuple[str, str]]:
    if flow.reserved:
        tail = carrying(traffic_of(flow)) + flow.id
    else:
        tail = f"]l={flow.src_mac.hex()}={flow.dst_mac.hex()} {flow.id}"
    return [(hop.switch, f"{CROSSING}{hop.in_port}][{hop.out_port}{tail}") for hop in flow.hops]


def _stranded_key(flow: FlowRecord, cause: Cause) -> str:
    return f"{cause}={flow.src_mac.hex()}={flow.dst_mac.hex()} {flow.id}"
