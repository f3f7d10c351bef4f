"""A replica's part in snapshots and renewals: it offers, hands in the parts, and tries code."""

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import MemoryHealth, SnapshotOffer, SnapshotPart, TrialResult
from ryu_bft.hosting import ledger
from ryu_bft.hosting.application import first_input
from ryu_bft.hosting.entries import Entry, Memory
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.memory import parts, records
from ryu_bft.hosting.memory.records import MemoryRecord
from ryu_bft.hosting.spec import Spec
from ryu_bft.replica.ready import CodeInUse, StartTrial, StopTrial
from ryu_bft.state.transaction import View

_TOO_LARGE = (
    f"all of it: a snapshot may take {limits.APP_SNAPSHOT_BYTES // limits.MIB} MiB; "
    "leave out with __getstate__ what the app can work out again"
)


class HeldSnapshot:
    """What a copy gave, until the replicated state has it or wants another."""

    def __init__(self, index: int, memory: Memory) -> None:
        if len(memory.data) > limits.APP_SNAPSHOT_BYTES:
            memory = Memory(b"", (_TOO_LARGE,))
        self._parts = parts.split(memory.data)
        unkept = (each[: limits.UNKEPT_CHARACTERS] for each in memory.unkept[: limits.UNKEPT])
        digest = parts.hash_of(self._parts[0])
        self.offer = SnapshotOffer(index, digest, len(memory.data), tuple(unkept))

    def missing_part(self, view: View, record: MemoryRecord, share: float) -> SnapshotPart | None:
        """Each replica begins at another `share` of the way, so that few parts are sent twice."""
        attempt, index, count = record.attempt, self.offer.index, len(self._parts)
        if not (attempt and attempt.agreed):
            return None
        if (attempt.agreed.index, attempt.digest) != (index, self.offer.digest):
            return None
        start = int(share * count)
        numbers = (0, *range(start, count), *range(start))
        missing = next((each for each in numbers if not parts.is_stored(view, index, each)), None)
        return None if missing is None else SnapshotPart(index, missing, self._parts[missing])


class Trials:
    def __init__(self) -> None:
        self.result: TrialResult | None = None
        self._renewal = 0

    def follow(
        self, view: View, head: Head, record: MemoryRecord, configured: Spec
    ) -> list[StartTrial | StopTrial]:
        renewal = record.open_renewal
        if renewal is None or renewal.stage != "trial":
            is_trying, self._renewal, self.result = bool(self._renewal), 0, None
            return [StopTrial()] if is_trying else []
        if renewal.number == self._renewal:
            return []
        if not renewal.keeps_memory:
            entry = encode(Entry(head.last + 1, head.now, "", first_input(view)))
        elif record.latest:
            entry = records.restoring_entry(view, record.latest, record.latest.index + 1)
        else:
            return []
        self._renewal, self.result = renewal.number, None
        spec = configured if renewal.cause == "asked" else records.running_spec(view, configured)
        same = code_in_use(head, record) if renewal.is_for_same_code else None
        return [StopTrial(), StartTrial(spec, entry, same)]

    def on_result(self, code: bytes, problem: str) -> None:
        self.result = TrialResult(self._renewal, code, problem[: limits.PROBLEM_CHARACTERS])


def code_in_use(head: Head, record: MemoryRecord) -> CodeInUse:
    return CodeInUse(head.run.number, record.generation.version, record.generation.code)


def memory_health(view: View, configured: Spec) -> MemoryHealth:
    record, skew = records.read(view), ledger.skew(view)
    generation, latest = record.generation, record.latest
    return MemoryHealth(
        apps=records.running_spec(view, configured).apps,
        code=generation.code,
        restores=generation.number,
        restored=max(0, generation.time + skew) if generation.number else 0,
        cause=generation.cause,
        snapshot_time=max(0, latest.time + latest.skew) if latest else 0,
        snapshot_bytes=latest.size if latest else 0,
        unkept=record.unkept,
        renewal=record.renewal,
        ordered=record.ordered,
    )
