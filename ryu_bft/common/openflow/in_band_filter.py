"""Keeps a hosted app from cutting in-band control, and the rules for that out of its sight.

Those rules have the top priorities of table 0. The app may want these too, so its highest ones are
moved down on their way to the switch, and back up in what the switch tells it. That keeps their
order, and takes the room of a range which apps seldom use.
"""

import struct
from collections.abc import Collection, Sequence

from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.openflow import rules, wire
from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow.actions import FIRST_GROUP_ID, GROUP_DELETE
from ryu_bft.common.openflow.audit import Holdings, compare
from ryu_bft.common.openflow.wire import Type

_SHIFT = 0x10000 - rules.RESERVED_PRIORITY
TAKEN_PRIORITIES = range(0xC400, 0xC400 + _SHIFT)

_ALL_TABLES, _ALL_GROUPS, _GROUP_STATS = 0xFF, 0xFFFFFFFC, 6
_MODIFY, _DELETE = 1, 3
# Down, no receiving, and no forwarding.
_CUTTING = 0x01 | 0x04 | 0x20
_BUNDLE_ADD = struct.pack("!II", 0x4F4E4600, 2301)
_NICIRA_FLOW_MOD = struct.pack("!II", 0x2320, 13)
_PORT_BYTES = 64


class Forbidden(Exception):
    pass


class InBandFilter:
    def __init__(self, bootstrap: Sequence[bytes], hidden_ports: Collection[int]) -> None:
        self._bootstrap = bootstrap
        self._hidden_ports = hidden_ports
        self._flow_mods = b"".join(raw for raw in bootstrap if raw[1] == Type.FLOW_MOD)

    def inspection(self) -> bytes:
        """What to ask a switch that has just connected. `repair` takes the answers."""
        kinds = (dumps.GROUPS, dumps.FLOWS) if self._bootstrap else ()
        return b"".join(map(dumps.dump_request, kinds)) + wire.message(Type.BARRIER_REQUEST)

    def repair(self, held: Holdings) -> bytes:
        held.rules = [rule for rule in held.rules if rule.table == 0]
        return b"".join(compare(held, self._bootstrap, bootstrap_only=True).repair)

    def to_switch(self, raw: bytes) -> bytes:
        """Raises `Forbidden`, with the reason."""
        kind = raw[1]
        if kind == Type.PORT_MOD and len(raw) >= 32:
            port, config, mask = struct.unpack_from("!I12xII", raw, 8)
            if port in self._hidden_ports or (self._bootstrap and config & mask & _CUTTING):
                raise Forbidden(f"to block port {port}, which control traffic may need")
        if not self._bootstrap:
            return raw
        if kind == Type.FLOW_MOD and len(raw) >= 48:
            return self._flow_mod(raw) + (self._flow_mods if _may_hit_ours(raw) else b"")
        if (
            kind == Type.GROUP_MOD
            and (group := int.from_bytes(raw[12:16], "big")) >= FIRST_GROUP_ID
        ):
            if group != _ALL_GROUPS:
                raise Forbidden(f"to change group {group:#x}, which is kept for control traffic")
            return raw + b"".join(self._bootstrap) if raw[9] == GROUP_DELETE else raw
        if kind == Type.EXPERIMENTER and raw[8:16] == _BUNDLE_ADD and len(raw) >= 32:
            inner = bytearray(self.to_switch(raw[24:]))
            parts = iter(lambda: wire.take_message(inner), None)
            return b"".join(
                wire.message(Type.EXPERIMENTER, raw[8:24] + part, wire.xid_of(part))
                for part in parts
            )
        if kind == Type.EXPERIMENTER and raw[8:16] == _NICIRA_FLOW_MOD:
            raise Forbidden("to send a flow-mod in Nicira's format")
        return raw

    def to_app(self, raw: bytes) -> bytes | None:
        kind = raw[1]
        if kind == Type.PORT_STATUS and int.from_bytes(raw[16:20], "big") in self._hidden_ports:
            return None
        if kind == Type.FLOW_REMOVED and self._bootstrap and raw[19] == 0:
            return _raised(raw, 16)
        if kind != Type.MULTIPART_REPLY or not (self._bootstrap or self._hidden_ports):
            return raw
        try:
            entries = self._visible(dumps.dump_kind(raw), raw)
        except MalformedError:
            return raw
        if entries is None:
            return raw
        return wire.reply_to(raw, Type.MULTIPART_REPLY, raw[8:16] + b"".join(entries))

    def _flow_mod(self, raw: bytes) -> bytes:
        table, command, priority = struct.unpack_from("!BB4xH", raw, 24)
        if table not in (0, _ALL_TABLES) or command in (_MODIFY, _DELETE):
            return raw
        if priority in TAKEN_PRIORITIES:
            first, last = TAKEN_PRIORITIES[0], TAKEN_PRIORITIES[-1]
            raise Forbidden(f"to use priority {priority}; in band, table 0 lacks {first} to {last}")
        if priority < TAKEN_PRIORITIES.start:
            return raw
        return raw[:30] + struct.pack("!H", priority - _SHIFT) + raw[32:]

    def _visible(self, kind: int, raw: bytes) -> list[bytes] | None:
        if kind == dumps.PORTS:
            ports = (raw[at : at + _PORT_BYTES] for at in range(16, len(raw), _PORT_BYTES))
            return [p for p in ports if int.from_bytes(p[:4], "big") not in self._hidden_ports]
        if self._bootstrap and kind in (dumps.GROUPS, _GROUP_STATS):
            groups = dumps.dump_entries(raw)
            return [each for each in groups if int.from_bytes(each[4:8], "big") < FIRST_GROUP_ID]
        if self._bootstrap and kind == dumps.FLOWS:
            return [
                each if each[2] else _raised(each, 12)
                for each in dumps.dump_entries(raw)
                if each[2] or int.from_bytes(each[12:14], "big") < rules.RESERVED_PRIORITY
            ]
        return None


def _may_hit_ours(flow_mod: bytes) -> bool:
    """Ours have no cookie."""
    cookie, mask, table, command = struct.unpack_from("!QQBB", flow_mod, 8)
    return command in (_MODIFY, _DELETE) and table in (0, _ALL_TABLES) and not cookie & mask


def _raised(data: bytes, at: int) -> bytes:
    priority = int.from_bytes(data[at : at + 2], "big")
    if not TAKEN_PRIORITIES.start <= priority < rules.RESERVED_PRIORITY:
        return data
    return data[:at] + (priority + _SHIFT).to_bytes(2, "big") + data[at + 2 :]
