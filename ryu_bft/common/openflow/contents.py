"""Matches, actions and instructions, in one form whatever their version of OpenFlow.

The bytes may be a liar's, and Ryu's parsers can be made to loop, so they are read here.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_address

from ryu_bft.common.openflow import wire

PORT_NORMAL, PORT_FLOOD, PORT_ALL, PORT_LOCAL = 0xFFFFFFFA, 0xFFFFFFFB, 0xFFFFFFFC, 0xFFFFFFFE
VLAN_PRESENT = 0x1000
TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}

_BASIC_FIELDS = (
    "in_port in_phy_port metadata eth_dst eth_src eth_type vlan_vid vlan_pcp ip_dscp ip_ecn "
    "ip_proto ipv4_src ipv4_dst tcp_src tcp_dst udp_src udp_dst sctp_src sctp_dst icmpv4_type "
    "icmpv4_code arp_op arp_spa arp_tpa arp_sha arp_tha ipv6_src ipv6_dst ipv6_flabel icmpv6_type "
    "icmpv6_code ipv6_nd_target ipv6_nd_sll ipv6_nd_tll mpls_label mpls_tc mpls_bos pbb_isid "
    "tunnel_id ipv6_exthdr - pbb_uca tcp_flags actset_output packet_type"
)
# By their class and number. Class 1 is Open vSwitch's own.
_FIELDS = {(0x8000, number): name for number, name in enumerate(_BASIC_FIELDS.split())}
_FIELDS |= {(1, number): f"reg{number}" for number in range(16)}
_FIELDS |= {(0x8001, number): f"xreg{number}" for number in range(8)}
_FIELDS |= {(1, 26): "ip_frag", (1, 29): "ip_ttl", (1, 34): "tcp_flags", (1, 105): "ct_state"}
_PORTS = dict(enumerate(("in_port", "table", "normal", "flood", "all", "controller", "local"), 248))

# Each action's name, and how many bytes its number has.
_ACTIONS = {
    0: ("output", 4),
    11: ("copy_ttl_out", 0),
    12: ("copy_ttl_in", 0),
    15: ("set_mpls_ttl", 1),
    16: ("dec_mpls_ttl", 0),
    17: ("push_vlan", 2),
    18: ("pop_vlan", 0),
    19: ("push_mpls", 2),
    20: ("pop_mpls", 2),
    21: ("queue", 4),
    22: ("group", 4),
    23: ("set_ttl", 1),
    24: ("dec_ttl", 0),
    29: ("meter", 4),
}
_SETTERS_1_0 = {
    1: ("vlan_vid", 2),
    2: ("vlan_pcp", 1),
    4: ("eth_src", 6),
    5: ("eth_dst", 6),
    6: ("ipv4_src", 4),
    7: ("ipv4_dst", 4),
    8: ("ip_tos", 1),
    9: ("tp_src", 2),
    10: ("tp_dst", 2),
}
_SET_FIELD, _EXPERIMENTER, _NICIRA = 25, 0xFFFF, b"\0\0\x23\x20"
_NICIRA_RESUBMIT, _NICIRA_IN_PORT = 14, b"\xff\xf8"
_NICIRA_ACTIONS = {
    4: "queue",
    6: "move",
    7: "load",
    8: "note",
    16: "learn",
    18: "dec_ttl",
    35: "ct",
}
_MATCH_1_0 = struct.Struct("!I2s6s6s2s1sx2s1s1s2x4s4s2s2s")


@dataclass(frozen=True, slots=True)
class MatchField:
    name: str
    value: bytes
    mask: bytes = b""

    def __str__(self) -> str:
        values = (self.value, self.mask) if self.mask else (self.value,)
        return f"{self.name}={'/'.join(value_in_words(self.name, each) for each in values)}"


@dataclass(frozen=True, slots=True)
class SwitchAction:
    """Or an instruction. "write_actions" holds actions, and "set" a field."""

    name: str
    number: int | None = None
    field: MatchField | None = None
    actions: tuple["SwitchAction", ...] = ()

    def __str__(self) -> str:
        if self.actions:
            return f"{self.name}({actions_in_words(self.actions)})"
        if self.number is None:
            return f"{self.name}:{self.field}" if self.field else self.name
        if self.name.startswith(("push_", "pop_")):
            return f"{self.name}:{self.number:#06x}"
        return f"{self.name}:{port_in_words(self.number)}"


def port_in_words(port: int) -> str:
    return "any" if port == wire.ANY else _PORTS.get(port - wire.PORT_MAX, str(port))


def actions_in_words(actions: tuple[SwitchAction, ...]) -> str:
    return ",".join(map(str, actions)) or "drop"


def value_in_words(name: str, value: bytes) -> str:
    if len(value) == 6:
        return value.hex(":")
    if name.startswith(("ipv", "arp")) and name != "ipv6_flabel" and len(value) in (4, 16):
        return str(ip_address(value))
    number = int.from_bytes(value, "big")
    if name == "in_port":
        return port_in_words(number)
    return f"{number:#06x}" if name in ("eth_type", "vlan_vid") else str(number)


def read_match(match: bytes) -> tuple[MatchField, ...]:
    return tuple(map(_read_field, wire.fields_of(match)))


def read_match_1_0(match: bytes) -> tuple[MatchField, ...]:
    wild, port, src, dst, vlan, pcp, kind, tos, protocol, *rest = _MATCH_1_0.unpack_from(match)
    ip_src, ip_dst, src_port, dst_port = rest
    is_arp, transport = kind == b"\x08\x06", TRANSPORTS.get(protocol[0])
    tag = 0 if vlan == b"\xff\xff" else int.from_bytes(vlan, "big") | VLAN_PRESENT
    by_wildcard = {
        0: MatchField("in_port", wire.port_at(port, wire.V1_0).to_bytes(4, "big")),
        1: MatchField("vlan_vid", tag.to_bytes(2, "big")),
        2: MatchField("eth_src", src),
        3: MatchField("eth_dst", dst),
        4: MatchField("eth_type", kind),
        5: MatchField("arp_op" if is_arp else "ip_proto", protocol),
        6: MatchField(f"{transport}_src" if transport else "icmpv4_type", src_port),
        7: MatchField(f"{transport}_dst" if transport else "icmpv4_code", dst_port),
        20: MatchField("vlan_pcp", pcp),
        21: MatchField("ip_dscp", bytes([tos[0] >> 2])),
    }
    fields = [field for bit, field in by_wildcard.items() if not wild >> bit & 1]
    names = ("arp_spa", "arp_tpa") if is_arp else ("ipv4_src", "ipv4_dst")
    for name, address, shift in zip(names, (ip_src, ip_dst), (8, 14), strict=True):
        if (ignored := wild >> shift & 63) < 32:
            mask = (2**32 - 2**ignored).to_bytes(4, "big") if ignored else b""
            fields.append(MatchField(name, address, mask))
    return tuple(fields)


def read_actions(data: bytes, version: int = wire.VERSION) -> tuple[SwitchAction, ...]:
    read = _read_action_1_0 if version == wire.V1_0 else _read_action
    return tuple(
        _read_extension(body) if kind == _EXPERIMENTER else read(kind, body)
        for kind, body in wire.parts_of(data)
    )


def read_instructions(data: bytes) -> tuple[SwitchAction, ...]:
    """In the order in which a switch carries them out. Applied actions stand for themselves."""
    order = {6: 0, 4: 1, 5: 2, 3: 3, 2: 4, 1: 6}
    parts = sorted(wire.parts_of(data), key=lambda part: order.get(part[0], 5))
    return tuple(action for part in parts for action in _read_instruction(*part))


def _read_instruction(kind: int, body: bytes) -> Iterator[SwitchAction]:
    if kind == 1:
        yield SwitchAction("goto_table", body[0])
    elif kind == 2:
        yield SwitchAction("set", field=MatchField("metadata", body[4:12], body[12:20]))
    elif kind == 3:
        yield SwitchAction("write_actions", actions=read_actions(body[4:]))
    elif kind == 4:
        yield from read_actions(body[4:])
    elif kind == 5:
        yield SwitchAction("clear_actions")
    elif kind == 6:
        yield SwitchAction("meter", int.from_bytes(body[:4], "big"))
    else:
        yield SwitchAction(f"instruction{kind}")


def _read_field(raw: bytes) -> MatchField:
    name = _FIELDS.get((int.from_bytes(raw[:2], "big"), raw[2] >> 1), f"field_{raw[:3].hex()}")
    size = raw[3] // 2 if raw[2] & 1 else raw[3]
    return MatchField(name, raw[4 : 4 + size], raw[4 + size : 4 + raw[3]])


def _read_action(kind: int, body: bytes) -> SwitchAction:
    if kind == _SET_FIELD:
        return SwitchAction("set", field=_read_field(body))
    name, size = _ACTIONS.get(kind, (f"action{kind}", 0))
    return SwitchAction(name, int.from_bytes(body[:size], "big") if size else None)


def _read_action_1_0(kind: int, body: bytes) -> SwitchAction:
    if kind in _SETTERS_1_0:
        name, size = _SETTERS_1_0[kind]
        return SwitchAction("set", field=MatchField(name, body[:size]))
    # The second also names a queue.
    if kind in (0, 11):
        return SwitchAction("output", wire.port_at(body, wire.V1_0))
    return SwitchAction("pop_vlan" if kind == 3 else f"action{kind}")


def _read_extension(body: bytes) -> SwitchAction:
    if body[:4] != _NICIRA:
        return SwitchAction(f"experimenter_{body[:4].hex()}")
    kind = int.from_bytes(body[4:6], "big")
    if kind == _NICIRA_RESUBMIT and body[6:8] == _NICIRA_IN_PORT:
        return SwitchAction("resubmit", body[8])
    return SwitchAction(_NICIRA_ACTIONS.get(kind, f"nicira{kind}"))
