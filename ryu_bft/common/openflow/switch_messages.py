"""What a guard asks of its switch beyond flow-mods: bundles and dumps."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type

DESCRIPTION, FLOWS, GROUPS, METER_STATS, METERS = 0, 1, 7, 9, 10
METER_FEATURES, TABLE_FEATURES, PORTS = 11, 12, 13
ANY_MATCH = struct.pack("!HH", 1, 4)
DEFAULT_MISS_LENGTH = 128
_NOT_PERMITTED, _BUFFER_OVERFLOW = struct.pack("!HH", 1, 5), struct.pack("!HH", 1, 13)

# OpenFlow 1.3 has bundles as an ONF extension.
_ONF, _BUNDLE_CONTROL, _BUNDLE_ADD = 0x4F4E4600, 2300, 2301
_OPEN_REQUEST, _COMMIT_REQUEST, _ATOMIC_AND_ORDERED = 0, 4, 3
_BUNDLE = struct.Struct("!IIIHH")
_METER_STATS = struct.Struct("!16xI36xQ")
_FLOW_STATS = struct.Struct("!HBx8xHHH6xQQ8x")


def atomically(flow_mods: Iterable[bytes], bundle: int) -> bytes:
    """The switch applies together all that it lets in, or none. The first opens the bundle."""
    add = _BUNDLE.pack(_ONF, _BUNDLE_ADD, bundle, 0, _ATOMIC_AND_ORDERED)
    commit = _BUNDLE.pack(_ONF, _BUNDLE_CONTROL, bundle, _COMMIT_REQUEST, _ATOMIC_AND_ORDERED)
    parts = [wire.message(Type.EXPERIMENTER, add + raw) for raw in flow_mods]
    return b"".join(parts) + wire.message(Type.EXPERIMENTER, commit, xid=bundle)


def empty_bundle(bundle: int) -> bytes:
    """Changes nothing, but is an error on a switch without bundles."""
    start = _BUNDLE.pack(_ONF, _BUNDLE_CONTROL, bundle, _OPEN_REQUEST, _ATOMIC_AND_ORDERED)
    return wire.message(Type.EXPERIMENTER, start, xid=bundle) + atomically((), bundle)


def greeting(version: int = wire.VERSION) -> bytes:
    return b"".join(
        wire.message(kind, version=version) for kind in (Type.HELLO, Type.FEATURES_REQUEST)
    )


def dpid_of(features_reply: bytes) -> int:
    return int.from_bytes(features_reply[8:16], "big")


def permission_error(request: bytes) -> bytes:
    return wire.reply_to(request, Type.ERROR, _NOT_PERMITTED + request[:64])


def overflow_error(reply: bytes) -> bytes:
    """In place of a dump's reply."""
    return wire.reply_to(reply, Type.ERROR, _BUFFER_OVERFLOW)


def set_config(miss_length: int, version: int = wire.VERSION) -> bytes:
    """On a management socket, events start once this has given a miss length."""
    return wire.message(Type.SET_CONFIG, wire.switch_config(miss_length), version=version)


def with_events_on(config: bytes) -> bytes:
    """A SET_CONFIG, with the default in place of a miss length of 0."""
    return config[:10] + set_config(DEFAULT_MISS_LENGTH)[10:] if config[10:] == bytes(2) else config


def inquiry() -> bytes:
    """What a guard that keeps agreed rules first asks of its switch."""
    return set_config(wire.WHOLE_PACKET) + dump_request(DESCRIPTION) + dump_request(PORTS)


def limits_request() -> bytes:
    """A request for table features that had a body would set them."""
    return dump_request(METER_FEATURES) + dump_request(TABLE_FEATURES)


def dump_request(kind: int, meter: int = wire.ANY) -> bytes:
    body = b""
    if kind == FLOWS:
        body = struct.pack("!B3xII20x", 0xFF, wire.ANY, wire.ANY) + wire.padded(ANY_MATCH)
    elif kind in (METERS, METER_STATS):
        body = struct.pack("!I4x", meter)
    return wire.message(Type.MULTIPART_REQUEST, struct.pack("!HH4x", kind, 0) + body)


def full_dump_request(version: int, xid: int) -> bytes:
    """For the ports, groups and rules. The reply to its barrier ends the dump."""
    if version == wire.V1_0:
        bodies = [struct.pack("!HHI36xBxH", FLOWS, 0, 2**22 - 1, 0xFF, 0xFFFF)]
    else:
        # OpenFlow 1.5 can ask for one group or port.
        every = {GROUPS: 0xFFFFFFFC, PORTS: wire.ANY} if version >= wire.VERSION else {GROUPS: 0}
        bodies = [
            dump_request(kind)[8:] + (struct.pack("!I4x", which) if version == wire.V1_5 else b"")
            for kind, which in every.items()
        ]
        bodies.append(dump_request(FLOWS)[8:])
    requests = [(Type.FEATURES_REQUEST, b""), *((Type.MULTIPART_REQUEST, each) for each in bodies)]
    requests.append((Type.BARRIER_REQUEST, b""))
    return b"".join(wire.message(kind, body, xid, version) for kind, body in requests)


def dump_reply(request: bytes, body: bytes, has_more: bool = False) -> bytes:
    head = struct.pack("!HH" if request[0] == wire.V1_0 else "!HH4x", dump_kind(request), has_more)
    return wire.reply_to(request, Type.MULTIPART_REPLY, head + body)


def dump_kind(reply: bytes) -> int:
    return int.from_bytes(reply[8:10], "big")


def has_more(reply: bytes) -> bool:
    return bool(int.from_bytes(reply[10:12], "big") & 1)


def dump_entries(reply: bytes) -> Iterator[bytes]:
    """The flows, groups, meters or tables in one reply; each starts with its length."""
    start = 12 if reply[0] == wire.V1_0 else 16
    while start < len(reply):
        length = int.from_bytes(reply[start : start + 2], "big")
        if length < 8 or start + length > len(reply):
            raise MalformedError("a dump entry that overruns its message")
        yield reply[start : start + length]
        start += length


def parse_meter_stats(reply: bytes) -> tuple[int, int] | None:
    """The first meter, and the packets that its first band has dropped."""
    return _METER_STATS.unpack_from(reply) if len(reply) >= _METER_STATS.size else None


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


def as_dumped(add: bytes) -> bytes:
    """The entry that a switch would dump for this flow-mod or meter-mod, if it was never used."""
    if add[1] == Type.METER_MOD:
        return (len(add) - 8).to_bytes(2, "big") + add[10:]
    cookie, table, priority = struct.unpack_from("!8xQ8xB5xH", add)
    return _FLOW_STATS.pack(len(add), table, priority, 0, 0, cookie, 0) + add[_FLOW_STATS.size :]
