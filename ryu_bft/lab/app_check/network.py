"""Three made-up switches in a ring, each with two hosts. They say enough to keep an app busy.

They keep no tables: every frame is a packet-in, and every list of rules is empty.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress

from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.features import describe_port, port_stats, port_status
from ryu_bft.common.openflow.switch_messages import dump_kind, dump_reply
from ryu_bft.common.openflow.wire import Type

SWITCHES = {"s1": 1, "s2": 2, "s3": 3}
HOSTS = range(1, 7)
_PORTS = (1, 2, 3, 4)
# Port 3 leads to port 4 of the next switch.
_CABLES = {(f"s{n}", 3): (f"s{n % 3 + 1}", 4) for n in SWITCHES.values()}
_CABLES |= {far: near for near, far in _CABLES.items()}
_DESCRIPTION, _AGGREGATE, _PORT_STATS, _GROUP_FEATURES, _METER_FEATURES = 0, 2, 4, 8, 11
_PORT_LIST = 13
_BLANK_BODIES = {_DESCRIPTION: 1056, _AGGREGATE: 24, _GROUP_FEATURES: 40, _METER_FEATURES: 16}
_BODIES_OF_1_5 = {_AGGREGATE: b"\0\0\0\4" + bytes(4), _METER_FEATURES: bytes(24)}
_BROADCAST = b"\xff" * 6

Said = tuple[str, bytes]


def reactions(switch: str, raw: bytes, second: int) -> Iterator[Said]:
    """What the switches say when the app sends this one a message."""
    version, kind = raw[0], wire.type_of(raw)
    if kind == Type.FEATURES_REQUEST:
        ports = _statistics(switch, _PORT_LIST, second, version) if version < wire.VERSION else b""
        yield switch, wire.features_reply(raw, SWITCHES[switch], 254, 0x4F, ports)
    elif kind in (Type.ECHO_REQUEST, Type.BARRIER_REQUEST, Type.ROLE_REQUEST):
        yield switch, raw[:1] + bytes([raw[1] + 1]) + raw[2:]
    elif kind == Type.GET_CONFIG_REQUEST:
        yield switch, wire.reply_to(raw, Type.GET_CONFIG_REPLY, wire.switch_config(128))
    elif kind == Type.MULTIPART_REQUEST:
        yield switch, dump_reply(raw, _statistics(switch, dump_kind(raw), second, version))
    elif kind == Type.PACKET_OUT:
        with suppress(MalformedError):
            yield from _over_cables(switch, raw)


def conversation(source: int, target: int, version: int = wire.VERSION) -> Iterator[Said]:
    """ARP there and back, then a ping, a TCP connection and a UDP datagram."""
    for a, b, operation in ((source, target, 1), (target, source, 2)):
        arp = struct.pack("!HHBBH", 1, 0x800, 6, 4, operation) + _mac(a) + _ip(a)
        arp += (bytes(6) if operation == 1 else _mac(b)) + _ip(b)
        yield _from_host(a, _BROADCAST if operation == 1 else _mac(b), 0x806, arp, version)
    payloads = {
        1: struct.pack("!BBHHH", 8, 0, 0xF7FD, 1, 1),
        6: struct.pack("!HHIIBBHHH", 40_000 + source, 80, 1, 0, 0x50, 0x02, 65535, 0, 0),
        17: struct.pack("!HHHH", 40_000 + source, 5001, 8, 0),
    }
    for protocol, payload in payloads.items():
        header = struct.pack("!BBHHHBBH", 0x45, 0, 20 + len(payload), 1, 0, 64, protocol, 0)
        packet = header + _ip(source) + _ip(target) + payload
        yield _from_host(source, _mac(target), 0x800, packet, version)


def port_change(switch: str, port: int, is_up: bool, version: int) -> Said:
    return switch, port_status(_port(switch, port, version, is_up), version)


def _mac(host: int) -> bytes:
    return bytes([2, 0, 0, 0, 0, host])


def _ip(host: int) -> bytes:
    return bytes([10, 0, 0, host])


def _from_host(host: int, to: bytes, kind: int, payload: bytes, version: int) -> Said:
    frame = (to + _mac(host) + kind.to_bytes(2, "big") + payload).ljust(60, b"\0")
    return f"s{(host + 1) // 2}", wire.packet_in(2 - host % 2, frame, 0, version)


def _port(switch: str, port: int, version: int, is_up: bool = True) -> bytes:
    address = bytes([2, 1, 0, 0, SWITCHES[switch], port])
    return describe_port(port, f"{switch}-eth{port}", address, is_up, version)


def _statistics(switch: str, kind: int, second: int, version: int) -> bytes:
    if kind == _PORT_LIST:
        return b"".join(_port(switch, port, version) for port in _PORTS)
    if kind == _PORT_STATS:
        counts = 10 * second, 1000 * second, second
        return b"".join(port_stats(port, *counts, version) for port in _PORTS)
    if version == wire.V1_5 and kind in _BODIES_OF_1_5:
        return _BODIES_OF_1_5[kind]
    return bytes(_BLANK_BODIES.get(kind, 0))


def _over_cables(switch: str, raw: bytes) -> Iterator[Said]:
    """Only what is sent to a port by its number: a flood would go round the ring for ever."""
    _, actions, frame = wire.split_packet_out(raw)
    for kind, body in wire.parts_of(actions):
        far = _CABLES.get((switch, wire.port_at(body, raw[0])))
        if kind == 0 and far and 0 < len(frame) < 60_000:
            yield far[0], wire.packet_in(far[1], frame, 0, raw[0])
