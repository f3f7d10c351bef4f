"""What follows when too few copies are left: a skip, a restore or, as a last resort, a new run.

A skip edits entries that no quorum has dealt with. Each copy then replays them, and so gets its
memory back.
"""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from ryu_bft.common.messages.hosting import (
    WHOLE_SENDER,
    DetailedPulse,
    HttpCall,
    Pulse,
    Suspect,
    Trouble,
)
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import (
    MICROSECONDS,
    Disconnected,
    Entry,
    Screened,
    SkippedCall,
    decode_entry,
)
from ryu_bft.hosting.failures import bars
from ryu_bft.hosting.ledger import Head, Skip
from ryu_bft.hosting.memory import renewals
from ryu_bft.hosting.memory.records import MemoryRecord, Relaunch
from ryu_bft.hosting.spec import Spec
from ryu_bft.state import roster
from ryu_bft.state.transaction import Transaction

# The pause doubles with every short run, up to the second figure.
_PAUSE_SECONDS, _LONGEST_PAUSE, _SHORT_RUN = 1, 60, 300
# How much longer one copy may take than another to load the app, and to replay one entry.
_LOADING, _REPLAYING = 30 * MICROSECONDS, 2000
# Code that cannot be loaded is tried again after so long, and so is a restore that failed.
_RETRY = 10 * MICROSECONDS
_RESTORE_RETRIES = 2
_OF_THE_APP = ("hung", "crashed", "differs")


class Recovery:
    """It lives for one pulse."""

    def __init__(
        self, tx: Transaction, head: Head, record: MemoryRecord, spec: Spec, f: int
    ) -> None:
        self._tx, self._head, self._record, self._spec, self._f = tx, head, record, spec, f
        self._skip = ledger.skip(tx)

    def judge(self, complaints: Sequence[DetailedPulse]) -> Relaunch | None:
        """`complaints` are of this generation."""
        head = self._head
        if self._skip.is_replaying and head.settled >= self._skip.suspect.index:
            self._skip.is_replaying = False
            ledger.keep_skip(self._tx, self._skip)
            bars.set_ends(self._tx, head.now)
        troubled = [each for each in complaints if self._counts(each)]
        if self._is_quorum_left(len(troubled)):
            head.undecided_since = 0
            if any(each.trouble == "forgotten" for each in troubled):
                renewals.grant_favour(self._record, head)
            return None
        suspects = Counter(each.suspect for each in troubled if each.suspect)
        for suspect, count in suspects.items():
            if count > self._f and (entry := self._unsettled(suspect.index)):
                return self._on_failure(entry, suspect, troubled)
        # The others may be about to fail on the same input.
        patience = int(self._spec.hang_seconds * MICROSECONDS) + self._replay_allowance
        stopped = sum(each.trouble != "stalled" for each in troubled)
        running = ledger.quorums(self._tx, self._f).n - stopped
        if suspects and max(suspects.values()) + running > self._f and head.waits(patience):
            return None
        is_any_edited = any(each.trouble == "changed" for each in troubled)
        if is_any_edited and len(troubled) < ledger.quorums(self._tx, self._f).quorum:
            return self._as_a_favour(troubled)
        return self._without_a_culprit(troubled)

    def _as_a_favour(self, troubled: Sequence[DetailedPulse]) -> Relaunch | None:
        """An edited replica complains after every restore, so a liar could have one at will.

        If copies are really lacking, the others stall, and with them a quorum complains.
        """
        head, record, renewal = self._head, self._record, self._record.renewal
        if renewals.is_favour_too_soon(record, head):
            return None
        relaunch = self._without_a_culprit(troubled)
        if relaunch or record.renewal != renewal:
            renewals.note_favour(record, head)
        return relaunch

    def _without_a_culprit(self, troubled: Sequence[DetailedPulse]) -> Relaunch | None:
        head, record, cause = self._head, self._record, cause_of(troubled)
        said = Counter(each.trouble for each in troubled)
        if said["changed"] > self._f:
            self._try_the_files("changed", keeps_memory=record.latest is not None)
            return None
        if record.latest and said["forgotten"] and not record.can_replay(head):
            return Relaunch("forgotten", keeps_memory=True)
        failed = sum(each.trouble in _OF_THE_APP for each in troubled)
        if record.latest and failed > self._f and head.settled < record.generation.start:
            # The restore has not helped. A liar and one unlucky copy must not be enough to say so.
            quorum = ledger.quorums(self._tx, self._f).quorum
            if failed >= quorum or record.generation.retries >= _RESTORE_RETRIES:
                self._try_the_files(cause, keeps_memory=False)
                return None
            if head.waits(_RETRY):
                return None
        is_due = has_paused(head, max(head.run.time, record.generation.time))
        return Relaunch(cause, keeps_memory=record.latest is not None) if is_due else None

    def _try_the_files(self, cause: Trouble, keeps_memory: bool) -> None:
        """The memory is given up only for code that loads without it."""
        head, last = self._head, self._record.renewal
        if last and last.is_open and not last.is_for_same_code:
            return
        if last and last.stage == "refused" and last.cause == cause:
            keeps_memory = self._record.latest is not None and not last.keeps_memory
            if not last.keeps_memory and head.now < last.time + _RETRY:
                return
        renewals.begin(self._record, head, cause, keeps_memory)

    @property
    def _replay_allowance(self) -> int:
        head = self._head
        return _LOADING + (head.last - max(head.first, head.run.start)) * _REPLAYING

    def _counts(self, pulse: DetailedPulse) -> bool:
        """After a skip every copy has a new try, and the quick ones wait for the slow."""
        skip = self._skip
        if pulse.trouble == "stalled" and skip.is_replaying:
            return self._head.now >= skip.time + self._replay_allowance
        return pulse.skips == skip.number

    def _is_quorum_left(self, troubled: int) -> bool:
        if troubled <= self._f:
            return True
        quorums = ledger.quorums(self._tx, self._f)
        return quorums.n - troubled >= quorums.quorum

    def _unsettled(self, index: int) -> Entry | None:
        raw = ledger.entry(self._tx, index) if index > self._head.settled else None
        return decode_entry(raw) if raw else None

    def _on_failure(
        self, entry: Entry, suspect: Suspect, troubled: Sequence[Pulse]
    ) -> Relaunch | None:
        head, is_traffic = self._head, isinstance(entry.input, Screened)
        # One odd reply is not worth a switch's connection.
        may_warn = is_traffic and suspect.origin == WHOLE_SENDER
        bars.strike(self._tx, entry.sender, suspect.origin, entry.time, may_warn)
        cause, can_replay = cause_of(troubled), self._record.can_replay(head)
        if not (self._can_skip(entry, suspect) and (can_replay or self._record.latest)):
            return Relaunch(cause, keeps_memory=False, culprit=entry.sender)
        self._take_out(entry, suspect)
        head.undecided_since = 0
        skip = Skip(self._skip.number + 1, head.now, entry.sender, suspect, is_replaying=True)
        ledger.keep_skip(self._tx, skip)
        if not can_replay:
            return Relaunch(cause, keeps_memory=True)
        for name, member in roster.read(self._tx).items():
            if member.role == "gateway":
                self._reset_gateway(name, entry.index)
        return None

    @staticmethod
    def _can_skip(entry: Entry, suspect: Suspect) -> bool:
        """That a switch has come or gone cannot be kept from the app, and no skip helps twice."""
        if isinstance(entry.input, Screened):
            return suspect.position not in entry.input.skipped
        return isinstance(entry.input, HttpCall)

    def _take_out(self, failed: Entry, suspect: Suspect) -> None:
        """With it goes all that is barred now and waits behind it, as each would cost a replay."""
        tx, head = self._tx, self._head
        barred = bars.in_force(tx, failed.sender, head.now)
        for entry in filter(None, map(self._unsettled, range(failed.index, head.last + 1))):
            news = entry.input
            if entry.sender != failed.sender:
                continue
            if isinstance(news, Screened):
                skipped = news.skipped + (suspect.position,) * (entry.index == failed.index)
                news = Screened(news.data, tuple(dict.fromkeys(news.barred + barred)), skipped)
            elif isinstance(news, HttpCall):
                news = SkippedCall()
            ledger.keep_entry(tx, head, replace(entry, input=news))

    def _reset_gateway(self, name: str, skipped: int) -> None:
        """It may have obeyed copies that got past the input, and the replay reuses their channels.

        So its reports since then are dropped, and its session ends. Restored copies do that alone.
        """
        tx, head = self._tx, self._head
        for entry in filter(None, map(self._unsettled, range(skipped + 1, head.last + 1))):
            if entry.sender == name and isinstance(entry.input, Screened):
                ledger.keep_entry(tx, head, replace(entry, input=Screened(b"")))
        if (sender := ledger.sender(tx, name)).is_open_in(head.run):
            sender.run = 0
            ledger.keep_sender(tx, name, sender)
            head.last += 1
            ledger.keep_entry(tx, head, ledger.timed(tx, head, head.last, name, Disconnected()))


def has_paused(head: Head, started: int) -> bool:
    """An app that keeps failing, with nobody to blame, is started ever more rarely."""
    age = (head.now - started) // MICROSECONDS
    failures = head.failures if age < _SHORT_RUN else 0
    if failures and age < min(_PAUSE_SECONDS * 2**failures, _LONGEST_PAUSE):
        return False
    head.failures = min(failures + 1, 16)
    return True


def cause_of(troubled: Sequence[Pulse]) -> Trouble:
    causes = Counter(each.trouble for each in troubled if each.trouble)
    return max(sorted(causes), key=lambda each: (each != "stalled", causes[each]))
