"""OpenFlow messages in words.

The bytes may be a liar's, and Ryu's parsers can be made to loop, so they are read here.
"""

import struct
from collections.abc import Iterator
from ipaddress import ip_address

from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type

_TYPES = {kind.value: kind.name for kind in Type}
_COMMANDS = dict(enumerate(("add", "modify", "modify_strict", "delete", "delete_strict")))
_FIELDS = dict(
    enumerate(
        "in_port in_phy_port metadata eth_dst eth_src eth_type vlan_vid vlan_pcp ip_dscp ip_ecn "  # noqa: SIM905
        "ip_proto ipv4_src ipv4_dst tcp_src tcp_dst udp_src udp_dst sctp_src sctp_dst icmpv4_type "
        "icmpv4_code arp_op arp_spa arp_tpa arp_sha arp_tha ipv6_src ipv6_dst".split()
    )
)
_PORTS = {0xF8: "in_port", 0xF9: "table", 0xFA: "normal", 0xFB: "flood", 0xFC: "all"}
_PORTS |= {0xFD: "controller", 0xFE: "local", 0xFF: "any"}
_ACTIONS = {17: "push_vlan", 18: "pop_vlan", 21: "queue", 22: "group", 24: "dec_ttl"}
_INSTRUCTIONS = {2: "write_metadata", 5: "clear_actions", 6: "meter"}
_OUTPUT, _SET_FIELD, _GOTO, _WRITE, _APPLY = 0, 25, 1, 3, 4
_SHOWN_BYTES = 96


def describe_message(raw: bytes) -> str:
    try:
        version, _, _, xid = wire.HEADER.unpack_from(raw)
        kind = wire.type_of(raw)
        body = {Type.FLOW_MOD.value: _flow_mod, Type.PACKET_OUT.value: _packet_out}.get(kind)
        text = body(raw) if body and version != wire.V1_0 else _hex(raw[8:])
        return f"{_TYPES.get(kind, f'type {kind}')} {text} (xid {xid:#x})"
    except (struct.error, MalformedError, IndexError, ValueError):
        return _hex(raw)


def _flow_mod(raw: bytes) -> str:
    cookie, table, command, idle, hard, priority = struct.unpack_from("!Q8xBBHHH", raw, 8)
    match = wire.match_at(raw, 48)
    numbers = {"cookie": cookie, "idle_timeout": idle, "hard_timeout": hard}
    words = [_COMMANDS.get(command, str(command)), f"table={table}", f"priority={priority}"]
    words += [f"{name}={value}" for name, value in numbers.items() if value]
    words += map(_field, wire.fields_of(match))
    steps: list[str] = []
    for kind, body in wire.parts_of(raw[48 + len(wire.padded(match)) :]):
        if kind in (_WRITE, _APPLY):
            steps += _actions(body[4:])
        elif kind == _GOTO:
            steps.append(f"goto_table:{body[0]}")
        else:
            steps.append(f"{_INSTRUCTIONS.get(kind, kind)}:{body.hex()}")
    return f"{' '.join(words)} actions={','.join(steps) or 'drop'}"


def _packet_out(raw: bytes) -> str:
    port, actions, packet = wire.split_packet_out(raw)
    words = ",".join(_actions(actions)) or "drop"
    return f"in_port={_port(port)} actions={words} data={_hex(packet)}"


def _actions(data: bytes) -> Iterator[str]:
    for kind, body in wire.parts_of(data):
        if kind == _OUTPUT:
            yield f"output:{_port(int.from_bytes(body[:4], 'big'))}"
        elif kind == _SET_FIELD:
            yield f"set:{_field(body[: 4 + body[3]])}"
        else:
            yield f"{_ACTIONS.get(kind, f'action{kind}')}:{body.hex()}"


def _field(field: bytes) -> str:
    name = _FIELDS.get(field[2] >> 1) if field[:2] == b"\x80\x00" else None
    size = field[3] // 2 if field[2] & 1 else field[3]
    values = filter(None, (field[4 : 4 + size], field[4 + size :]))
    return f"{name or field[:3].hex()}={'/'.join(_value(name or '', each) for each in values)}"


def _value(name: str, value: bytes) -> str:
    if len(value) == 6:
        return value.hex(":")
    if name.startswith(("ipv", "arp")) and len(value) in (4, 16):
        return str(ip_address(value))
    number = int.from_bytes(value, "big")
    return f"{number:#06x}" if name == "eth_type" else str(number)


def _port(port: int) -> str:
    return _PORTS.get(port - wire.PORT_MAX, str(port))


def _hex(data: bytes) -> str:
    return data[:_SHOWN_BYTES].hex() + ("..." if len(data) > _SHOWN_BYTES else "")
