"""Message headers, constants, and the few fixed-layout messages."""

import struct
from collections.abc import Iterator
from enum import IntEnum

from ryu_bft.common.messages.codec import MalformedError

VERSION = 4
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


def message(kind: Type, body: bytes = b"", xid: int = 0) -> bytes:
    return HEADER.pack(VERSION, kind, HEADER.size + len(body), xid) + body


def xid_of(raw: bytes) -> int:
    return int.from_bytes(raw[4:8], "big")


def reply_to(request: bytes, kind: Type, body: bytes = b"") -> bytes:
    return message(kind, body, xid_of(request))


def with_xid(raw: bytes, xid: int) -> bytes:
    return raw[:4] + xid.to_bytes(4, "big") + raw[8:]


def features_reply(request: bytes, dpid: int, tables: int, capabilities: int = 0) -> bytes:
    body = struct.pack("!QIB3xI4x", dpid, 0, tables, capabilities)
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


def packet_in(port: int, packet: bytes, cookie: int) -> bytes:
    fixed = struct.pack("!IHBBQ", NO_BUFFER, len(packet), 0, 0, cookie)
    match = padded(struct.pack("!HHII", 1, 12, OXM_IN_PORT, port))
    return message(Type.PACKET_IN, fixed + match + bytes(2) + packet)


def parse_packet_in(raw: bytes) -> tuple[int, bytes]:
    """The ingress port and the packet."""
    match = match_at(raw, 24)
    for field in fields_of(match):
        if int.from_bytes(field[:4], "big") == OXM_IN_PORT:
            return int.from_bytes(field[4:], "big"), raw[24 + len(padded(match)) + 2 :]
    raise MalformedError("a packet-in without an ingress port")


def match_at(raw: bytes, offset: int) -> bytes:
    """The `ofp_match` that starts at `offset`, without its padding."""
    length = int.from_bytes(raw[offset + 2 : offset + 4], "big")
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
