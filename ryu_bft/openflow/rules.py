"""Rules and meters as applications describe them, encoded as flow-mods and meter-mods.

The bytes are replicated state and are compared between replicas, so they must not depend on a
library's version. They are also many times cheaper to make than Ryu's objects.
"""

import struct
from typing import Any

from msgspec import Struct

from ryu_bft.openflow import wire
from ryu_bft.openflow.wire import Type

CONTROLLER = wire.PORT_CONTROLLER
# From here up, priorities belong to the guard's bootstrap rules.
RESERVED_PRIORITY = 0xF000
PORTS = range(1, 0xFF00)

TCP, UDP, ICMPV6 = 6, 17, 58
IPV4, ARP, IPV6 = 0x0800, 0x0806, 0x86DD

FLOW_ADD, FLOW_DELETE, FLOW_DELETE_STRICT = 0, 3, 4
METER_ADD, METER_MODIFY, METER_DELETE = 0, 1, 2

_FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")
_GROUP_BIT = b"\x01\0\0\0\0\0"
_ETH_DST, _ETH_SRC = 3, 4
_PORT_FIELDS = {TCP: (13, 14), UDP: (15, 16)}
_ADDRESS_FIELDS = {_ETH_DST: "eth_dst", _ETH_SRC: "eth_src", 11: "ipv4_src", 12: "ipv4_dst"}
_NUMBER_FIELDS = {0: "in_port", 5: "eth_type", 10: "ip_proto", 29: "icmpv6_type"}
_NUMBER_FIELDS |= {13: "src_port", 14: "dst_port", 15: "src_port", 16: "dst_port"}
_MATCH_OFFSET = wire.HEADER.size + _FLOW_MOD.size
_METER_INSTRUCTION = struct.pack("!HH", 6, 8)


def _field(number: int, value: bytes, mask: bytes = b"") -> bytes:
    return bytes((0x80, 0, number << 1 | bool(mask), len(value) + len(mask))) + value + mask


class Match(Struct, frozen=True, kw_only=True):
    """Fields left out match anything. Addresses are bytes, as in a packet."""

    in_port: int | None = None
    eth_dst: bytes | None = None
    eth_src: bytes | None = None
    unicast: bool = False
    untagged: bool = False
    eth_type: int | None = None
    ip_proto: int | None = None
    ipv4_src: bytes | None = None
    ipv4_dst: bytes | None = None
    src_port: int | None = None
    dst_port: int | None = None
    icmpv6_type: int | None = None

    def encode(self) -> bytes:
        self._check()
        fields = b""
        if self.in_port is not None:
            fields += _field(0, self.in_port.to_bytes(4, "big"))
        if self.eth_dst is not None:
            fields += _field(_ETH_DST, self.eth_dst)
        elif self.unicast:
            fields += _field(_ETH_DST, bytes(6), _GROUP_BIT)
        if self.eth_src is not None:
            fields += _field(_ETH_SRC, self.eth_src)
        if self.eth_type is not None:
            fields += _field(5, self.eth_type.to_bytes(2, "big"))
        if self.untagged:
            fields += _field(6, bytes(2))
        if self.ip_proto is not None:
            fields += _field(10, bytes((self.ip_proto,)))
        if self.ipv4_src is not None:
            fields += _field(11, self.ipv4_src)
        if self.ipv4_dst is not None:
            fields += _field(12, self.ipv4_dst)
        if self.ip_proto in _PORT_FIELDS:
            ports = self.src_port, self.dst_port
            for number, port in zip(_PORT_FIELDS[self.ip_proto], ports, strict=True):
                if port is not None:
                    fields += _field(number, port.to_bytes(2, "big"))
        if self.icmpv6_type is not None:
            fields += _field(29, bytes((self.icmpv6_type,)))
        return struct.pack("!HH", 1, 4 + len(fields)) + fields

    @staticmethod
    def decode(encoded: bytes) -> "Match":
        """Only for what `encode` made."""
        values: dict[str, Any] = {}
        for field in wire.fields_of(encoded):
            number, is_masked, value = field[2] >> 1, field[2] & 1, field[4:]
            if is_masked:
                values["unicast"] = True
            elif number in _ADDRESS_FIELDS:
                values[_ADDRESS_FIELDS[number]] = value
            elif number in _NUMBER_FIELDS:
                values[_NUMBER_FIELDS[number]] = int.from_bytes(value, "big")
            else:
                values["untagged"] = True
        return Match(**values)

    def _check(self) -> None:
        """A rule that the switch rejects would block every later update, so it stops here."""
        sizes = (self.eth_dst, 6), (self.eth_src, 6), (self.ipv4_src, 4), (self.ipv4_dst, 4)
        if any(address is not None and len(address) != size for address, size in sizes):
            raise ValueError("a MAC address has 6 bytes, and an IPv4 address 4")
        if self.in_port is not None:
            check_port(self.in_port)
        if self.ip_proto is not None and self.eth_type not in (IPV4, IPV6):
            raise ValueError("ip_proto needs eth_type IPV4 or IPV6")
        if (self.ipv4_src or self.ipv4_dst) and self.eth_type != IPV4:
            raise ValueError("ipv4_src and ipv4_dst need eth_type IPV4")
        if (self.src_port, self.dst_port) != (None, None) and self.ip_proto not in _PORT_FIELDS:
            raise ValueError("src_port and dst_port need ip_proto TCP or UDP")
        if self.icmpv6_type is not None and (self.eth_type, self.ip_proto) != (IPV6, ICMPV6):
            raise ValueError("icmpv6_type needs eth_type IPV6 and ip_proto ICMPV6")


def check_port(port: int) -> None:
    if not (isinstance(port, int) and port in PORTS):
        raise ValueError(f"{port!r} is not an Open vSwitch port number")


class Rule(Struct, frozen=True):
    """Without an `output` it drops. With `idle_seconds`, the guard reports it once unused."""

    priority: int
    match: Match
    output: int | None = None
    meter: int | None = None
    idle_seconds: int = 0

    def add(self) -> bytes:
        if not 0 <= self.priority < RESERVED_PRIORITY:
            raise ValueError(f"a priority must be from 0 to {RESERVED_PRIORITY - 1}")
        instructions = b""
        if self.meter is not None:
            instructions += _METER_INSTRUCTION + self.meter.to_bytes(4, "big")
        if self.output is not None:
            if self.output != CONTROLLER:
                check_port(self.output)
            instructions += struct.pack("!HH4x", 4, 24) + wire.output_action(self.output)
        # The switch must never expire a rule by itself, so the time goes in the cookie.
        match = self.match.encode()
        return flow_mod(FLOW_ADD, self.priority, match, instructions, cookie=self.idle_seconds)

    @staticmethod
    def decode(raw: bytes) -> "Rule":
        """Only for what `add` made."""
        cookie, _, _, _, _, _, priority, *_ = _FLOW_MOD.unpack_from(raw, wire.HEADER.size)
        match = wire.match_at(raw, _MATCH_OFFSET)
        has_action = len(raw) - _MATCH_OFFSET - len(wire.padded(match)) > 8
        output = int.from_bytes(raw[-12:-8], "big") if has_action else None
        return Rule(priority, Match.decode(match), output, meter_of(raw), cookie)


def meter_of(raw: bytes) -> int | None:
    """The meter that a message uses, if it is a flow-mod."""
    if raw[1] != Type.FLOW_MOD:
        return None
    start = _MATCH_OFFSET + ((raw[_MATCH_OFFSET + 2] << 8 | raw[_MATCH_OFFSET + 3]) + 7 & ~7)
    if raw.startswith(_METER_INSTRUCTION, start):
        return int.from_bytes(raw[start + 4 : start + 8], "big")
    return None


def flow_mod(
    command: int,
    priority: int,
    match: bytes,
    instructions: bytes = b"",
    cookie: int = 0,
    table: int = 0,
) -> bytes:
    fixed = _FLOW_MOD.pack(
        cookie, 0, table, command, 0, 0, priority, wire.NO_BUFFER, wire.ANY, wire.ANY, 0
    )
    return wire.message(Type.FLOW_MOD, fixed + wire.padded(match) + instructions)


def meter_add(meter: int, bits_per_second: int) -> bytes:
    """Drops what exceeds the rate, allowing bursts of a tenth of a second or a few packets."""
    kbps = min(-(-bits_per_second // 1000), 0xFFFFFFFF)
    in_kbps_with_burst = 0b101
    band = struct.pack("!HHII4x", 1, 16, kbps, max(kbps // 10, 64))
    return wire.message(
        Type.METER_MOD, struct.pack("!HHI", METER_ADD, in_kbps_with_burst, meter) + band
    )


def meter_delete(meter: int) -> bytes:
    return wire.message(Type.METER_MOD, struct.pack("!HHI", METER_DELETE, 0, meter))
