"""Message headers, constants, and the few fixed-layout messages.

Types and ports have their numbers of OpenFlow 1.3. Only hosted apps speak other versions.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum

from ryu_bft.common.messages.codec import MalformedError

V1_0, V1_2, VERSION, V1_4, V1_5 = 1, 3, 4, 5, 6
HEADER = struct.Struct("!BBHI")
MAX_MESSAGE_BYTES = 0xFFFF

PORT_MAX = 0xFFFFFF00
PORT_IN = 0xFFFFFFF8
PORT_TABLE = 0xFFFFFFF9
PORT_CONTROLLER = 0xFFFFFFFD
ANY = 0xFFFFFFFF
NO_BUFFER = 0xFFFFFFFF
WHOLE_PACKET = 0xFFFF

OXM_IN_PORT = 0x80000004


class Type(IntEnum):
    HELLO = 0
    ERROR = 1
    ECHO_REQUEST = 2
    ECHO_REPLY = 3
    EXPERIMENTER = 4
    FEATURES_REQUEST = 5
    FEATURES_REPLY = 6
    GET_CONFIG_REQUEST = 7
    GET_CONFIG_REPLY = 8
    SET_CONFIG = 9
    PACKET_IN = 10
    FLOW_REMOVED = 11
    PORT_STATUS = 12
    PACKET_OUT = 13
    FLOW_MOD = 14
    GROUP_MOD = 15
    PORT_MOD = 16
    TABLE_MOD = 17
    MULTIPART_REQUEST = 18
    MULTIPART_REPLY = 19
    BARRIER_REQUEST = 20
    BARRIER_REPLY = 21
    ROLE_REQUEST = 24
    SET_ASYNC = 28
    METER_MOD = 29


# OpenFlow 1.0 has no group-mod and no table-mod, so its later types are lower.
_FROM_1_0 = {15: 16, 16: 18, 17: 19, 18: 20, 19: 21, 20: 22, 21: 23}
_TO_1_0 = {later: first for first, later in _FROM_1_0.items()}


def message(kind: Type, body: bytes = b"", xid: int = 0, version: int = VERSION) -> bytes:
    number = _TO_1_0.get(kind, kind) if version == V1_0 else kind
    return HEADER.pack(version, number, HEADER.size + len(body), xid) + body


def type_of(raw: bytes) -> int:
    return _FROM_1_0.get(raw[1], raw[1]) if raw[0] == V1_0 else raw[1]


def xid_of(raw: bytes) -> int:
    return int.from_bytes(raw[4:8], "big")


def reply_to(request: bytes, kind: Type, body: bytes = b"") -> bytes:
    return message(kind, body, xid_of(request), request[0])


def with_xid(raw: bytes, xid: int) -> bytes:
    return raw[:4] + xid.to_bytes(4, "big") + raw[8:]


def features_reply(
    request: bytes, dpid: int, tables: int, capabilities: int = 0, ports: bytes = b""
) -> bytes:
    """It lists the ports until OpenFlow 1.2."""
    body = struct.pack("!QIB3xI4x", dpid, 0, tables, capabilities) + ports
    return reply_to(request, Type.FEATURES_REPLY, body)


def switch_config(miss_length: int) -> bytes:
    """The body of SET_CONFIG and of GET_CONFIG_REPLY."""
    return struct.pack("!HH", 0, miss_length)


def padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)


def take_message(buffer: bytearray) -> bytes | None:
    """Remove the first message from `buffer`, if all of it is there."""
    if len(buffer) < HEADER.size:
        return None
    length = buffer[2] << 8 | buffer[3]
    if length < HEADER.size:
        raise MalformedError(f"an OpenFlow message of length {length}")
    if len(buffer) < length:
        return None
    raw = bytes(buffer[:length])
    del buffer[:length]
    return raw


def output_action(port: int) -> bytes:
    return struct.pack("!HHIH6x", 0, 16, port, WHOLE_PACKET if port == PORT_CONTROLLER else 0)


def packet_out(port: int, packet: bytes, in_port: int = PORT_CONTROLLER) -> bytes:
    action = output_action(port)
    fixed = struct.pack("!IIH6x", NO_BUFFER, in_port, len(action))
    return message(Type.PACKET_OUT, fixed + action + packet)


def parse_packet_out(raw: bytes) -> tuple[int, bytes]:
    """The port and the packet. Only for what `packet_out` made."""
    return int.from_bytes(raw[28:32], "big"), raw[40:]


def split_packet_out(raw: bytes) -> tuple[int, bytes, bytes]:
    """The ingress port, the actions and the packet, of any packet-out."""
    if raw[0] == V1_0:
        port, start, size = _long_port(raw[12:14]), 16, raw[14:16]
    elif raw[0] == V1_5:
        match = match_at(raw, 16)
        port, start, size = _in_port(match) or ANY, 16 + len(padded(match)), raw[12:14]
    else:
        port, start, size = int.from_bytes(raw[12:16], "big"), 24, raw[16:18]
    end = start + int.from_bytes(size, "big")
    return port, raw[start:end], raw[end:]


def parts_of(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and the body of each action or instruction."""
    while data:
        size = int.from_bytes(data[2:4], "big")
        if size < 8:
            raise MalformedError("an action that is too short")
        yield int.from_bytes(data[:2], "big"), data[4:size]
        data = data[size:]


def port_at(data: bytes, version: int) -> int:
    return _long_port(data[:2]) if version == V1_0 else int.from_bytes(data[:4], "big")


def _long_port(short: bytes) -> int:
    port = int.from_bytes(short, "big")
    return port | PORT_MAX if port >= PORT_MAX & 0xFFFF else port


def packet_in(port: int, packet: bytes, cookie: int, version: int = VERSION) -> bytes:
    if version == V1_0:
        fixed = struct.pack("!IHH2x", NO_BUFFER, len(packet), port)
        return message(Type.PACKET_IN, fixed + packet, version=version)
    fixed = struct.pack("!IHBBQ", NO_BUFFER, len(packet), 0, 0, cookie)
    if version == V1_2:
        fixed = fixed[:8]
    match = padded(struct.pack("!HHII", 1, 12, OXM_IN_PORT, port))
    return message(Type.PACKET_IN, fixed + match + bytes(2) + packet, version=version)


def parse_packet_in(raw: bytes) -> tuple[int, bytes]:
    """The ingress port and the packet."""
    if raw[0] == V1_0:
        return _long_port(raw[14:16]), raw[18:]
    start = 16 if raw[0] == V1_2 else 24
    match = match_at(raw, start)
    if (port := _in_port(match)) is None:
        raise MalformedError("a packet-in without an ingress port")
    return port, raw[start + len(padded(match)) + 2 :]


def _in_port(match: bytes) -> int | None:
    for field in fields_of(match):
        if int.from_bytes(field[:4], "big") == OXM_IN_PORT:
            return int.from_bytes(field[4:], "big")
    return None


def match_at(raw: bytes, offset: int) -> bytes:
    """The `ofp_match` that starts at `offset`, without its padding."""
    length = raw[offset + 2] << 8 | raw[offset + 3] if len(raw) >= offset + 4 else 0
    if length < 4 or offset + length > len(raw):
        raise MalformedError("a match that overruns its message")
    return raw[offset : offset + length]


def fields_of(match: bytes) -> Iterator[bytes]:
    """Each OXM field, header included."""
    start = 4
    while start + 4 <= len(match):
        end = start + 4 + match[start + 3]
        yield match[start:end]
        start = end
