"""Asking for the history's rows, so that a liar can neither add one nor take one away."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec

from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import call_http, read_app
from ryu_bft.client.survey import believed
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.history import (
    APP_RULES_PATH,
    QUERY,
    AppRules,
    DroppedChanges,
    HistoryRow,
    HistorySelection,
    LoggedChange,
    Misdated,
)
from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.state.rows import TOO_LONG

_ROUNDS = 3
_APP_SECONDS = 5.0
_decode_row = msgspec.msgpack.Decoder(HistoryRow).decode

IsWitness = Callable[[Collection[str]], bool]
# An entry's member, kind and signed time.
EntryKey = tuple[str, str, int]
Row = TypeVar("Row", DroppedChanges, Misdated)


@dataclass
class HistoryRows:
    changes: list[LoggedChange] = field(default_factory=list)
    dropped: list[DroppedChanges] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # When the replicas applied the entries that are misdated.
    seen: dict[EntryKey, int] = field(default_factory=dict)


def agreed_rows(connection: Connection, wanted: HistorySelection) -> HistoryRows:
    """A row that too few replicas have may be a lie, or the others may lag. So it asks again."""
    is_witness = connection.requester.evidence_pool.is_witness
    said: dict[str, dict[bytes, None]] = {}
    first: set[bytes] | None = None
    for remaining in reversed(range(_ROUNDS)):
        for name, rows in connection.rows_of_each(QUERY + encode(wanted)).items():
            said.setdefault(name, {}).update(dict.fromkeys(rows))
        # Later rows are not waited for: a busy cluster always has some.
        first = first if first is not None else {row for rows in said.values() for row in rows}
        agreed = believed(said, is_witness)
        dropped = _agreed_drops(said, is_witness)
        doubted = _doubted(first.difference(agreed), dropped, wanted)
        is_heard = len(said) >= connection.quorums.reports
        if (is_heard and not doubted) or not remaining:
            break
        connection.wait(lambda: False, connection.bundle.cluster.settings.timeout / 2)
    if TOO_LONG in agreed:
        raise RyuBftError("too much of the history matches; narrow it by member, switch or time")
    changes = [row for row in map(_decode_row, agreed) if isinstance(row, LoggedChange)]
    found = HistoryRows(changes, dropped, seen=_agreed_times(said, is_witness))
    if not is_heard:
        found.warnings.append(f"only {len(said)} replicas answered, so entries may be missing")
    if alone := sorted(name for name, rows in said.items() if not doubted.isdisjoint(rows)):
        found.warnings.append(f"left out what only {', '.join(alone)} said; see `ryu-bft status`")
    return found


def app_rows(connection: Connection, wanted: HistorySelection) -> tuple[HistoryRows, int | None]:
    """The rules that a hosted app wrote; and when it was started afresh, if it has been."""
    try:
        app = read_app(connection)
        if not (app and app.is_running):
            raise RyuBftError("the app does not run; see `ryu-bft status`")
        call = HttpCall("POST", APP_RULES_PATH, (), encode(wanted))
        response = call_http(connection, call, min(_APP_SECONDS, connection.timeout))
        answer = msgspec.msgpack.decode(response.body, type=AppRules)
    except (RyuBftError, msgspec.DecodeError) as error:
        return HistoryRows(warnings=[f"the app's rules are missing, as {error}"]), None
    changes = [row for row in map(_decode_row, answer.rows) if isinstance(row, LoggedChange)]
    dropped = list(_rows_of(DroppedChanges, answer.rows))
    return HistoryRows(changes, dropped), answer.time if answer.start > 1 else None


def _doubted(
    rows: set[bytes], dropped: list[DroppedChanges], wanted: HistorySelection
) -> set[bytes]:
    """Correct replicas differ on what has just been dropped, and on what they find misdated."""
    floors = {(each.member, each.kind): each.until for each in dropped}

    def is_doubted(raw: bytes) -> bool:
        try:
            row = _decode_row(raw)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return True
        if not isinstance(row, LoggedChange):
            return False
        return wanted.covers(row.time) and row.time > floors.get((row.member, row.kind), -1)

    return set(filter(is_doubted, rows))


def _rows_of(kind: type[Row], rows: Iterable[bytes]) -> Iterator[Row]:
    tag = kind.__name__.encode()
    for raw in rows:
        if tag in raw[:16]:
            with suppress(msgspec.DecodeError, UnicodeDecodeError):
                yield msgspec.msgpack.decode(raw, type=kind)


def _agreed_drops(
    said: dict[str, dict[bytes, None]], is_witness: IsWitness
) -> list[DroppedChanges]:
    """Busy replicas differ on these, so it takes the highest figures that a witness reaches."""
    claims: dict[tuple[str, str], list[tuple[str, DroppedChanges]]] = {}
    for name, rows in said.items():
        for drop in _rows_of(DroppedChanges, rows):
            claims.setdefault((drop.member, drop.kind), []).append((name, drop))
    drops = []
    for _, each in sorted(claims.items()):
        count = _reached([(drop.count, name) for name, drop in each], is_witness)
        until = _reached([(drop.until, name) for name, drop in each], is_witness)
        if count:
            drops.append(DroppedChanges(each[0][1].member, each[0][1].kind, count, until))
    return drops


def _agreed_times(said: dict[str, dict[bytes, None]], is_witness: IsWitness) -> dict[EntryKey, int]:
    """An entry is moved as far as a witness says, and so no further than a correct replica does."""
    claims: dict[tuple[EntryKey, int], list[tuple[int, str]]] = {}
    for name, rows in said.items():
        for note in _rows_of(Misdated, rows):
            key, way = (note.member, note.kind, note.time), 1 if note.seen > note.time else -1
            claims.setdefault((key, way), []).append((abs(note.seen - note.time), name))
    return {
        key: key[2] + way * error
        for (key, way), errors in claims.items()
        if (error := _reached(errors, is_witness))
    }


def _reached(figures: list[tuple[int, str]], is_witness: IsWitness) -> int:
    names = set()
    for figure, name in sorted(figures, reverse=True):
        names.add(name)
        if is_witness(names):
            return figure
    return 0
