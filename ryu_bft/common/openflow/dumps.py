"""All that a switch holds, read from its replies to `full_dump_request`."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.openflow import contents, switch_messages, wire
from ryu_bft.common.openflow.contents import MatchField, SwitchAction
from ryu_bft.common.openflow.wire import Type

_RULE_1_0 = struct.Struct("!2xBx40s8xHHH6xQQ8x")
_RULE = struct.Struct("!2xB9xHHH6xQQ8x")
_RULE_1_5 = struct.Struct("!4xBxHHH4xQ")
_PORT_1_0, _PORT = struct.Struct("!2s6s16sII16x"), struct.Struct("!4s4x6s2x16sII24x")
_PORT_DOWN, _NO_RECEIVING, _NO_FLOODING, _NO_FORWARDING = 1, 4, 16, 32
_LINK_DOWN, _BLOCKED = 1, 2
_GROUP_KINDS = dict(enumerate(("all", "select", "indirect", "fast_failover")))
_PACKET_COUNT_1_5, _WATCH_PORT_1_5 = b"\x80\x02\x08\x08", 1


@dataclass(frozen=True, slots=True)
class SwitchRule:
    table: int
    priority: int
    match: tuple[MatchField, ...]
    actions: tuple[SwitchAction, ...]
    cookie: int = 0
    idle_timeout: int = 0
    hard_timeout: int = 0
    packets: int = field(default=0, compare=False)

    def __str__(self) -> str:
        numbers = {name: getattr(self, name) for name in ("cookie", "idle_timeout", "hard_timeout")}
        words = [f"table={self.table}", f"priority={self.priority}"]
        words += [f"{name}={value}" for name, value in numbers.items() if value]
        words += map(str, self.match)
        return f"{' '.join(words)} actions={contents.actions_in_words(self.actions)}"


@dataclass(frozen=True, slots=True)
class SwitchPort:
    number: int
    name: str
    mac: str
    is_off: bool
    has_link: bool
    receives: bool
    sends: bool
    is_flooded: bool


@dataclass(frozen=True, slots=True)
class GroupBucket:
    watch_port: int
    actions: tuple[SwitchAction, ...]


@dataclass(frozen=True, slots=True)
class SwitchGroup:
    kind: str
    buckets: tuple[GroupBucket, ...]


@dataclass
class SwitchTables:
    """`rules` are by table, and within one from the highest priority."""

    version: int = wire.VERSION
    rules: list[SwitchRule] = field(default_factory=list)
    groups: dict[int, SwitchGroup] = field(default_factory=dict)
    ports: dict[int, SwitchPort] = field(default_factory=dict)


def read_dump(data: bytes) -> SwitchTables:
    """Raises `MalformedError`."""
    tables, buffer, has_rules = SwitchTables(), bytearray(data), False
    try:
        for raw in iter(lambda: wire.take_message(buffer), None):
            tables.version = raw[0]
            if wire.type_of(raw) == Type.FEATURES_REPLY:
                tables.ports |= _ports(raw[32:], raw[0])
            elif wire.type_of(raw) == Type.MULTIPART_REPLY:
                has_rules |= switch_messages.dump_kind(raw) == switch_messages.FLOWS
                _add(tables, raw)
    except (struct.error, IndexError, ValueError) as error:
        raise MalformedError(str(error)) from None
    if not has_rules:
        raise MalformedError("no list of rules")
    tables.rules.sort(key=lambda rule: (rule.table, -rule.priority))
    return tables


def read_flow_mod(raw: bytes) -> SwitchRule:
    if raw[0] == wire.V1_0:
        cookie, idle, hard, priority = struct.unpack_from("!Q2xHHH", raw, 48)
        actions = contents.read_actions(raw[72:], wire.V1_0)
        return SwitchRule(
            0, priority, contents.read_match_1_0(raw[8:]), actions, cookie, idle, hard
        )
    cookie, table, idle, hard, priority = struct.unpack_from("!Q8xBxHHH", raw, 8)
    match, rest = _split_match(raw[48:])
    return SwitchRule(table, priority, match, contents.read_instructions(rest), cookie, idle, hard)


def _add(tables: SwitchTables, raw: bytes) -> None:
    version, kind = raw[0], switch_messages.dump_kind(raw)
    if kind == switch_messages.PORTS:
        tables.ports |= _ports(raw[16:], version)
    elif kind == switch_messages.FLOWS:
        tables.rules += (_rule(entry, version) for entry in switch_messages.dump_entries(raw))
    elif kind == switch_messages.GROUPS:
        for entry in switch_messages.dump_entries(raw):
            group = SwitchGroup(_GROUP_KINDS.get(entry[2], "unknown"), (*_buckets(entry, version),))
            tables.groups[int.from_bytes(entry[4:8], "big")] = group


def _split_match(data: bytes) -> tuple[tuple[MatchField, ...], bytes]:
    match = wire.match_at(data, 0)
    return contents.read_match(match), data[len(wire.padded(match)) :]


def _rule(entry: bytes, version: int) -> SwitchRule:
    if version == wire.V1_0:
        table, fixed, priority, idle, hard, cookie, packets = _RULE_1_0.unpack_from(entry)
        match = contents.read_match_1_0(fixed)
        actions = contents.read_actions(entry[_RULE_1_0.size :], version)
    elif version == wire.V1_5:
        table, priority, idle, hard, cookie = _RULE_1_5.unpack_from(entry)
        match, rest = _split_match(entry[_RULE_1_5.size :])
        # Its statistics are laid out like a match.
        statistics = wire.match_at(rest, 0)
        counts = [each[4:] for each in wire.fields_of(statistics) if each[:4] == _PACKET_COUNT_1_5]
        packets = int.from_bytes(b"".join(counts[:1]), "big")
        actions = contents.read_instructions(rest[len(wire.padded(statistics)) :])
    else:
        table, priority, idle, hard, cookie, packets = _RULE.unpack_from(entry)
        match, rest = _split_match(entry[_RULE.size :])
        actions = contents.read_instructions(rest)
    return SwitchRule(table, priority, match, actions, cookie, idle, hard, packets)


def _buckets(entry: bytes, version: int) -> Iterator[GroupBucket]:
    data = entry[16:][: int.from_bytes(entry[8:10], "big")] if version == wire.V1_5 else entry[8:]
    while data:
        size, second, watched = struct.unpack_from("!HHI", data)
        if size < 8:
            raise MalformedError("a bucket that is too short")
        if version == wire.V1_5:
            actions, properties = data[8 : 8 + second], dict(wire.parts_of(data[8 + second : size]))
            watched = int.from_bytes(properties.get(_WATCH_PORT_1_5, b"\xff" * 4), "big")
        else:
            actions = data[16:size]
        yield GroupBucket(watched, contents.read_actions(actions))
        data = data[size:]


def _ports(data: bytes, version: int) -> dict[int, SwitchPort]:
    layout, ports = _PORT_1_0 if version == wire.V1_0 else _PORT, {}
    while data:
        size = max(40, int.from_bytes(data[4:6], "big")) if version >= wire.V1_4 else layout.size
        first, mac, name, config, state = layout.unpack_from(data[:size].ljust(layout.size, b"\0"))
        number, text = wire.port_at(first, version), name.partition(b"\0")[0]
        is_blocked = state & 0x300 == 0x300 if version == wire.V1_0 else state & _BLOCKED
        ports[number] = SwitchPort(
            number,
            text.decode(errors="replace"),
            mac.hex(":"),
            is_off=bool(config & _PORT_DOWN),
            has_link=not state & _LINK_DOWN,
            receives=not (config & _NO_RECEIVING or is_blocked),
            sends=not (config & _NO_FORWARDING or is_blocked),
            is_flooded=not config & _NO_FLOODING,
        )
        data = data[size:]
    return ports
