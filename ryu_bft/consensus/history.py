"""The latest checkpoint and the epochs closed since: all that a lagging peer can ask for."""

from collections import deque
from collections.abc import Iterator
from hashlib import sha256

from ryu_bft import limits
from ryu_bft.messages.base import encode
from ryu_bft.messages.catchup import CheckpointId
from ryu_bft.messages.closing import Closed
from ryu_bft.messages.codec import from_store
from ryu_bft.messages.records import Checkpoint


class History:
    def __init__(self, checkpoint_bytes: int) -> None:
        self.checkpoint: CheckpointId | None = None
        self.snapshot = b""
        self._checkpoint_bytes = checkpoint_bytes
        # Encoded, which takes a fifth of the memory.
        self._closed: deque[tuple[int, bytes]] = deque()
        self._bytes_since_checkpoint = 0

    @property
    def is_checkpoint_due(self) -> bool:
        """The same on every replica. Waiting for as much log as state keeps the cost level."""
        return self._bytes_since_checkpoint >= max(self._checkpoint_bytes, len(self.snapshot))

    def oldest_closed(self, current: int) -> int:
        return self._closed[0][0] if self._closed else current

    def append(self, closed: Closed) -> None:
        self._closed.append((closed.epoch, encode(closed)))
        self._bytes_since_checkpoint += closed.value.size

    def since(self, epoch: int) -> Iterator[Closed]:
        """Closed epochs from `epoch` on, as many as one answer may hold."""
        if self.oldest_closed(epoch) > epoch:
            return
        size = 0
        for number, encoded in self._closed:
            if number >= epoch + limits.EARLY_MESSAGES_PER_PEER // 2 or size >= limits.FETCH_BYTES:
                return
            if number >= epoch:
                size += len(encoded)
                closed = from_store(encoded)
                assert isinstance(closed, Closed)
                yield closed

    def rebase(self, checkpoint: Checkpoint) -> None:
        self.snapshot = checkpoint.snapshot
        self.checkpoint = CheckpointId(
            checkpoint.epoch, sha256(self.snapshot).digest(), len(self.snapshot)
        )
        self._bytes_since_checkpoint = 0
        if self._closed and self._closed[-1][0] != checkpoint.epoch - 1:
            self._closed.clear()
        while len(self._closed) > limits.CLOSED_EPOCHS_BEFORE_CHECKPOINT:
            self._closed.popleft()
