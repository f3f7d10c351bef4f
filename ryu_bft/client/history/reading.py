"""The history as operators get it: selected, in order and in words."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from typing import get_args

import msgspec

from ryu_bft.client.connection import Connection
from ryu_bft.client.history.causes import decode_cause, describe_cause, switches_named
from ryu_bft.client.history.patterns import RulePattern
from ryu_bft.client.history.rows import EntryKey, agreed_rows, app_rows
from ryu_bft.client.hosted import is_hosting
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.history import ChangeCause, HistorySelection, LoggedChange
from ryu_bft.common.messages.service import ChangeKind, Member, Repaired
from ryu_bft.common.openflow.describe import describe_mod
from ryu_bft.common.topology.reporting import suggestion

KINDS = get_args(ChangeKind)
_EPOCH = datetime.fromtimestamp(0, timezone.utc)
_MICROSECOND = timedelta(microseconds=1)
_LATEST = 2**63 - 1


@dataclass(frozen=True)
class RuleChange:
    switch: str
    # "add", "modify" or "delete"; or what a repair found: "foreign" or "missing".
    action: str
    rule: str
    # A switch's changes took effect in this order, whatever their signers' clocks say.
    version: int | None


@dataclass(frozen=True)
class HistoryEntry:
    time: datetime
    # Who signed it. None for a hosted app's timer, and for a restore.
    member: str | None
    kind: ChangeKind
    summary: str
    flows: list[str]
    switches: list[str]
    # Those that were asked for. An entry keeps only so many, and counts the rest.
    rules: list[RuleChange]
    rules_omitted: int
    # If this is far out, `time` is that at which the replicas applied the entry.
    signed_time: datetime


@dataclass(frozen=True)
class HistoryGap:
    """Entries up to `until` are gone. Without a count, a hosted app was then started afresh."""

    member: str | None
    kind: ChangeKind | None
    count: int | None
    until: datetime


@dataclass(frozen=True)
class HistoryListing:
    # The oldest first; and how many more match before those.
    entries: list[HistoryEntry]
    earlier: int
    dropped: list[HistoryGap]
    warnings: list[str]


@dataclass(frozen=True)
class HistoryFilter:
    switch: str | None = None
    flow: str | None = None
    member: str | None = None
    rule: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    limit: int | None = None
    kinds: Collection[ChangeKind] = ()


def read_history(
    connection: Connection, wanted: HistoryFilter, with_app_rules: bool = True
) -> HistoryListing:
    """Asking a hosted app for its rules is an input to it, so whoever polls should not."""
    connection.require(levels.HISTORY)
    selection, bundle = _selection(wanted), connection.bundle
    if wanted.flow and is_hosting(bundle):
        raise InputError("a hosted app's flows have no ids; find a rule by its fields, with --rule")
    rows = agreed_rows(connection, selection)
    changes, gaps, warnings = rows.changes, [], rows.warnings
    roster = connection.survey().roster
    warnings += _misspellings(wanted, roster)
    if not (bundle.name in roster and roster[bundle.name].role == "admin"):
        warnings.append(f"{bundle.name} is no administrator, and is shown only its own changes")
    elif with_app_rules and is_hosting(bundle):
        written, afresh = app_rows(connection, selection)
        changes = _joined(changes, written.changes)
        rows.dropped += written.dropped
        warnings += written.warnings
        if afresh and afresh >= selection.since:
            gaps.append(HistoryGap(None, None, None, _date(afresh)))
    gaps += (
        HistoryGap(it.member or None, it.kind, it.count, _date(it.until)) for it in rows.dropped
    )
    entries, earlier = select(changes, wanted, rows.seen)
    return HistoryListing(entries, earlier, gaps, warnings)


def select(
    changes: Iterable[LoggedChange],
    wanted: HistoryFilter,
    seen: Mapping[EntryKey, int] | None = None,
) -> tuple[list[HistoryEntry], int]:
    """The newest that match, and how many others do."""

    def time_of(change: LoggedChange) -> int:
        return (seen or {}).get((change.member, change.kind, change.time), change.time)

    pattern, covers = RulePattern(wanted.rule) if wanted.rule else None, _selection(wanted).covers
    timely = (change for change in changes if covers(change.time) or covers(time_of(change)))
    ordered = sorted(timely, key=lambda change: (time_of(change), change.member))
    if wanted.switch:
        ordered = _by_version(ordered, wanted.switch)
    entries: list[HistoryEntry] = []
    earlier = 0
    for change in reversed(ordered):
        cause = decode_cause(change.cause)
        if wanted.member not in (None, change.member) or wanted.flow not in (None, *change.flows):
            continue
        if wanted.switch not in (None, *_switches(change, cause)):
            continue
        is_full = len(entries) == wanted.limit
        rules = _rules(change, cause, wanted.switch) if pattern or not is_full else []
        if pattern and not (rules := [each for each in rules if pattern.matches(each.rule)]):
            continue
        if is_full:
            earlier += 1
        else:
            entry = _entry(change, cause, wanted.switch)
            entries.append(replace(entry, time=_date(time_of(change)), rules=rules))
    return entries[::-1], earlier


def _selection(wanted: HistoryFilter) -> HistorySelection:
    names = {"switch": wanted.switch, "flow": wanted.flow, "member": wanted.member}
    for what, name in names.items():
        most = limits.FLOW_ID_CHARACTERS if what == "flow" else 64
        if name is not None and not (0 < len(name) <= most and name.isprintable()):
            raise InputError(f"no {what} is called {name[:most]!r}; give its name")
    since = _nanoseconds(wanted.since) if wanted.since else 0
    until = min(_nanoseconds(wanted.until) + 999, _LATEST) if wanted.until else _LATEST
    if since > until:
        raise InputError("--since is later than --until; swap them")
    fragments = tuple(name.encode() for name in (wanted.switch, wanted.flow) if name)
    if not set(wanted.kinds) <= set(KINDS):
        raise InputError(f"a kind is one of {', '.join(KINDS)}")
    kinds = tuple(sorted(set(wanted.kinds))) or None
    return HistorySelection(wanted.member, since, until, fragments, kinds)


def _misspellings(wanted: HistoryFilter, roster: Mapping[str, Member]) -> Iterator[str]:
    """Whoever has left stays on the roster, as revoked."""
    switches = [name for name, member in roster.items() if member.role in ("guard", "revoked")]
    for what, name, known in ("switch", wanted.switch, switches), ("member", wanted.member, roster):
        if name and name not in known:
            hint = suggestion(name, known) or "`ryu-bft status` lists them"
            yield f"no {what} is called {name!r}; {hint}"


def _joined(requests: list[LoggedChange], written: list[LoggedChange]) -> list[LoggedChange]:
    """A call gets the rules that the app wrote for it. Both have its journal index as answer."""
    joined: dict[object, LoggedChange] = {}
    for change in (*requests, *written):
        is_call = change.kind == "command"
        key: object = change
        if is_call or change.rules:
            key = change.member, change.answer, is_call or change.cause
        if earlier := joined.get(key):
            change = msgspec.structs.replace(earlier, rules=earlier.rules + change.rules)
        joined[key] = change
    return list(joined.values())


def _by_version(changes: list[LoggedChange], switch: str) -> list[LoggedChange]:
    """Those with rules of the switch swap places, to be in the order in which it got them."""
    versions = [next((v for name, v, _ in each.rules if name == switch), None) for each in changes]
    in_order = iter(sorted((v, at) for at, v in enumerate(versions) if v is not None))
    return [changes[at if v is None else next(in_order)[1]] for at, v in enumerate(versions)]


def _switches(change: LoggedChange, cause: ChangeCause) -> set[str]:
    signer = [change.member] if change.member and change.kind in ("input", "repair") else []
    touched = [name for name, _, _ in change.rules] + [name for name, _ in change.omitted]
    return {*signer, *touched, *switches_named(cause)}


def _rules(change: LoggedChange, cause: ChangeCause, switch: str | None) -> list[RuleChange]:
    if isinstance(cause, Repaired):
        return [
            RuleChange(
                change.member, "missing" if is_missing else "foreign", describe_mod(raw)[1], None
            )
            for is_missing, raw in cause.entries
        ]
    chosen = (each for each in change.rules if switch in (None, each[0]))
    return [RuleChange(name, *describe_mod(raw), version) for name, version, raw in chosen]


def _entry(change: LoggedChange, cause: ChangeCause, switch: str | None) -> HistoryEntry:
    return HistoryEntry(
        time=_date(change.time),
        member=change.member or None,
        kind=change.kind,
        summary=describe_cause(cause, change),
        flows=list(change.flows),
        switches=sorted(_switches(change, cause)),
        rules=[],
        rules_omitted=sum(count for name, count in change.omitted if switch in (None, name)),
        signed_time=_date(change.time),
    )


def _date(nanoseconds: int) -> datetime:
    return _EPOCH + nanoseconds // 1000 * _MICROSECOND


def _nanoseconds(date: datetime) -> int:
    """One without a time zone is local."""
    aware = date if date.tzinfo else date.astimezone()
    return min(max(0, (aware - _EPOCH) // _MICROSECOND * 1000), _LATEST)
