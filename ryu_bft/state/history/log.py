"""The newest changes of each member.

It lies beside the partitions and claims none, so it puts no request in another's way. Replicas
apply unrelated outcomes in different orders, and it comes out the same in all of them.

The replicas agree on no time, so an entry has its signer's. Where that is far out, each replica
notes its own beside it. Those notes are no part of the agreed state.
"""

from bisect import insort
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import accumulate

from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.history import (
    DroppedChanges,
    HistorySelection,
    LoggedChange,
    Misdated,
)
from ryu_bft.common.messages.service import ChangeKind, RecordedResult, Result, Update

_SKEW = limits.HISTORY_SKEW_SECONDS * 10**9


class FrozenShare(Message, frozen=True):
    dropped: DroppedChanges
    entries: tuple[tuple[int, bytes], ...]


class _MemberShare:
    """One member's entries of one kind: the latest by their time, as many as fit."""

    __slots__ = ("dropped", "entries", "floor", "floor_seen", "seen", "size")

    def __init__(self, entries: Iterable[tuple[int, bytes]] = ()) -> None:
        self.entries = deque(entries)
        self.size = sum(len(raw) for _, raw in self.entries)
        # How many are gone, and the time of the latest of those.
        self.dropped, self.floor = 0, -1
        # When this replica applied each misdated entry; and the latest such that is gone.
        self.seen: dict[int, int] = {}
        self.floor_seen = -1

    def note(self, time: int, seen: int) -> None:
        if time <= self.floor:
            self.floor_seen = max(self.floor_seen, seen)
        else:
            self.seen.setdefault(time, seen)

    def add(self, time: int, raw: bytes) -> None:
        if time <= self.floor:
            self.dropped += 1
            return
        if self.entries and time < self.entries[-1][0]:
            insort(self.entries, (time, raw))
        else:
            self.entries.append((time, raw))
        self.size += len(raw)

    def shrink_to(self, size: int) -> None:
        while self.size > size:
            self.floor, raw = self.entries.popleft()
            self.size -= len(raw)
            self.floor_seen = max(self.floor_seen, self.seen.pop(self.floor, -1))
            self.dropped += 1


class ChangeLog:
    def __init__(
        self,
        frozen: Iterable[FrozenShare] = (),
        room: int = limits.HISTORY_BYTES_PER_KIND,
        least_share: int = limits.HISTORY_BYTES_PER_MEMBER,
    ) -> None:
        """The members that have made changes of a kind share its `room` evenly."""
        self._room, self._least_share = room, least_share
        self._shares: dict[ChangeKind, dict[str, _MemberShare]] = {}
        # Whoever stores the notes clears this.
        self.has_new_notes = False
        for each in frozen:
            share = _MemberShare(each.entries)
            share.dropped, share.floor = each.dropped.count, each.dropped.until
            self._shares.setdefault(each.dropped.kind, {})[each.dropped.member] = share

    def add(self, change: LoggedChange, now: int = 0) -> None:
        """`now` is this replica's time, or 0 if the change is only being replayed."""
        shares = self._shares.setdefault(change.kind, {})
        if is_new := change.member not in shares:
            shares[change.member] = _MemberShare()
        share = shares[change.member]
        share.add(change.time, _encoded(change))
        if now and abs(now - change.time) > _SKEW:
            share.note(change.time, now)
            self.has_new_notes = True
        size = max(self._room // len(shares), self._least_share)
        for each in shares.values() if is_new else (share,):
            each.shrink_to(size)

    def add_outcome(self, results: Iterable[Result], updates: Iterable[Update], now: int) -> None:
        sent: list[tuple[str, int, bytes]] = []
        for it in results:
            if isinstance(it, RecordedResult):
                sent = sent or [(u.switch, u.version, raw) for u in updates for raw in u.openflow]
                # Only more than f liars can get a position past the end accepted.
                end = len(sent)
                rules = tuple([sent[at] for at in it.positions if at < end])
                has_room = len(it.payload) <= limits.HISTORY_ANSWER_BYTES or it.kind == "admin"
                request = it.requester, it.kind, it.counter, it.cause
                answer = it.payload if has_room else b""
                self.add(LoggedChange(*request, answer, it.flows, rules), now)

    def rows(self, wanted: HistorySelection) -> Iterator[bytes]:
        """Misdated entries are given whatever time is asked for, as replicas differ on theirs."""
        for share, dropped in self._every():
            is_of_kind = wanted.kinds is None or dropped.kind in wanted.kinds
            if not is_of_kind or wanted.member not in (None, dropped.member):
                continue
            if (until := max(share.floor, share.floor_seen)) >= wanted.since:
                yield encode(replace(dropped, until=until))
            found = [it for it in share.entries if wanted.covers(it[0]) or it[0] in share.seen]
            for fragment in wanted.fragments:
                found = [it for it in found if fragment in it[1]]
            for time, raw in found:
                yield raw
                if time in share.seen:
                    yield encode(Misdated(dropped.member, dropped.kind, time, share.seen[time]))

    def misdated(self) -> list[Misdated]:
        """This replica's notes, for `recall`."""
        return [
            Misdated(dropped.member, dropped.kind, time, seen)
            for share, dropped in self._every()
            for time, seen in (*share.seen.items(), (share.floor, share.floor_seen))
            if seen >= 0
        ]

    def recall(self, notes: Iterable[Misdated]) -> None:
        for each in notes:
            if share := self._shares.get(each.kind, {}).get(each.member):
                share.note(each.time, each.seen)
                self.has_new_notes = True

    def freeze(self) -> tuple[FrozenShare, ...]:
        return tuple(FrozenShare(dropped, tuple(share.entries)) for share, dropped in self._every())

    def _every(self) -> Iterator[tuple[_MemberShare, DroppedChanges]]:
        for kind in sorted(self._shares):
            for member, share in sorted(self._shares[kind].items()):
                yield share, DroppedChanges(member, kind, share.dropped, share.floor)


def _encoded(change: LoggedChange) -> bytes:
    """Of very many rules, the first are kept and the rest counted."""
    raw = encode(change)
    if len(raw) <= limits.HISTORY_RULE_BYTES:
        return raw
    sizes = accumulate(len(encode(rule)) for rule in change.rules)
    kept = sum(size <= limits.HISTORY_RULE_BYTES for size in sizes)
    omitted = Counter(switch for switch, _, _ in change.rules[kept:])
    return encode(replace(change, rules=change.rules[:kept], omitted=tuple(omitted.items())))
