"""Comparing what a switch holds with what it should, and working out the smallest repair."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field

from ryu_bft.common.openflow import rules, table, wire
from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow.actions import group_delete
from ryu_bft.common.openflow.switch_messages import DumpedRule
from ryu_bft.common.openflow.wire import Type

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
        if kind == dumps.FLOWS:
            self.rules += map(dumps.parse_rule, dumps.dump_entries(reply))
        elif kind in (dumps.METERS, dumps.GROUPS):
            for entry in dumps.dump_entries(reply):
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
    # Rules that nobody asked for.
    strays: list[DumpedRule] = field(default_factory=list)
    # Rules in the place of one that was asked for.
    altered: list[DumpedRule] = field(default_factory=list)

    def drift(self, refused: Container[bytes]) -> list[tuple[bool, bytes]]:
        """What is foreign (False) and what is missing (True), as the messages that would add it.

        A foreign meter or group comes as the message that deletes it.
        """
        foreign = [
            rules.flow_mod(rules.FLOW_ADD, r.priority, r.match, r.instructions, r.cookie, r.table)
            for r in (*self.strays, *self.altered)
        ]
        additions = (raw for raw in self.repair.flow_mods if raw[25] == rules.FLOW_ADD)
        missing = [raw for raw in (*self.repair.before, *additions) if key_of(raw) not in refused]
        found = [(False, raw) for raw in (*foreign, *self.repair.after)]
        return found + [(True, raw) for raw in missing]


def key_of(raw: bytes) -> bytes:
    """The table key of the rule or meter that a message is about. Groups get one too."""
    if raw[1] == Type.FLOW_MOD:
        match = wire.match_at(raw, table.MATCH_OFFSET)
        return table.rule_key(raw[30] << 8 | raw[31], match, raw[24])
    return (table.METER if raw[1] == Type.METER_MOD else raw[1:2]) + raw[12:16]


def as_modification(add: bytes) -> bytes:
    """For a meter or group that exists: deleting it first would take its rules along."""
    return add[:9] + bytes([rules.METER_MODIFY]) + add[10:]


def compare(held: Holdings, wanted: Iterable[bytes], bootstrap_only: bool = False) -> Findings:
    """Rules that are right are not touched, so their traffic and counters carry on."""
    findings = Findings(Changes(), {})
    repair = findings.repair
    # Several can look alike, as OpenFlow 1.3 cannot express every match of Open vSwitch.
    found: dict[_Identity, list[DumpedRule]] = {}
    for rule in held.rules:
        found.setdefault(_identity(rule.table, rule.priority, rule.match), []).append(rule)
    spare = {Type.METER_MOD.value: dict(held.meters), Type.GROUP_MOD.value: dict(held.groups)}
    for raw in wanted:
        if raw[1] != Type.FLOW_MOD:
            body = spare[raw[1]].pop(raw[12:16], None)
            if body != raw[10:]:
                repair.before.append(raw if body is None else as_modification(raw))
            continue
        match, priority = wire.match_at(raw, table.MATCH_OFFSET), raw[30] << 8 | raw[31]
        cookie = int.from_bytes(raw[8:16], "big")
        instructions = raw[rules.instructions_at(raw) :]
        alike = found.pop(_identity(raw[24], priority, match), [])
        for rule in alike:
            if (rule.cookie, rule.instructions, rule.expires) == (cookie, instructions, False):
                if cookie:
                    findings.activity[key_of(raw)] = cookie, rule.packets
                # Deleting these by their match would hit the right one.
                findings.strays += [other for other in alike if other is not rule]
                break
        else:
            repair.flow_mods.append(raw)
            findings.altered += alike
    unwanted = [
        rule
        for alike in found.values()
        for rule in alike
        if not bootstrap_only or rule.priority >= rules.RESERVED_PRIORITY
    ]
    findings.strays += unwanted
    repair.flow_mods[:0] = [
        rules.flow_mod(rules.FLOW_DELETE_STRICT, rule.priority, rule.match, table=rule.table)
        for rule in unwanted
    ]
    if not bootstrap_only:
        repair.after += [table.removal(table.METER + meter) for meter in spare[Type.METER_MOD]]
        repair.after += [group_delete(int.from_bytes(id_, "big")) for id_ in spare[Type.GROUP_MOD]]
    return findings


def _identity(table_id: int, priority: int, match: bytes) -> _Identity:
    return table_id, priority, frozenset(wire.fields_of(match))


class StrayWatch:
    """Gets rid of rules that deleting by their match does not remove, or counts them."""

    def __init__(self) -> None:
        self._sightings: dict[_Identity, int] = {}

    @property
    def lasting(self) -> int:
        """How many have outlived a sweep."""
        return sum(sightings > 2 for sightings in self._sightings.values())

    def sweep(self, findings: Findings, wanted: Iterable[bytes]) -> None:
        """Add to the repair, which must then be atomic: delete by cookie, and put back ours."""
        before, self._sightings, targets = self._sightings, {}, set()
        for rule in findings.strays:
            identity = _identity(rule.table, rule.priority, rule.match)
            sightings = self._sightings[identity] = before.get(identity, 0) + 1
            # Ever more rarely, as a sweep also resets the counters of right rules.
            if sightings > 1 and sightings.bit_count() == 1:
                targets.add((rule.table, rule.cookie.to_bytes(8, "big")))
        if not targets:
            return
        flow_mods, planned = findings.repair.flow_mods, set(findings.repair.flow_mods)
        for table_id, cookie in sorted(targets):
            flow_mods.insert(0, rules.cookie_delete(table_id, int.from_bytes(cookie, "big")))
        for raw in wanted:
            if raw[1] == Type.FLOW_MOD and (raw[24], raw[8:16]) in targets and raw not in planned:
                flow_mods.append(raw)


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
