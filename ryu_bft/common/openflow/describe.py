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
        text = body(raw) if body and version != wire.V1_0 else _hex(raw[8:])
        return f"{_TYPES.get(kind, f'type {kind}')} {text} (xid {xid:#x})"
    except (struct.error, MalformedError, IndexError, ValueError):
        return _hex(raw)


def _flow_mod(raw: bytes) -> str:
    return f"{_COMMANDS.get(raw[25], raw[25])} {read_flow_mod(raw)}"


def _packet_out(raw: bytes) -> str:
    port, actions, packet = wire.split_packet_out(raw)
    words = actions_in_words(read_actions(actions))
    return f"in_port={port_in_words(port)} actions={words} data={_hex(packet)}"


def _hex(data: bytes) -> str:
    return data[:_SHOWN_BYTES].hex() + ("..." if len(data) > _SHOWN_BYTES else "")
