"""A switch's configuration: the messages that would build it from nothing.

Replicas and guards each keep one, apply the same updates to it, and compare its hash.
"""

from collections.abc import Iterable
from hashlib import sha256

from ryu_bft.common import limits
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.openflow import rules, wire
from ryu_bft.common.openflow.wire import Type

# Keys start with one of these, in the order in which a switch needs them.
METER, RULE, LATER_RULE = b"M", b"R", b"T"
MATCH_OFFSET = 48
# A rule of priority 0 for a source that no frame has is a reminder: see guard/reminders.py.
_LOWEST, _FROM_NOBODY = RULE + bytes(2), rules.Match(eth_src=b"\xff" * 6).encode()[4:]
STORM_TABLE, FLOOD_TABLE = 1, 2
_GATE = LATER_RULE + bytes([STORM_TABLE])
_KINDS = [LATER_RULE + bytes([table]) if table else RULE for table in rules.TABLES]


def rule_key(priority: int, match: bytes, table: int = 0) -> bytes:
    kind = LATER_RULE + bytes([table]) if table else RULE
    return kind + priority.to_bytes(2, "big") + match


def meter_key(meter: int) -> bytes:
    return METER + meter.to_bytes(4, "big")


def match_of(key: bytes) -> bytes:
    return key[4:] if key.startswith(LATER_RULE) else key[3:]


def is_reminder(key: bytes) -> bool:
    return key[:3] == _LOWEST and key.endswith(_FROM_NOBODY)


def removal(key: bytes) -> bytes:
    if key.startswith(METER):
        return rules.meter_delete(int.from_bytes(key[1:], "big"))
    table, start = (key[1], 2) if key.startswith(LATER_RULE) else (0, 1)
    priority = int.from_bytes(key[start : start + 2], "big")
    return rules.flow_mod(rules.FLOW_DELETE_STRICT, priority, match_of(key), table=table)


def effect_of(raw: bytes) -> tuple[bytes, bool] | None:
    """The entry that a message sets (True) or removes (False); None for a packet-out.

    Nothing else may be part of an update, whoever asks for it.
    """
    if len(raw) < 16 or raw[0] != wire.VERSION or raw[2] << 8 | raw[3] != len(raw):
        raise MalformedError("not a whole OpenFlow 1.3 message")
    if raw[1] == rules.FLOW_MOD:
        match = wire.match_at(raw, MATCH_OFFSET)
        table, command = raw[24], raw[25]
        if table >= len(_KINDS) or raw[30] << 8 | raw[31] >= rules.RESERVED_PRIORITY:
            raise MalformedError("a flow-mod outside the tables and priorities of the application")
        if command in (rules.FLOW_ADD, rules.FLOW_DELETE_STRICT):
            return _KINDS[table] + raw[30:32] + match, command == rules.FLOW_ADD
    elif raw[1] == Type.METER_MOD and raw[8] << 8 | raw[9] in (rules.METER_ADD, rules.METER_DELETE):
        return METER + raw[12:16], raw[9] == rules.METER_ADD
    elif raw[1] == Type.PACKET_OUT:
        return None
    raise MalformedError("a message that no update may hold")


def bulk_of(raw: bytes | None) -> int:
    """What an entry takes of a switch's room for rules with many outputs."""
    return len(raw) if raw and len(raw) > limits.PLAIN_RULE_BYTES else 0


def _weight(raw: bytes) -> int:
    return int.from_bytes(sha256(raw).digest(), "big")


class Table:
    def __init__(self, version: int = 0, openflow: Iterable[bytes] = ()) -> None:
        self.version = version
        self.entries: dict[bytes, bytes] = {}
        # For each meter, the keys of the rules that use it.
        self.metered: dict[int, set[bytes]] = {}
        self.meter_count = self.bulk = 0
        # For each reminder, the version that brought it.
        self.reminders: dict[bytes, int] = {}
        # A sum costs nothing to keep current. It only detects drift; no decision rests on it.
        self._sum = 0
        self._change(openflow)

    def advance(self, openflow: Iterable[bytes]) -> None:
        self.version += 1
        self._change(openflow)

    def digest(self) -> bytes:
        return sha256(b"%d %x" % (self.version, self._sum)).digest()

    def contents(self) -> tuple[bytes, ...]:
        return tuple(map(self.entries.__getitem__, sorted(self.entries)))

    def storm_meters(self) -> dict[int, int]:
        """For each meter that limits the broadcasts of a port, that port."""
        gates = [rules.Rule.decode(raw) for key, raw in self.entries.items() if key[:2] == _GATE]
        return {gate.meter: gate.match.in_port or 0 for gate in gates if gate.meter}

    def _change(self, openflow: Iterable[bytes]) -> None:
        for raw in openflow:
            if effect := effect_of(raw):
                key, is_set = effect
                if key in self.entries:
                    self._remove(key)
                if is_set:
                    self._add(key, raw)

    def _add(self, key: bytes, raw: bytes) -> None:
        self.entries[key] = raw
        self._sum += _weight(raw)
        self.bulk += bulk_of(raw)
        if raw[1] != rules.FLOW_MOD:
            self.meter_count += 1
            return
        if is_reminder(key):
            self.reminders[key] = self.version
        if meter := rules.meter_of(raw):
            self.metered.setdefault(meter, set()).add(key)

    def _remove(self, key: bytes) -> None:
        raw = self.entries.pop(key)
        self._sum -= _weight(raw)
        self.bulk -= bulk_of(raw)
        self.meter_count -= raw[1] != rules.FLOW_MOD
        self.reminders.pop(key, None)
        if meter := rules.meter_of(raw):
            self.metered[meter].remove(key)
            if not self.metered[meter]:
                del self.metered[meter]
