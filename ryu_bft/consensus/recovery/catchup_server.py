"""Answering peers that lack something. A short question can buy megabytes, so it is paced."""

from collections import defaultdict

from msgspec.structs import replace

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.catchup import Fetch, Parts, Want
from ryu_bft.common.rate import TokenBucket
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.epoch import Epoch
from ryu_bft.consensus.execution.parts import packed
from ryu_bft.consensus.membership.local import Seat
from ryu_bft.consensus.recovery.history import Chapter, History

# What looking up one digest counts as.
_LOOKUP_BYTES = 256


class Archive:
    def __init__(self, history: History, seat: Seat, clock: Clock) -> None:
        self._seat, self._clock = seat, clock
        self._history = history
        self._served_at: dict[str, float] = {}
        self._allowances: defaultdict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(limits.PART_BYTES_PER_SECOND)
        )

    def on_fetch(self, sender: str, fetch: Fetch, epoch: Epoch) -> None:
        is_too_soon = self._clock.now < self._served_at.get(sender, 0.0)
        if is_too_soon or not self._allowances[sender].allows(self._clock.now):
            return
        self._served_at[sender] = self._clock.now + self._seat.committee.settings.heartbeat / 2
        reached = fetch.epoch
        for chapter in self._history.since(fetch.epoch):
            self._send(sender, chapter, fetch.only_word)
            reached += 1
        if reached != epoch.number:
            return
        self._send(sender, Chapter.of(epoch), fetch.only_word)
        known = set(fetch.known)
        for entry in () if fetch.only_word or epoch.closed else epoch.ledger.decided:
            if entry.decision and entry.run.digest not in known:
                self._seat.send((sender,), entry.decision)

    def on_want(self, sender: str, want: Want, epoch: Epoch) -> None:
        allowance = self._allowances[sender]
        is_current = want.epoch == epoch.number
        if not levels.DIGEST_REPORTS.at(epoch.level) or not allowance.allows(self._clock.now):
            return
        chapter = Chapter.of(epoch) if is_current else self._history.chapter(want.epoch)
        if chapter is None:
            return
        parts, size = [], _LOOKUP_BYTES * (len(want.parts) + len(chapter.parts))
        for digest in dict.fromkeys(want.parts):
            part = chapter.parts.get(digest) or (epoch.library.part(digest) if is_current else None)
            if part and size < limits.PART_BYTES_PER_SECOND:
                parts.append(part)
                size += len(part)
        messages = list(packed(want.epoch, parts))
        if is_current and (votes := epoch.library.certificates(dict.fromkeys(want.certificates))):
            first = messages.pop(0) if messages else Parts(want.epoch, ())
            messages.insert(0, replace(first, certificates=votes))
            size += _LOOKUP_BYTES * sum(map(len, votes))
        allowance.spend(size)
        for message in messages:
            self._seat.send((sender,), message)

    def _send(self, peer: str, chapter: Chapter, only_word: bool) -> None:
        if chapter.word.outcomes:
            self._seat.send((peer,), chapter.word)
        if only_word:
            return
        self._allowances[peer].spend(len(chapter.proof) + chapter.part_bytes)
        if closed := chapter.closed:
            self._seat.send((peer,), closed)
        for message in packed(chapter.epoch, chapter.parts.values()):
            self._seat.send((peer,), message)
