"""What the replicated state holds of the app's memory, besides the journal's entries."""

import msgspec
from msgspec import Struct, field

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import Cause, DetailedPulse, Renewal
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import Entry, Restore, SkewedEntry
from ryu_bft.hosting.ledger import PARTITION, Head
from ryu_bft.hosting.memory import parts
from ryu_bft.hosting.spec import Spec
from ryu_bft.state.transaction import Transaction, View


class AppSnapshot(Struct, frozen=True, array_like=True):
    """The app's memory after the entry with this index and time. Its bytes are in `parts`."""

    index: int
    time: int
    skew: int
    size: int


class SnapshotAttempt(Struct, array_like=True):
    # When it last got any further.
    since: int
    # Once a witness has offered it; and how many of its parts are still to come.
    agreed: AppSnapshot | None = None
    digest: bytes = b""
    missing: int = 0


class Generation(Struct, array_like=True):
    """The copies of a run since its last restore. Those of generation 0 began with the run."""

    number: int = 0
    # They were restored from `base`, and took over at entry `start`.
    base: AppSnapshot | None = None
    start: int = 0
    time: int = 0
    cause: Cause = "first"
    # How many generations in a row before it never took over.
    retries: int = 0
    # How often the run's code has been replaced; and its hash, once a quorum has the same.
    version: int = 0
    code: bytes = b""


class MemoryRecord(Struct, array_like=True):
    generation: Generation = field(default_factory=Generation)
    # The journal holds all entries after it.
    latest: AppSnapshot | None = None
    attempt: SnapshotAttempt | None = None
    # The last `TakeSnapshot`: its index, its time, and the bytes of the entries kept up to it.
    asked: int = 0
    asked_at: int = 0
    asked_size: int = 0
    # Why the last attempt failed.
    unkept: tuple[str, ...] = ()
    # The latest renewal, and the latest that an administrator asked for.
    renewal: Renewal | None = None
    ordered: Renewal | None = None
    # How many renewals were lately begun on the word of a few replicas, and when the last was.
    favours: int = 0
    favoured_at: int = 0

    @property
    def open_renewal(self) -> Renewal | None:
        return self.renewal if self.renewal and self.renewal.is_open else None

    @property
    def awaits_replicas(self) -> bool:
        return bool(self.attempt or self.open_renewal or not self.generation.code)

    @property
    def snapshots(self) -> set[AppSnapshot]:
        held = self.generation.base, self.latest, self.attempt.agreed if self.attempt else None
        return set(filter(None, held))

    def is_current(self, pulse: DetailedPulse, head: Head) -> bool:
        return (pulse.run, pulse.generation) == (head.run.number, self.generation.number)

    def can_replay(self, head: Head) -> bool:
        """Whether one copy can be rebuilt alone, to be just like the others."""
        return self.generation.base is not None if self.generation.number else head.can_replay


class Relaunch(Struct, frozen=True):
    """All copies are to be replaced: by restored ones, or by those of a new run."""

    cause: Cause
    keeps_memory: bool
    culprit: str = ""
    # The hash of the code that was tried for it, if that may be new. Empty if replicas differ.
    code: bytes | None = None


_decode = msgspec.msgpack.Decoder(MemoryRecord).decode


def read(view: View) -> MemoryRecord:
    raw = view.peek(PARTITION, "memory")
    return _decode(raw) if raw else MemoryRecord()


def keep(tx: Transaction, record: MemoryRecord) -> None:
    """The bytes of snapshots that it no longer names are deleted."""
    if record.renewal and record.renewal.cause == "asked":
        record.ordered = record.renewal
    if (before := read(tx)) != record:
        for snapshot in before.snapshots - record.snapshots:
            parts.delete(tx, snapshot.index, snapshot.size)
        tx.put(PARTITION, "memory", encode(record))


def can_rebuild(view: View) -> bool:
    """Whether the app's memory can be had from the replicated state alone."""
    record = read(view)
    return record.latest is not None or record.can_replay(ledger.head(view))


def restoring_entry(view: View, snapshot: AppSnapshot, resumes: int) -> bytes:
    news = Restore(parts.join(view, snapshot.index, snapshot.size), resumes)
    fields = snapshot.index, snapshot.time, "", news
    return encode(SkewedEntry(*fields, snapshot.skew) if snapshot.skew else Entry(*fields))


def running_spec(view: View, configured: Spec) -> Spec:
    """Options that have been changed do not apply until the app has loaded with them."""
    raw = view.peek(PARTITION, "spec")
    return msgspec.json.decode(raw, type=Spec) if raw else configured


def hold_spec(tx: Transaction, running: Spec) -> None:
    tx.put(PARTITION, "spec", msgspec.json.encode(running))


def release_spec(tx: Transaction) -> None:
    tx.delete(PARTITION, "spec")
