"""An application's only way to read and change the replicated state."""

from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.service import Change
from ryu_bft.common.openflow import rules, table, wire
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.state.partitions import Partitions

_ABSENT: Any = object()
_PACKET_BYTES = 9216
_METERS = 0xFFFF
# From level 2 the router keeps several entries for each rule, host and flow.
_ROUTER_ENTRIES_FACTOR = 4


class Refusal(Exception):
    """Raise this to answer a request with "no", and the reason."""


class SwitchFull(Refusal):
    def __init__(self, switch: str, reason: str) -> None:
        super().__init__(reason)
        self.switch = switch


def check_packet(packet: bytes) -> None:
    if not (isinstance(packet, bytes) and 14 <= len(packet) <= _PACKET_BYTES):
        raise ValueError(f"a packet must be from 14 to {_PACKET_BYTES} bytes")


@dataclass(frozen=True, slots=True)
class Caller:
    name: str
    is_admin: bool
    # Unique for this caller, and higher in later requests.
    counter: int


@dataclass(slots=True)
class _Draft:
    """The pending change to one partition. None stands for a removal."""

    writes: dict[str, bytes | None] = field(default_factory=dict)
    table: dict[bytes, bytes | None] = field(default_factory=dict)
    packets: dict[bytes, bytes] = field(default_factory=dict)
    # For each meter, the keys of rules that were given it, and may still have it.
    metered: dict[int, list[bytes]] = field(default_factory=dict)
    # For each key of `table`, the positions of the request that last changed it.
    authors: dict[bytes, list[int]] = field(default_factory=dict)
    # The keys of the flow-mods and meter-mods in its `Change`, once that is made.
    sent: Sequence[bytes] = ()


def _is_full(entries: dict[Any, bytes], pending: dict[Any, Any], key: object, limit: int) -> bool:
    """Exact, so that a request fares the same in a batch as alone."""
    if len(entries) + len(pending) < limit or pending.get(key, entries.get(key)) is not None:
        return False
    growth = sum((value is not None) - (other in entries) for other, value in pending.items())
    return bool(len(entries) + growth >= limit)


class View:
    """Reads that claim nothing. Under OBFT they may be slightly out of date."""

    def __init__(self, partitions: Partitions) -> None:
        self._partitions = partitions
        self._drafts: dict[str, _Draft] = {}

    @property
    def level(self) -> int:
        """The cluster's level. It changes only between epochs."""
        return int(self.peek(levels.PARTITION, levels.KEY) or levels.LOWEST)

    def peek(self, partition: str, key: str) -> bytes | None:
        draft = self._drafts.get(partition)
        if draft and key in draft.writes:
            return draft.writes[key]
        return self._partitions[partition].entries.get(key)

    def peek_all(self, partition: str) -> list[tuple[str, bytes]]:
        """Every key and value, sorted by key."""
        draft = self._drafts.get(partition)
        merged = self._partitions[partition].entries | (draft.writes if draft else {})
        return sorted((key, value) for key, value in merged.items() if value is not None)

    def keys_with(self, partition: str, fragment: str) -> list[str]:
        """The sorted keys that contain `fragment`. It reads no value, so it is quick."""
        draft = self._drafts.get(partition)
        writes = draft.writes if draft else {}
        held = self._partitions[partition].entries
        keys = [key for key in held if fragment in key and key not in writes]
        keys += [key for key, value in writes.items() if fragment in key and value is not None]
        return sorted(keys)


class Transaction(View):
    """Everything but `peek` claims its partition: no other request changes it in between.

    A partition is any name of up to 64 characters; each switch's name is one. Under OBFT,
    requests that claim different partitions do not wait for each other.
    """

    def __init__(self, partitions: Partitions, switches: Container[str]) -> None:
        super().__init__(partitions)
        self.caller = Caller("", is_admin=True, counter=0)
        self._switches = switches
        self._claimed: dict[str, None] = {}
        # For the history, and of the current request.
        self._flows: dict[str, bytes] = {}
        self._positions: list[int] = []
        self._undo: list[tuple[dict[Any, Any], Any, Any]] = []

    def claim(self, partition: str) -> None:
        self._draft(partition)

    def get(self, partition: str, key: str) -> bytes | None:
        self._draft(partition)
        return self.peek(partition, key)

    def get_all(self, partition: str) -> list[tuple[str, bytes]]:
        self._draft(partition)
        return self.peek_all(partition)

    def put(self, partition: str, key: str, value: bytes) -> None:
        if not (isinstance(key, str) and isinstance(value, bytes)):
            raise TypeError("a key must be str, and a value bytes")
        if len(key) > limits.KEY_CHARACTERS or len(value) > limits.VALUE_BYTES:
            raise Refusal(
                f"a key may have {limits.KEY_CHARACTERS} characters, "
                f"and a value {limits.VALUE_BYTES} bytes"
            )
        # A lone surrogate must fail here, and not when the outcome is encoded.
        key.encode()
        writes, entries = self._draft(partition).writes, self._partitions[partition].entries
        if len(entries) + len(writes) >= limits.PARTITION_ENTRIES:
            is_routers = levels.SECOND_ROUTER.at(self.level) and (
                partition in self._switches or partition[0] == "#"
            )
            limit = limits.PARTITION_ENTRIES * (_ROUTER_ENTRIES_FACTOR if is_routers else 1)
            if _is_full(entries, writes, key, limit):
                raise Refusal(f"partition {partition} is full ({limit} entries)")
        self._undo.append((writes, key, writes.get(key, _ABSENT)))
        writes[key] = value

    def delete(self, partition: str, key: str) -> None:
        if self.get(partition, key) is not None:
            self._set(self._draft(partition).writes, key, None)

    def install(self, switch: str, rule: Rule) -> None:
        """Add a rule, replacing any with the same priority and match."""
        if rule.meter is not None and not self.has_meter(switch, rule.meter):
            raise ValueError(f"{switch} has no meter {rule.meter}")
        needs_pipeline = rule.table or rule.goto or rule.match.in_port == rules.CONTROLLER
        if needs_pipeline and not levels.PIPELINE.at(self.level):
            raise ValueError(f"that rule needs level {levels.PIPELINE.since}")
        raw = rule.add()
        key = table.rule_key(rule.priority, wire.match_at(raw, table.MATCH_OFFSET), rule.table)
        self._configure(switch, key, raw)
        if rule.meter is not None:
            self._drafts[switch].metered.setdefault(rule.meter, []).append(key)

    def uninstall(self, switch: str, priority: int, match: Match) -> None:
        self._configure(switch, table.rule_key(priority, match.encode()), None)

    def withdraw(self, switch: str, rule: Rule) -> None:
        """`uninstall`, for a rule of any table."""
        key = table.rule_key(rule.priority, rule.match.encode(), rule.table)
        self._configure(switch, key, None)

    def set_encoded(self, switch: str, key: bytes, raw: bytes | None, meter: int = 0) -> None:
        """`install` or `uninstall` unchecked, for the router, which may have thousands to make."""
        self._configure(switch, key, raw)
        if meter:
            self._drafts[switch].metered.setdefault(meter, []).append(key)

    def get_encoded(self, switch: str, key: bytes) -> bytes | None:
        return self._entry(switch, key)

    def count_rules(self, switch: str) -> int:
        pending, held = self._switch_draft(switch).table, self._partitions[switch].table
        changed = [item for item in pending.items() if not item[0].startswith(table.METER)]
        growth = sum((raw is not None) - (key in held.entries) for key, raw in changed)
        return len(held.entries) - held.meter_count + growth

    def rule_using(self, switch: str, meter: int) -> Rule | None:
        """The first rule that has this meter."""
        pending, held = self._switch_draft(switch).metered, self._partitions[switch].table.metered
        for key in sorted({*pending.get(meter, ()), *held.get(meter, ())}):
            if (raw := self._entry(switch, key)) and rules.meter_of(raw) == meter:
                return Rule.decode(raw)
        return None

    def has_meter(self, switch: str, meter: int) -> bool:
        return self._entry(switch, table.meter_key(meter)) is not None

    def set_meter(self, switch: str, meter: int, bits_per_second: int) -> None:
        if not (0 < meter <= _METERS and bits_per_second > 0):
            raise ValueError(f"a meter needs a number from 1 to {_METERS} and a positive rate")
        raw = rules.meter_add(meter, bits_per_second, self.level)
        self._configure(switch, table.meter_key(meter), raw)

    def remove_meter(self, switch: str, meter: int) -> None:
        """Uninstall the rules that use it first."""
        if self.rule_using(switch, meter):
            raise ValueError(f"a rule on {switch} still uses meter {meter}")
        self._configure(switch, table.meter_key(meter), None)

    def emit(self, switch: str, port: int, packet: bytes) -> None:
        """Send a packet out of a port, at most once."""
        rules.check_port(port)
        check_packet(packet)
        raw = wire.packet_out(port, packet)
        self._set(self._switch_draft(switch).packets, raw, raw)

    def inject(self, switch: str, packet: bytes) -> None:
        """Pass a packet through the switch's rules, as if from the port `CONTROLLER`."""
        check_packet(packet)
        raw = wire.packet_out(wire.PORT_TABLE, packet)
        self._set(self._switch_draft(switch).packets, raw, raw)

    def note_flow(self, flow_id: str) -> None:
        """`ryu-bft history --flow` then lists this request."""
        if flow_id not in self._flows:
            # As in `put`.
            flow_id.encode()
            self._set(self._flows, flow_id[: limits.FLOW_ID_CHARACTERS], b"")

    def note_drop(self, cause: str, reason: str) -> None:
        """Say why this packet goes no further. Only `ryu-bft explain` hears it."""

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If the block raises `Refusal`, its writes are undone, so the handler may catch it."""
        mark = len(self._undo)
        try:
            yield
        except Refusal:
            self._undo_to(mark)
            raise

    def _undo_to(self, mark: int) -> None:
        while len(self._undo) > mark:
            pending, key, previous = self._undo.pop()
            if previous is _ABSENT:
                del pending[key]
            else:
                pending[key] = previous

    def _entry(self, switch: str, key: bytes) -> bytes | None:
        pending = self._switch_draft(switch).table
        return pending.get(key, self._partitions[switch].table.entries.get(key))

    def _configure(self, switch: str, key: bytes, raw: bytes | None) -> None:
        draft = self._switch_draft(switch)
        pending, entries = draft.table, self._partitions[switch].table.entries
        if raw and _is_full(entries, pending, key, limits.RULES_PER_SWITCH):
            raise SwitchFull(switch, f"{switch} is full ({limits.RULES_PER_SWITCH} rules)")
        if table.bulk_of(raw) and levels.BOUNDED_RULE_BYTES.at(self.level):
            self._check_bulk(switch, pending | {key: raw})
        if key not in pending:
            draft.authors[key] = self._positions
        elif pending[key] != raw:
            self._set(draft.authors, key, self._positions)
        self._set(pending, key, raw)

    def _check_bulk(self, switch: str, pending: dict[bytes, bytes | None]) -> None:
        held, bulk_of = self._partitions[switch].table, table.bulk_of
        growth = sum(bulk_of(raw) - bulk_of(held.entries.get(key)) for key, raw in pending.items())
        most = limits.BULKY_RULE_BYTES_PER_SWITCH
        if growth > 0 and held.bulk + growth > most:
            reason = f"{switch} is full ({most // limits.MIB} MiB of rules with many outputs)"
            raise SwitchFull(switch, reason)

    def _switch_draft(self, switch: str) -> _Draft:
        if switch not in self._switches:
            raise ValueError(f"there is no switch {switch!r}")
        return self._draft(switch)

    def _draft(self, partition: str) -> _Draft:
        draft = self._drafts.get(partition)
        if draft is None:
            if not (isinstance(partition, str) and 0 < len(partition) <= 64):
                raise ValueError("a partition's name must have from 1 to 64 characters")
            partition.encode()
            draft = self._drafts[partition] = _Draft()
        self._claimed[partition] = None
        return draft

    def _set(self, pending: dict[Any, Any], key: object, value: object) -> None:
        self._undo.append((pending, key, pending.get(key, _ABSENT)))
        pending[key] = value


class Batch(Transaction):
    """The machine's side of a transaction, which may span several requests."""

    def begin(self, caller: Caller) -> None:
        self.caller = caller
        self._claimed = {}
        self._flows, self._positions = {}, []
        self._undo = []

    def rule(self, switch: str, key: bytes) -> Rule | None:
        raw = self._entry(switch, key) if key.startswith(table.RULE) else None
        return Rule.decode(raw) if raw else None

    def use_switches(self, switches: Container[str]) -> None:
        self._switches = switches

    def clear_switch(self, switch: str) -> None:
        for key, _ in self.get_all(switch):
            self.delete(switch, key)
        for rule in [*self._partitions[switch].table.entries, *self._drafts[switch].table]:
            self._configure(switch, rule, None)

    def has_claimed(self, partition: str) -> bool:
        return partition in self._claimed

    def claimed_switches(self) -> tuple[str, ...]:
        return tuple(name for name in self._claimed if name in self._switches)

    def roll_back(self) -> None:
        """Undo the current request's writes. Its claims stay: a refusal rests on what it read."""
        self._undo_to(0)

    def traces(self) -> tuple[tuple[str, ...], list[int]]:
        """The flows that the current request has noted, and a list that `locate_rules` fills."""
        return tuple(self._flows), self._positions

    def locate_rules(self) -> None:
        """After `changes`: tell each request where its rules are among all their messages."""
        at = 0
        for _, draft in sorted(self._drafts.items()):
            for key in draft.sent:
                draft.authors[key].append(at)
                at += 1
            at += len(draft.packets)

    def changes(self) -> tuple[Change, ...]:
        return tuple(self._change(name, self._drafts[name]) for name in sorted(self._drafts))

    def _change(self, name: str, draft: _Draft) -> Change:
        partition = self._partitions[name]
        entries = partition.table.entries
        if not draft.table:
            return Change(
                name, partition.version, tuple(sorted(draft.writes.items())), tuple(draft.packets)
            )
        net = sorted(item for item in draft.table.items() if item[1] != entries.get(item[0]))
        # New meters come before the rules that use them, and old ones go after.
        removed = [key for key, raw in reversed(net) if raw is None]
        draft.sent = [key for key, raw in net if raw] + removed
        openflow = (*[raw for _, raw in net if raw], *map(table.removal, removed), *draft.packets)
        return Change(name, partition.version, tuple(sorted(draft.writes.items())), openflow)
