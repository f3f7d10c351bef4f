"""A replica's side of the sessions: what it has sent each guard, until that has passed it on."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from ryu_bft.common import limits
from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.hosting import Continuation, Following, Hangup, ResumedContinuation
from ryu_bft.common.messages.service import Update
from ryu_bft.common.openflow import channel
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.hosting.entries import Written

_KEPT_BYTES = 2 * limits.APP_OUTPUT_BYTES
_KEPT_OVERHEAD = 512
_NO_SESSION = Following(0, 0)


@dataclass(slots=True)
class _Stream:
    # The app's latest session with the switch, and its last update there.
    session: int = 0
    last: int = 0
    kept: deque[tuple[Continuation, SealedUpdate]] = field(default_factory=deque)
    kept_bytes: int = 0
    guard: Following = _NO_SESSION
    # For as long as the guard lacks something.
    retry: Retransmission | None = None

    def drop_oldest(self) -> None:
        self.kept_bytes -= self.kept.popleft()[1].update.size + _KEPT_OVERHEAD


class Streams:
    def __init__(self, keys: Keyring, clock: Clock) -> None:
        self._keys, self._clock = keys, clock
        self._streams: defaultdict[str, _Stream] = defaultdict(_Stream)

    def sessions(self) -> list[tuple[str, int]]:
        """As the guards tell them."""
        return [(name, each.guard.session) for name, each in self._streams.items()]

    def note(self, index: int, written: Written) -> None:
        """The app wrote this, whether or not this replica may say so."""
        stream = self._streams[written.switch]
        if stream.session != written.continuation.session:
            stream.kept.clear()
            stream.session, stream.kept_bytes = written.continuation.session, 0
        stream.last = index

    def seal(self, index: int, written: Written) -> SealedUpdate:
        """Only for what a quorum vouches for."""
        self.note(index, written)
        opening = channel.to_openflow(written.continuation)
        update = Update(written.switch, index, False, (opening, *written.messages))
        sealed = SealedUpdate(self._keys.sign(Seal.of(update)), update)
        stream = self._streams[written.switch]
        stream.kept.append((written.continuation, sealed))
        stream.kept_bytes += update.size + _KEPT_OVERHEAD
        while stream.kept_bytes > _KEPT_BYTES and len(stream.kept) > 1:
            stream.drop_oldest()
        return sealed

    def on_following(self, switch: str, following: Following) -> None:
        stream = self._streams[switch]
        stream.guard = following
        if following.session == stream.session:
            while stream.kept and stream.kept[0][1].update.version <= following.last:
                stream.drop_oldest()
                stream.retry = None

    def overdue(self, patience: float) -> Iterator[tuple[str, Message]]:
        """What a stuck guard lacks; or, if this replica lacks that too, its vote to start over."""
        for name, stream in self._streams.items():
            guard = stream.guard
            if guard.session != stream.session or guard.last >= stream.last:
                stream.retry = None
            elif stream.retry is None:
                stream.retry = Retransmission(self._clock, [1])
                stream.retry.sent(patience)
            elif stream.retry.is_due():
                stream.retry.sent(patience)
                if not any(_may_follow(opening, guard.last) for opening, _ in stream.kept):
                    yield name, Hangup(guard.session, guard.last)
                allowance = limits.RESENT_BYTES_PER_SECOND * patience
                for _, sealed in stream.kept:
                    yield name, sealed
                    if (allowance := allowance - sealed.update.size - _KEPT_OVERHEAD) < 0:
                        break


def _may_follow(opening: Continuation, last: int) -> bool:
    return opening.previous == last or (
        isinstance(opening, ResumedContinuation) and opening.previous < last
    )
