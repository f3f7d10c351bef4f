"""The latest checkpoint and the epochs closed since: all that a lagging peer can ask for."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from hashlib import sha256

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import CheckpointId, Word
from ryu_bft.common.messages.closing import Closed
from ryu_bft.common.messages.codec import from_store
from ryu_bft.common.messages.records import Checkpoint
from ryu_bft.consensus.epoch import Epoch

# An epoch takes three messages, and a peer keeps only so many that are early.
_EPOCHS_PER_ANSWER = limits.EARLY_MESSAGES_PER_PEER // 4


@dataclass(frozen=True, slots=True)
class ClosedEpoch:
    """What an epoch has come to. It is kept encoded, which takes a fifth of the memory."""

    epoch: int
    proof: bytes
    word: Word
    # The runs and requests that the proof names, and the outcomes, by digest.
    parts: Mapping[bytes, bytes]

    @staticmethod
    def of(epoch: Epoch) -> "ClosedEpoch":
        closed, outcomes = epoch.closed, epoch.outcomes.on_record()
        parts = epoch.payload_store.parts_of(closed.value.reports) if closed else {}
        parts |= {outcome.digest: outcome.raw for outcome in outcomes.values()}
        word = Word(epoch.number, tuple((work, each.digest) for work, each in outcomes.items()))
        return ClosedEpoch(epoch.number, encode(closed) if closed else b"", word, parts)

    @property
    def closed(self) -> Closed | None:
        closed = from_store(self.proof) if self.proof else None
        return closed if isinstance(closed, Closed) else None

    @property
    def part_bytes(self) -> int:
        return sum(map(len, self.parts.values()))


class History:
    def __init__(self, checkpoint_bytes: int) -> None:
        self.checkpoint: CheckpointId | None = None
        self.snapshot: bytes | memoryview = b""
        self._checkpoint_bytes = checkpoint_bytes
        self._closed_epochs: deque[ClosedEpoch] = deque()
        self._bytes_since_checkpoint = 0

    @property
    def is_checkpoint_due(self) -> bool:
        """The same on every replica. Waiting for as much log as state keeps the cost level."""
        return self._bytes_since_checkpoint >= max(self._checkpoint_bytes, len(self.snapshot))

    def oldest_closed(self, current: int) -> int:
        return self._closed_epochs[0].epoch if self._closed_epochs else current

    def append(self, epoch: Epoch) -> None:
        assert epoch.closed is not None
        self._closed_epochs.append(ClosedEpoch.of(epoch))
        self._bytes_since_checkpoint += epoch.closed.value.size + self._closed_epochs[-1].part_bytes

    def closed_epoch(self, epoch: int) -> ClosedEpoch | None:
        index = epoch - self.oldest_closed(epoch + 1)
        return self._closed_epochs[index] if 0 <= index < len(self._closed_epochs) else None

    def since(self, epoch: int) -> Iterator[ClosedEpoch]:
        """From `epoch` on, as many as one answer may hold."""
        size = 0
        for number in range(epoch, epoch + _EPOCHS_PER_ANSWER):
            if size >= limits.FETCH_BYTES or (closed_epoch := self.closed_epoch(number)) is None:
                return
            size += len(closed_epoch.proof) + closed_epoch.part_bytes
            yield closed_epoch

    def rebase(self, checkpoint: Checkpoint) -> None:
        self.snapshot = checkpoint.snapshot
        self.checkpoint = CheckpointId(
            checkpoint.epoch, sha256(self.snapshot).digest(), len(self.snapshot)
        )
        self._bytes_since_checkpoint = 0
        if self._closed_epochs and self._closed_epochs[-1].epoch != checkpoint.epoch - 1:
            self.forget_epochs()
        while len(self._closed_epochs) > limits.CLOSED_EPOCHS_BEFORE_CHECKPOINT or (
            sum(closed_epoch.part_bytes for closed_epoch in self._closed_epochs)
            > limits.FETCH_BYTES // 2
        ):
            self._closed_epochs.popleft()

    def on_stored(self, checkpoint: Checkpoint, stored: bytes | memoryview) -> None:
        """The store has the same bytes, so they need not take memory too."""
        if checkpoint.snapshot is self.snapshot:
            self.snapshot = stored

    def forget_epochs(self) -> None:
        self._closed_epochs.clear()
