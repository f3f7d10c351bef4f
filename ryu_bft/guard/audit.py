"""Comparing what a switch holds with what it should, and working out the smallest repair."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ryu_bft.openflow import rules, table, wire
from ryu_bft.openflow import switch_messages as dumps
from ryu_bft.openflow.switch_messages import DumpedRule
from ryu_bft.openflow.wire import Type

_GROUP_DELETE = 2
# Switches list a match's fields in an order of their own.
_Identity = tuple[int, int, frozenset[bytes]]


@dataclass
class Holdings:
    """A switch's own account. Meters and groups are by id, as the bodies of their mods."""

    rules: list[DumpedRule] = field(default_factory=list)
    meters: dict[bytes, bytes] = field(default_factory=dict)
    groups: dict[bytes, bytes] = field(default_factory=dict)

    def add(self, reply: bytes) -> None:
        kind = dumps.dump_kind(reply)
        for entry in dumps.dump_entries(reply):
            if kind == dumps.FLOWS:
                self.rules.append(dumps.parse_rule(entry))
            else:
                (self.meters if kind == dumps.METERS else self.groups)[entry[4:8]] = entry[2:]


@dataclass
class Changes:
    """Meter-mods cannot be bundled, so they go before and after the flow-mods that need them."""

    before: list[bytes] = field(default_factory=list)
    flow_mods: list[bytes] = field(default_factory=list)
    after: list[bytes] = field(default_factory=list)

    def __iter__(self) -> Iterator[bytes]:
        return iter((*self.before, *self.flow_mods, *self.after))


@dataclass
class Findings:
    repair: Changes
    # For each right rule that has an idle time: that time, and its packets so far.
    activity: dict[bytes, tuple[int, int]]


def as_modification(add: bytes) -> bytes:
    """For a meter or group that exists: deleting it first would take its rules along."""
    return add[:9] + bytes([rules.METER_MODIFY]) + add[10:]


def compare(held: Holdings, wanted: Iterable[bytes], bootstrap_only: bool = False) -> Findings:
    """Rules that are right are not touched, so their traffic and counters carry on."""
    findings = Findings(Changes(), {})
    repair = findings.repair
    found = {_identity(rule.table, rule.priority, rule.match): rule for rule in held.rules}
    spare = {Type.METER_MOD.value: dict(held.meters), Type.GROUP_MOD.value: dict(held.groups)}
    for raw in wanted:
        if raw[1] != Type.FLOW_MOD:
            body = spare[raw[1]].pop(raw[12:16], None)
            if body != raw[10:]:
                repair.before.append(raw if body is None else as_modification(raw))
            continue
        match, priority = wire.match_at(raw, table.MATCH_OFFSET), raw[30] << 8 | raw[31]
        cookie = int.from_bytes(raw[8:16], "big")
        instructions = raw[table.MATCH_OFFSET + len(wire.padded(match)) :]
        rule = found.pop(_identity(0, priority, match), None)
        if (
            rule is None
            or rule.expires
            or (rule.cookie, rule.instructions) != (cookie, instructions)
        ):
            repair.flow_mods.append(raw)
        elif cookie:
            findings.activity[table.rule_key(priority, match)] = cookie, rule.packets
    removals = [
        rules.flow_mod(rules.FLOW_DELETE_STRICT, rule.priority, rule.match, table=rule.table)
        for rule in found.values()
        if not bootstrap_only or rule.priority >= rules.RESERVED_PRIORITY
    ]
    repair.flow_mods[:0] = removals
    if not bootstrap_only:
        repair.after += [table.removal(table.METER + meter) for meter in spare[Type.METER_MOD]]
        delete = struct.pack("!HBx", _GROUP_DELETE, 0)
        repair.after += [
            wire.message(Type.GROUP_MOD, delete + id_) for id_ in spare[Type.GROUP_MOD]
        ]
    return findings


def _identity(table_id: int, priority: int, match: bytes) -> _Identity:
    return table_id, priority, frozenset(wire.fields_of(match))


class IdleWatch:
    def __init__(self) -> None:
        self._last_change: dict[bytes, tuple[int, float]] = {}

    def idle_rules(self, activity: dict[bytes, tuple[int, int]], now: float) -> list[bytes]:
        previous, self._last_change = self._last_change, {}
        idle = []
        for key, (seconds, packets) in activity.items():
            before, since = previous.get(key, (None, now))
            since = since if before == packets else now
            if now - since >= seconds:
                # It starts afresh, in case it is removed and set up again before the next look.
                idle.append(key)
            else:
                self._last_change[key] = packets, since
        return idle
