"""OpenFlow messages in words."""

import struct

from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.contents import actions_in_words, port_in_words, read_actions
from ryu_bft.common.openflow.dumps import read_flow_mod
from ryu_bft.common.openflow.wire import Type

_TYPES = {kind.value: kind.name for kind in Type}
_COMMANDS = dict(enumerate(("add", "modify", "modify_strict", "delete", "delete_strict")))
_SHOWN_BYTES = 96


def describe_message(raw: bytes) -> str:
    try:
        version, _, _, xid = wire.HEADER.unpack_from(raw)
        kind = wire.type_of(raw)
        body = {Type.FLOW_MOD.value: _flow_mod, Type.PACKET_OUT.value: _packet_out}.get(kind)
        is_readable = version != wire.V1_0 or kind == Type.FLOW_MOD
        text = body(raw) if body and is_readable else _hex(raw[8:])
        return f"{_TYPES.get(kind, f'type {kind}')} {text} (xid {xid:#x})"
    except (struct.error, MalformedError, IndexError, ValueError):
        return _hex(raw)


def _flow_mod(raw: bytes) -> str:
    command = raw[57 if raw[0] == wire.V1_0 else 25]
    return f"{_COMMANDS.get(command, command)} {read_flow_mod(raw)}"


def _packet_out(raw: bytes) -> str:
    port, actions, packet = wire.split_packet_out(raw)
    words = actions_in_words(read_actions(actions))
    return f"in_port={port_in_words(port)} actions={words} data={_hex(packet)}"


def _hex(data: bytes) -> str:
    return data[:_SHOWN_BYTES].hex() + ("..." if len(data) > _SHOWN_BYTES else "")


def describe_mod(raw: bytes) -> tuple[str, str]:
    """What a flow-mod, meter-mod or group-mod does, and to what."""
    kind = wire.type_of(raw) if len(raw) >= 16 else None
    if kind in (Type.METER_MOD, Type.GROUP_MOD):
        action = {0: "add", 1: "modify", 2: "delete"}.get(raw[9], "change")
        name = "meter" if kind == Type.METER_MOD else "group"
        subject = f"{name}={int.from_bytes(raw[12:16], 'big')}"
        if kind == Type.METER_MOD and len(raw) >= 24:
            unit = "kbps" if raw[11] & 1 else "pktps"
            subject += f" {unit}={int.from_bytes(raw[20:24], 'big')}"
        return action, subject
    words = describe_message(raw).removeprefix("FLOW_MOD ").partition(" (xid ")[0]
    action, _, subject = words.partition(" ")
    if action.startswith("delete"):
        subject = subject.removesuffix(" actions=drop")
    return (action.removesuffix("_strict"), subject) if subject else ("write", words)


def describe_drift(is_missing: bool, raw: bytes) -> str:
    return f"{'putting back' if is_missing else 'removing the foreign'} {describe_mod(raw)[1]}"
