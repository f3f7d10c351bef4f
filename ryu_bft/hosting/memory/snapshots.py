"""When the copies are asked for a snapshot, which one is believed, and what the journal lets go."""

from collections import Counter
from collections.abc import Iterable, Sequence

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import DetailedPulse, SnapshotOffer, SnapshotPart
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import MICROSECONDS, SNAPSHOT_WAIT, decode_entry
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.memory import parts
from ryu_bft.hosting.memory.records import AppSnapshot, MemoryRecord, SnapshotAttempt
from ryu_bft.hosting.memory.renewals import pause_after_favour
from ryu_bft.state.transaction import Transaction

DIFFERING = (
    "the copies' snapshots differ: the app keeps something that is not the same everywhere, such "
    "as a process id; leave that out with __getstate__"
)
# A snapshot is due after this share of what the journal may hold, and then lets the rest go.
_SHARE = 4
# Or sooner, since a restart replays what has come since: seconds of work for a simple app.
_INTERVAL_BYTES, _INTERVAL_ENTRIES = limits.MIB, 10_000
# Also after a pause, which doubles from the first figure to the second.
_FIRST_PAUSE, _LONGEST_PAUSE = 10 * MICROSECONDS, 600 * MICROSECONDS
_PATIENCE = 30 * MICROSECONDS
# However small the journal is meant to be, it grows this far for a snapshot or a slow copy.
_LEEWAY_BYTES = 16 * limits.MIB
_DROPS_PER_PULSE = 4096
# Most snapshots have been offered by then.
_USUAL_DELAY = 7 * MICROSECONDS // 10


def awaits_open_calls(record: MemoryRecord, head: Head) -> bool:
    """New HTTP calls then wait, or a client could see to it that one is always open."""
    is_awaited = record.attempt is not None and not record.attempt.agreed
    return is_awaited and _USUAL_DELAY <= head.now - record.asked_at < SNAPSHOT_WAIT


class SnapshotPolicy:
    """It lives for one request."""

    def __init__(self, tx: Transaction, head: Head, record: MemoryRecord, most_bytes: int) -> None:
        self._tx, self._head, self._record, self._most_bytes = tx, head, record, most_bytes
        self._interval_bytes = min(most_bytes // _SHARE, _INTERVAL_BYTES)

    # Taking one

    def is_due(self) -> bool:
        head, record, latest = self._head, self._record, self._record.latest
        if record.attempt:
            return False
        if (renewal := record.open_renewal) and renewal.stage == "snapshot":
            return True
        is_long = (
            head.size - record.asked_size >= max(self._interval_bytes, _size(latest))
            or head.last - max(record.asked, head.run.start) >= _INTERVAL_ENTRIES
        )
        if is_long:
            return not record.unkept or head.now >= self._asked_at + _FIRST_PAUSE
        due = self.due_at()
        return due is not None and due <= head.now

    def due_at(self) -> int | None:
        """When one is due however few the entries are, if there are any."""
        head, record = self._head, self._record
        pause = min(max(record.asked_at - head.run.time, _FIRST_PAUSE), _LONGEST_PAUSE)
        return self._asked_at + pause if head.last > record.asked else None

    @property
    def _asked_at(self) -> int:
        return max(self._record.asked_at, self._head.run.time)

    def note_asked(self) -> None:
        """By the newest entry."""
        head, record = self._head, self._record
        record.asked, record.asked_at, record.asked_size = head.last, head.now, head.size
        record.attempt = SnapshotAttempt(head.now)

    def weigh_offers(self, pulses: Sequence[DetailedPulse], quorums: Quorums) -> None:
        """One of a witness is correct. No skip can change what is settled."""
        head, record, attempt = self._head, self._record, self._record.attempt
        if attempt is None:
            return
        if head.settled < record.asked:
            attempt.since = head.now
        offered = (each.offer for each in pulses if each.offer)
        offers = Counter(each for each in offered if record.asked <= each.index <= head.settled)
        is_late = head.now > attempt.since + _PATIENCE
        if not attempt.agreed and offers:
            [(offer, count)] = offers.most_common(1)
            if count >= quorums.witness:
                self._accept(attempt, offer)
                return
            if offers.total() >= (quorums.quorum if is_late else quorums.n):
                record.attempt, record.unkept = None, (DIFFERING,)
        if is_late:
            record.attempt = None

    def _accept(self, attempt: SnapshotAttempt, offer: SnapshotOffer) -> None:
        record, raw = self._record, ledger.entry(self._tx, offer.index)
        if offer.unkept or raw is None:
            record.attempt, record.unkept = None, offer.unkept
            return
        entry = decode_entry(raw)
        attempt.agreed = AppSnapshot(entry.index, entry.time, entry.wall - entry.time, offer.size)
        attempt.digest, attempt.missing = offer.digest, parts.count(offer.size)
        attempt.since = self._head.now

    def on_part(self, part: SnapshotPart) -> None:
        record, attempt = self._record, self._record.attempt
        if not (attempt and attempt.agreed and attempt.agreed.index == part.index):
            return
        if parts.store(self._tx, attempt.digest, part):
            attempt.since, attempt.missing = self._head.now, attempt.missing - 1
        if not attempt.missing:
            record.attempt, record.unkept = None, ()
            if self._is_followed(attempt.agreed):
                record.latest = attempt.agreed

    # Letting entries go

    def trim(self, pulses: Iterable[DetailedPulse]) -> None:
        """What a copy has yet to be given stays, as far as there is room."""
        head, record = self._head, self._record
        positions = (
            each.position if record.is_current(each, head) else 0
            for each in pulses
            if ledger.is_fresh(each, head)
            and (each.trouble in (None, "stalled") or not record.is_current(each, head))
        )
        needed = min(positions, default=0) + 1
        if head.now < record.favoured_at + pause_after_favour(record) and record.can_replay(head):
            # A replica that restarts meanwhile can replay, and needs no restore.
            needed = 0
        for _ in range(_DROPS_PER_PULSE):
            if not self._is_oldest_spare(needed):
                break
            size = head.size
            ledger.drop_oldest(self._tx, head)
            record.asked_size -= size - head.size
        if not self._is_followed(record.latest):
            record.latest = None
        if not self._is_followed(record.generation.base):
            record.generation.base = None

    def _is_oldest_spare(self, needed: int) -> bool:
        head, latest = self._head, self._record.latest
        if head.first < head.run.start:
            return True
        is_overfull = self._holds_over(max(self._most_bytes, _LEEWAY_BYTES) + 2 * _size(latest))
        if latest and head.first <= latest.index:
            return is_overfull or (
                head.first < needed and self._holds_over(self._interval_bytes, _INTERVAL_ENTRIES)
            )
        is_full = is_overfull or (bool(self._record.unkept) and self._holds_over(self._most_bytes))
        return is_full and head.first <= head.settled - limits.ENTRIES_FOR_STRAGGLERS

    def _holds_over(self, most_bytes: int, most_entries: int = limits.JOURNAL_ENTRIES) -> bool:
        head = self._head
        return head.size > most_bytes or head.last - head.first >= most_entries

    def _is_followed(self, snapshot: AppSnapshot | None) -> bool:
        return snapshot is not None and self._head.first <= snapshot.index + 1


def _size(snapshot: AppSnapshot | None) -> int:
    return snapshot.size if snapshot else 0
