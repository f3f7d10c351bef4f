"""The groups and actions of the guard's own rules, in the bytes that Open vSwitch dumps them in."""

import struct
from collections.abc import Container

from ryu_bft.common.openflow import rules, wire
from ryu_bft.common.openflow.wire import Type

# From here up, groups carry in-band control.
FIRST_GROUP_ID = 0xF000_0000
GROUP_ADD, GROUP_DELETE = 0, 2

_FAST_FAILOVER = 3
_PUSH_VLAN, _POP_VLAN, _GROUP, _SET_FIELD = 17, 18, 22, 25
_GROUP_MOD = struct.Struct("!HBxI")
# No switch has this port, so a bucket that watches it is never taken.
_NO_PORT = (0xFEFF).to_bytes(4, "big")

POP_VLAN = struct.pack("!HH4x", _POP_VLAN, 8)


def push_vlan(vlan: int) -> bytes:
    return struct.pack("!HHH2x", _PUSH_VLAN, 8, 0x8100) + set_field(rules.Match(vlan=vlan))


def set_field(only: rules.Match) -> bytes:
    """Of the one field that the match has, which must fit into twelve bytes."""
    return struct.pack("!HH12s", _SET_FIELD, 16, only.encode()[4:])


def to_group(group: int) -> bytes:
    return struct.pack("!HHI", _GROUP, 8, group)


def bucket(watched_port: int, actions: bytes) -> bytes:
    return struct.pack("!HHII4x", 16 + len(actions), 0, watched_port, wire.ANY) + actions


def failover_group(group: int, buckets: bytes) -> bytes:
    return wire.message(Type.GROUP_MOD, _GROUP_MOD.pack(GROUP_ADD, _FAST_FAILOVER, group) + buckets)


def group_delete(group: int) -> bytes:
    return wire.message(Type.GROUP_MOD, _GROUP_MOD.pack(GROUP_DELETE, 0, group))


def avoiding(raw: bytes, ports: Container[int]) -> bytes:
    """A fast-failover group that takes these ports to be down. Any other message is unchanged."""
    if raw[1] != Type.GROUP_MOD or raw[10] != _FAST_FAILOVER:
        return raw
    group, start = bytearray(raw), 16
    while start + 16 <= len(group):
        length, watched = struct.unpack_from("!H2xI", group, start)
        if watched in ports:
            group[start + 4 : start + 8] = _NO_PORT
        start += max(length, 16)
    return bytes(group)
