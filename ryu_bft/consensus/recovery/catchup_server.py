"""Answering peers that lack something. A short question can buy megabytes, so it is paced."""

from collections import defaultdict

from msgspec.structs import replace

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.catchup import Fetch, Parts, Want
from ryu_bft.common.rate import TokenBucket
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.epoch import Epoch
from ryu_bft.consensus.execution.parts import packed
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.recovery.history import ClosedEpoch, History

# What looking up one digest counts as.
_LOOKUP_BYTES = 256


class CatchUpServer:
    def __init__(self, history: History, membership: LocalMembership, clock: Clock) -> None:
        self._membership, self._clock = membership, clock
        self._history = history
        self._served_at: dict[str, float] = {}
        self._allowances: defaultdict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(limits.PART_BYTES_PER_SECOND)
        )

    def on_fetch(self, sender: str, fetch: Fetch, epoch: Epoch) -> None:
        is_too_soon = self._clock.now < self._served_at.get(sender, 0.0)
        if is_too_soon or not self._allowances[sender].allows(self._clock.now):
            return
        self._served_at[sender] = (
            self._clock.now + self._membership.committee.settings.heartbeat / 2
        )
        reached = fetch.epoch
        for closed_epoch in self._history.since(fetch.epoch):
            self._send(sender, closed_epoch, fetch.only_word)
            reached += 1
        if reached != epoch.number:
            return
        self._send(sender, ClosedEpoch.of(epoch), fetch.only_word)
        known = set(fetch.known)
        for entry in () if fetch.only_word or epoch.closed else epoch.ledger.decided:
            if entry.decision and entry.run.digest not in known:
                self._membership.send((sender,), entry.decision)

    def on_want(self, sender: str, want: Want, epoch: Epoch) -> None:
        allowance = self._allowances[sender]
        is_current = want.epoch == epoch.number
        if not levels.DIGEST_REPORTS.at(epoch.level) or not allowance.allows(self._clock.now):
            return
        closed_epoch = (
            ClosedEpoch.of(epoch) if is_current else self._history.closed_epoch(want.epoch)
        )
        if closed_epoch is None:
            return
        parts, size = [], _LOOKUP_BYTES * (len(want.parts) + len(closed_epoch.parts))
        for digest in dict.fromkeys(want.parts):
            part = closed_epoch.parts.get(digest) or (
                epoch.payload_store.part(digest) if is_current else None
            )
            if part and size < limits.PART_BYTES_PER_SECOND:
                parts.append(part)
                size += len(part)
        messages = list(packed(want.epoch, parts))
        if is_current and (
            votes := epoch.payload_store.certificates(dict.fromkeys(want.certificates))
        ):
            first = messages.pop(0) if messages else Parts(want.epoch, ())
            messages.insert(0, replace(first, certificates=votes))
            size += _LOOKUP_BYTES * sum(map(len, votes))
        allowance.spend(size)
        for message in messages:
            self._membership.send((sender,), message)

    def _send(self, peer: str, closed_epoch: ClosedEpoch, only_word: bool) -> None:
        if closed_epoch.word.outcomes:
            self._membership.send((peer,), closed_epoch.word)
        if only_word:
            return
        self._allowances[peer].spend(len(closed_epoch.proof) + closed_epoch.part_bytes)
        if closed := closed_epoch.closed:
            self._membership.send((peer,), closed)
        for message in packed(closed_epoch.epoch, closed_epoch.parts.values()):
            self._membership.send((peer,), message)
