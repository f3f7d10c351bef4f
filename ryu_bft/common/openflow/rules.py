"""Rules and meters as applications describe them, encoded as flow-mods and meter-mods.

The bytes are replicated state and are compared between replicas, so they must not depend on a
library's version. They are also many times cheaper to make than Ryu's objects.
"""

import struct
from typing import Any

from msgspec import Struct

from ryu_bft.common import levels
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type

CONTROLLER = wire.PORT_CONTROLLER
# From here up, priorities belong to the guard's bootstrap rules.
RESERVED_PRIORITY = 0xF000
PORTS = range(1, 0xFF00)

TCP, UDP, ICMPV6 = 6, 17, 58
# What a switch sees as the protocol of each IPv6 fragment but the first.
IPV6_FRAGMENT = 44
IPV4, ARP, IPV6 = 0x0800, 0x0806, 0x86DD

# Only the router uses the tables after 0, for what it floods.
TABLES = range(3)

# Looking it up in the enumeration takes as long as the rest of some functions here.
FLOW_MOD = Type.FLOW_MOD
FLOW_ADD, FLOW_DELETE, FLOW_DELETE_STRICT = 0, 3, 4
METER_ADD, METER_MODIFY, METER_DELETE = 0, 1, 2

_FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")
GROUP_BIT = b"\x01\0\0\0\0\0"
_ETH_DST, _ETH_SRC, _VLAN = 3, 4, 6
_TAGGED = 0x1000
_PORT_FIELDS = {TCP: (13, 14), UDP: (15, 16)}
_ADDRESS_FIELDS = {_ETH_DST: "eth_dst", _ETH_SRC: "eth_src", 11: "ipv4_src", 12: "ipv4_dst"}
_ADDRESS_FIELDS |= {22: "arp_sender", 26: "ipv6_src", 31: "nd_target"}
_NUMBER_FIELDS = {0: "in_port", 5: "eth_type", 10: "ip_proto", 21: "arp_op", 29: "icmpv6_type"}
_NUMBER_FIELDS |= {13: "src_port", 14: "dst_port", 15: "src_port", 16: "dst_port"}
_MATCH_OFFSET = wire.HEADER.size + _FLOW_MOD.size
_GOTO, _APPLY_ACTIONS, _METER = 1, 4, 6
_METER_INSTRUCTION = struct.pack("!HH", _METER, 8)
# The largest datagram arrives all at once, as fragments or as one offloaded frame.
_LEAST_BURST_KBIT = 640


def field(number: int, value: bytes, mask: bytes = b"") -> bytes:
    return bytes((0x80, 0, number << 1 | bool(mask), len(value) + len(mask))) + value + mask


def matching(fields: bytes) -> bytes:
    return struct.pack("!HH", 1, 4 + len(fields)) + fields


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
    eth_dst_mask: bytes = b""
    tagged: bool = False
    vlan: int | None = None
    arp_op: int | None = None
    arp_sender: bytes | None = None
    ipv6_src: bytes | None = None
    nd_target: bytes | None = None

    def encode(self) -> bytes:
        self._check()
        fields = b""
        if self.in_port is not None:
            fields += field(0, self.in_port.to_bytes(4, "big"))
        if self.eth_dst is not None:
            fields += field(_ETH_DST, self.eth_dst, self.eth_dst_mask)
        elif self.unicast:
            fields += field(_ETH_DST, bytes(6), GROUP_BIT)
        if self.eth_src is not None:
            fields += field(_ETH_SRC, self.eth_src)
        if self.eth_type is not None:
            fields += field(5, self.eth_type.to_bytes(2, "big"))
        if self.untagged:
            fields += field(_VLAN, bytes(2))
        elif self.vlan is not None:
            fields += field(_VLAN, (_TAGGED | self.vlan).to_bytes(2, "big"))
        elif self.tagged:
            fields += field(_VLAN, *[_TAGGED.to_bytes(2, "big")] * 2)
        if self.ip_proto is not None:
            fields += field(10, bytes((self.ip_proto,)))
        if self.ipv4_src is not None:
            fields += field(11, self.ipv4_src)
        if self.ipv4_dst is not None:
            fields += field(12, self.ipv4_dst)
        if self.ip_proto in _PORT_FIELDS:
            ports = self.src_port, self.dst_port
            for number, port in zip(_PORT_FIELDS[self.ip_proto], ports, strict=True):
                if port is not None:
                    fields += field(number, port.to_bytes(2, "big"))
        if self.arp_op is not None:
            fields += field(21, self.arp_op.to_bytes(2, "big"))
        if self.arp_sender is not None:
            fields += field(22, self.arp_sender)
        if self.ipv6_src is not None:
            fields += field(26, self.ipv6_src)
        if self.icmpv6_type is not None:
            fields += field(29, bytes((self.icmpv6_type,)))
        if self.nd_target is not None:
            fields += field(31, self.nd_target)
        return matching(fields)

    @staticmethod
    def decode(encoded: bytes) -> "Match":
        """Only for what `encode` made."""
        values: dict[str, Any] = {}
        for oxm in wire.fields_of(encoded):
            number, is_masked, value = oxm[2] >> 1, oxm[2] & 1, oxm[4:]
            if number == _VLAN:
                tag = int.from_bytes(value, "big")
                name = "tagged" if is_masked else "vlan" if tag else "untagged"
                values[name] = tag - _TAGGED if name == "vlan" else True
            elif is_masked and value == bytes(6) + GROUP_BIT:
                values["unicast"] = True
            elif is_masked:
                values["eth_dst"], values["eth_dst_mask"] = value[:6], value[6:]
            elif number in _ADDRESS_FIELDS:
                values[_ADDRESS_FIELDS[number]] = value
            else:
                values[_NUMBER_FIELDS[number]] = int.from_bytes(value, "big")
        return Match(**values)

    def _check(self) -> None:
        """A rule that the switch rejects would block every later update, so it stops here."""
        sizes = (self.eth_dst, 6), (self.eth_src, 6), (self.ipv4_src, 4), (self.ipv4_dst, 4)
        if any(address is not None and len(address) != size for address, size in sizes):
            raise ValueError("a MAC address has 6 bytes, and an IPv4 address 4")
        if self.in_port is not None and self.in_port != CONTROLLER:
            check_port(self.in_port)
        if self.ip_proto is not None and self.eth_type not in (IPV4, IPV6):
            raise ValueError("ip_proto needs eth_type IPV4 or IPV6")
        if (self.ipv4_src or self.ipv4_dst) and self.eth_type != IPV4:
            raise ValueError("ipv4_src and ipv4_dst need eth_type IPV4")
        if (self.src_port, self.dst_port) != (None, None) and self.ip_proto not in _PORT_FIELDS:
            raise ValueError("src_port and dst_port need ip_proto TCP or UDP")
        if self.icmpv6_type is not None and (self.eth_type, self.ip_proto) != (IPV6, ICMPV6):
            raise ValueError("icmpv6_type needs eth_type IPV6 and ip_proto ICMPV6")
        if self.vlan is not None and not 0 <= self.vlan < _TAGGED:
            raise ValueError("a vlan is from 0 to 4095")
        addresses = self.arp_op, self.arp_sender, self.ipv6_src, self.nd_target
        if self.eth_dst_mask or addresses != (None, None, None, None):
            self._check_rarities()

    def _check_rarities(self) -> None:
        sizes = (self.arp_sender, 4), (self.ipv6_src, 16), (self.nd_target, 16)
        if any(address is not None and len(address) != size for address, size in sizes):
            raise ValueError("an IPv4 address has 4 bytes, and an IPv6 address 16")
        if mask := self.eth_dst_mask:
            outside = int.from_bytes(self.eth_dst or b"", "big") & ~int.from_bytes(mask, "big")
            if self.eth_dst is None or len(mask) != 6 or outside or set(mask) in ({0}, {255}):
                raise ValueError("eth_dst_mask needs 6 bytes, partly set, that cover eth_dst")
        if (self.arp_op, self.arp_sender) != (None, None) and self.eth_type != ARP:
            raise ValueError("arp_op and arp_sender need eth_type ARP")
        if self.arp_op not in (None, 1, 2):
            raise ValueError("arp_op is 1 or 2")
        if self.ipv6_src and self.eth_type != IPV6:
            raise ValueError("ipv6_src needs eth_type IPV6")
        if self.nd_target and self.icmpv6_type not in (135, 136):
            raise ValueError("nd_target needs icmpv6_type 135 or 136")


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
    # The rest is the router's, for flooding: more ports, its table, and the table that comes next.
    copies: tuple[int, ...] = ()
    table: int = 0
    goto: int = 0

    def add(self) -> bytes:
        if not 0 <= self.priority < RESERVED_PRIORITY:
            raise ValueError(f"a priority must be from 0 to {RESERVED_PRIORITY - 1}")
        instructions = b"" if self.meter is None else metering(self.meter)
        if self.output is not None:
            if self.output != CONTROLLER:
                check_port(self.output)
            for port in self.copies:
                check_port(port)
            instructions += outputting(self.output, *self.copies)
        if self.table not in TABLES or (self.goto and self.goto not in TABLES[self.table + 1 :]):
            raise ValueError(f"tables go from 0 to {TABLES[-1]}, and packets only to a later one")
        if self.goto:
            instructions += struct.pack("!HHB3x", _GOTO, 8, self.goto)
        # The switch must never expire a rule by itself, so the time goes in the cookie.
        match = self.match.encode()
        return flow_mod(FLOW_ADD, self.priority, match, instructions, self.idle_seconds, self.table)

    @staticmethod
    def decode(raw: bytes) -> "Rule":
        """Only for what `add` made."""
        cookie, _, table, _, _, _, priority, *_ = _FLOW_MOD.unpack_from(raw, wire.HEADER.size)
        match = wire.match_at(raw, _MATCH_OFFSET)
        start, goto = instructions_at(raw), 0
        ports: list[int] = []
        while start < len(raw):
            kind, length = struct.unpack_from("!HH", raw, start)
            if kind == _APPLY_ACTIONS:
                actions = raw[start + 8 : start + length]
                ports = [port for (port,) in struct.iter_unpack("!4xI8x", actions)]
            elif kind == _GOTO:
                goto = raw[start + 4]
            start += length
        output, copies = ports[0] if ports else None, tuple(ports[1:])
        meter = meter_of(raw)
        return Rule(priority, Match.decode(match), output, meter, cookie, copies, table, goto)


def metering(meter: int) -> bytes:
    return _METER_INSTRUCTION + meter.to_bytes(4, "big")


def outputting(*ports: int) -> bytes:
    return applying(b"".join(map(wire.output_action, ports)))


def applying(actions: bytes) -> bytes:
    return struct.pack("!HH4x", _APPLY_ACTIONS, 8 + len(actions)) + actions


def instructions_at(flow_mod: bytes) -> int:
    """They follow the match, which is padded to eight bytes."""
    match_length = flow_mod[_MATCH_OFFSET + 2] << 8 | flow_mod[_MATCH_OFFSET + 3]
    return _MATCH_OFFSET + (match_length + 7 & ~7)


def meter_of(raw: bytes) -> int | None:
    """The meter that a message uses, if it is a flow-mod."""
    if raw[1] != FLOW_MOD:
        return None
    start = instructions_at(raw)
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
    return wire.message(FLOW_MOD, fixed + wire.padded(match) + instructions)


def cookie_delete(table: int, cookie: int) -> bytes:
    """Removes every rule of the table that has this cookie."""
    delete = flow_mod(FLOW_DELETE, 0, matching(b""), cookie=cookie, table=table)
    return delete[:16] + b"\xff" * 8 + delete[24:]


def meter_add(meter: int, bits_per_second: int, level: int = levels.LOWEST) -> bytes:
    """Drops what exceeds the rate. TCP needs bursts of a quarter of a second to reach it."""
    kbps = min(-(-bits_per_second // 1000), 0xFFFFFFFF)
    in_kbps_with_burst = 0b101
    burst = max(kbps // 4, _LEAST_BURST_KBIT) if levels.PIPELINE.at(level) else max(kbps // 10, 64)
    band = struct.pack("!HHII4x", 1, 16, kbps, burst)
    return wire.message(
        Type.METER_MOD, struct.pack("!HHI", METER_ADD, in_kbps_with_burst, meter) + band
    )


def meter_delete(meter: int) -> bytes:
    return wire.message(Type.METER_MOD, struct.pack("!HHI", METER_DELETE, 0, meter))
