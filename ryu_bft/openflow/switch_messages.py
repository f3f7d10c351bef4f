"""What a guard asks of its switch beyond flow-mods: bundles and dumps."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ryu_bft.messages.codec import MalformedError
from ryu_bft.openflow import wire
from ryu_bft.openflow.wire import Type

FLOWS, GROUPS, METERS, PORTS = 1, 7, 10, 13

# OpenFlow 1.3 has bundles as an ONF extension.
_ONF, _BUNDLE_CONTROL, _BUNDLE_ADD = 0x4F4E4600, 2300, 2301
_COMMIT_REQUEST, _ATOMIC_AND_ORDERED = 4, 3
_BUNDLE = struct.Struct("!IIIHH")
_FLOW_STATS = struct.Struct("!HBx8xHHH6xQQ8x")
_PORT = struct.Struct("!I28xII24x")


def atomically(flow_mods: Iterable[bytes], bundle: int) -> bytes:
    """The switch applies all of them or none. The first to be added opens the bundle."""
    add = _BUNDLE.pack(_ONF, _BUNDLE_ADD, bundle, 0, _ATOMIC_AND_ORDERED)
    commit = _BUNDLE.pack(_ONF, _BUNDLE_CONTROL, bundle, _COMMIT_REQUEST, _ATOMIC_AND_ORDERED)
    parts = [wire.message(Type.EXPERIMENTER, add + raw) for raw in flow_mods]
    return b"".join(parts) + wire.message(Type.EXPERIMENTER, commit, xid=bundle)


def greeting() -> bytes:
    """On a management socket, events start once SET_CONFIG has given a miss length."""
    return (
        wire.message(Type.HELLO)
        + wire.message(Type.FEATURES_REQUEST)
        + wire.message(Type.SET_CONFIG, struct.pack("!HH", 0, wire.WHOLE_PACKET))
        + dump_request(PORTS)
    )


def dump_request(kind: int) -> bytes:
    body = b""
    if kind == FLOWS:
        everything = wire.padded(struct.pack("!HH", 1, 4))
        body = struct.pack("!B3xII20x", 0xFF, wire.ANY, wire.ANY) + everything
    elif kind == METERS:
        body = struct.pack("!I4x", wire.ANY)
    return wire.message(Type.MULTIPART_REQUEST, struct.pack("!HH4x", kind, 0) + body)


def dump_kind(reply: bytes) -> int:
    return int.from_bytes(reply[8:10], "big")


def is_port_dump(raw: bytes) -> bool:
    return raw[1] == Type.MULTIPART_REPLY and dump_kind(raw) == PORTS


def dump_entries(reply: bytes) -> Iterator[bytes]:
    """The flows, groups or meters in one reply; each starts with its length."""
    start = 16
    while start < len(reply):
        length = int.from_bytes(reply[start : start + 2], "big")
        if length < 8 or start + length > len(reply):
            raise MalformedError("a dump entry that overruns its message")
        yield reply[start : start + length]
        start += length


@dataclass(slots=True)
class DumpedRule:
    table: int
    priority: int
    match: bytes
    instructions: bytes
    cookie: int
    expires: bool
    packets: int


def parse_rule(entry: bytes) -> DumpedRule:
    match = wire.match_at(entry, _FLOW_STATS.size)
    _, table, priority, idle, hard, cookie, packets = _FLOW_STATS.unpack_from(entry)
    instructions = entry[_FLOW_STATS.size + len(match) + -len(match) % 8 :]
    return DumpedRule(table, priority, match, instructions, cookie, bool(idle or hard), packets)


def parse_ports(raw: bytes) -> Iterator[tuple[int, bool]]:
    """Each port of a port dump or a port status, and whether it is up."""
    is_deleted = raw[1] == Type.PORT_STATUS and raw[8:9] == b"\x01"
    for start in range(16, len(raw) - _PORT.size + 1, _PORT.size):
        port, config, state = _PORT.unpack_from(raw, start)
        if port < wire.PORT_MAX:
            yield port, not (is_deleted or config & 1 or state & 1)
