"""The newest changes of each member.

It lies beside the partitions and claims none, so it puts no request in another's way. Replicas
apply unrelated outcomes in different orders, and it comes out the same in all of them.
"""

from bisect import insort
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import accumulate

from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.history import DroppedChanges, HistorySelection, LoggedChange
from ryu_bft.common.messages.service import ChangeKind, RecordedResult, Result, Update


class FrozenShare(Message, frozen=True):
    dropped: DroppedChanges
    entries: tuple[tuple[int, bytes], ...]


class _MemberShare:
    """One member's entries of one kind: the latest by their time, as many as fit."""

    __slots__ = ("dropped", "entries", "floor", "size")

    def __init__(self, entries: Iterable[tuple[int, bytes]] = ()) -> None:
        self.entries = deque(entries)
        self.size = sum(len(raw) for _, raw in self.entries)
        # How many are gone, and the time of the latest of those.
        self.dropped, self.floor = 0, -1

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
        for each in frozen:
            share = _MemberShare(each.entries)
            share.dropped, share.floor = each.dropped.count, each.dropped.until
            self._shares.setdefault(each.dropped.kind, {})[each.dropped.member] = share

    def add(self, change: LoggedChange) -> None:
        shares = self._shares.setdefault(change.kind, {})
        if is_new := change.member not in shares:
            shares[change.member] = _MemberShare()
        share = shares[change.member]
        share.add(change.time, _encoded(change))
        size = max(self._room // len(shares), self._least_share)
        for each in shares.values() if is_new else (share,):
            each.shrink_to(size)

    def add_outcome(self, results: Iterable[Result], updates: Iterable[Update]) -> None:
        sent: list[tuple[str, int, bytes]] = []
        for it in results:
            if isinstance(it, RecordedResult):
                sent = sent or [(u.switch, u.version, raw) for u in updates for raw in u.openflow]
                # Only more than f liars can get a position past the end accepted.
                end = len(sent)
                rules = tuple([sent[at] for at in it.positions if at < end])
                has_room = len(it.payload) <= limits.HISTORY_ANSWER_BYTES or it.kind == "admin"
                request = it.requester, it.kind, it.counter, it.cause
                self.add(LoggedChange(*request, it.payload if has_room else b"", it.flows, rules))

    def rows(self, wanted: HistorySelection) -> Iterator[bytes]:
        for share, dropped in self._every():
            is_of_kind = wanted.kinds is None or dropped.kind in wanted.kinds
            if not is_of_kind or wanted.member not in (None, dropped.member):
                continue
            if dropped.until >= wanted.since:
                yield encode(dropped)
            rows = [raw for time, raw in share.entries if wanted.since <= time <= wanted.until]
            for fragment in wanted.fragments:
                rows = [raw for raw in rows if fragment in raw]
            yield from rows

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
