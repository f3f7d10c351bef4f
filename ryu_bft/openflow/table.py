"""A switch's configuration: the messages that would build it from nothing.

Replicas and guards each keep one, apply the same updates to it, and compare its hash.
"""

from collections.abc import Iterable
from hashlib import sha256

from ryu_bft.messages.codec import MalformedError
from ryu_bft.openflow import rules, wire
from ryu_bft.openflow.wire import Type

# Keys start with one of these, in the order in which a switch needs them.
METER, RULE = b"M", b"R"
MATCH_OFFSET = 48


def rule_key(priority: int, match: bytes) -> bytes:
    return RULE + priority.to_bytes(2, "big") + match


def meter_key(meter: int) -> bytes:
    return METER + meter.to_bytes(4, "big")


def match_of(key: bytes) -> bytes:
    return key[3:]


def removal(key: bytes) -> bytes:
    if key.startswith(METER):
        return rules.meter_delete(int.from_bytes(key[1:], "big"))
    return rules.flow_mod(rules.FLOW_DELETE_STRICT, int.from_bytes(key[1:3], "big"), match_of(key))


def effect_of(raw: bytes) -> tuple[bytes, bool] | None:
    """The entry that a message sets (True) or removes (False); None for a packet-out.

    Nothing else may be part of an update, whoever asks for it.
    """
    if len(raw) < 16 or raw[0] != wire.VERSION or raw[2] << 8 | raw[3] != len(raw):
        raise MalformedError("not a whole OpenFlow 1.3 message")
    if raw[1] == Type.FLOW_MOD:
        match = wire.match_at(raw, MATCH_OFFSET)
        table, command, priority = raw[24], raw[25], raw[30] << 8 | raw[31]
        if table or priority >= rules.RESERVED_PRIORITY:
            raise MalformedError("a flow-mod outside the tables and priorities of the application")
        if command in (rules.FLOW_ADD, rules.FLOW_DELETE_STRICT):
            return rule_key(priority, match), command == rules.FLOW_ADD
    elif raw[1] == Type.METER_MOD and raw[8] << 8 | raw[9] in (rules.METER_ADD, rules.METER_DELETE):
        return METER + raw[12:16], raw[9] == rules.METER_ADD
    elif raw[1] == Type.PACKET_OUT:
        return None
    raise MalformedError("a message that no update may hold")


def _weight(raw: bytes) -> int:
    return int.from_bytes(sha256(raw).digest(), "big")


class Table:
    def __init__(self, version: int = 0, openflow: Iterable[bytes] = ()) -> None:
        self.version = version
        self.entries: dict[bytes, bytes] = {}
        # For each meter, the keys of the rules that use it.
        self.metered: dict[int, set[bytes]] = {}
        # A sum costs nothing to keep current. It only detects drift; no decision rests on it.
        self._sum = 0
        self._change(openflow)

    def advance(self, openflow: Iterable[bytes]) -> None:
        self.version += 1
        self._change(openflow)

    def digest(self) -> bytes:
        return sha256(b"%d %x" % (self.version, self._sum)).digest()

    def contents(self) -> tuple[bytes, ...]:
        return tuple(self.entries[key] for key in sorted(self.entries))

    def _change(self, openflow: Iterable[bytes]) -> None:
        for raw in openflow:
            if effect := effect_of(raw):
                key, is_set = effect
                if old := self.entries.pop(key, None):
                    self._sum -= _weight(old)
                    if meter := rules.meter_of(old):
                        self.metered[meter].remove(key)
                        if not self.metered[meter]:
                            del self.metered[meter]
                if is_set:
                    self.entries[key] = raw
                    self._sum += _weight(raw)
                    if meter := rules.meter_of(raw):
                        self.metered.setdefault(meter, set()).add(key)
