"""A replica's side of the sessions: what it has sent each guard, until that has passed it on."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.hosting import Continuation, Following, Hangup, ResumedContinuation
from ryu_bft.common.messages.service import Update
from ryu_bft.common.openflow import channel
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.hosting.entries import Written

_KEPT_BYTES = 2 * limits.APP_OUTPUT_BYTES
_KEPT_OVERHEAD = 512
_NO_SESSION = Following(0, 0)


def update_of(index: int, written: Written) -> Update:
    opening = channel.to_openflow(written.continuation)
    return Update(written.switch, index, False, (opening, *written.messages))


class _Sent(NamedTuple):
    version: int
    opening: Continuation
    message: Message
    size: int


@dataclass(slots=True)
class _Stream:
    # The app's latest session with the switch, and its last update there.
    session: int = 0
    last: int = 0
    kept: deque[_Sent] = field(default_factory=deque)
    kept_bytes: int = 0
    guard: Following = _NO_SESSION
    # For as long as the guard lacks something.
    retry: Retransmission | None = None

    def drop_oldest(self) -> None:
        self.kept_bytes -= self.kept.popleft().size


class Streams:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._streams: defaultdict[str, _Stream] = defaultdict(_Stream)

    def sessions(self) -> list[tuple[str, int]]:
        """As the guards tell them."""
        return [(name, each.guard.session) for name, each in self._streams.items()]

    def note(self, index: int, switch: str, opening: Continuation) -> None:
        """The app wrote something, whether or not this replica sends it."""
        stream = self._streams[switch]
        if stream.session != opening.session:
            stream.kept.clear()
            stream.session, stream.kept_bytes = opening.session, 0
        stream.last = index

    def keep(self, opening: Continuation, update: Update, message: Message) -> None:
        """`message` has carried the update to its guard, and may have to again."""
        self.note(update.version, update.switch, opening)
        stream = self._streams[update.switch]
        stream.kept.append(_Sent(update.version, opening, message, update.size + _KEPT_OVERHEAD))
        stream.kept_bytes += stream.kept[-1].size
        while stream.kept_bytes > _KEPT_BYTES and len(stream.kept) > 1:
            stream.drop_oldest()

    def withdraw(self, index: int, switch: str) -> None:
        """Too few others can send it too. A guard that still lacks it has to start over."""
        stream = self._streams[switch]
        stream.kept = deque(each for each in stream.kept if each.version != index)
        stream.kept_bytes = sum(each.size for each in stream.kept)

    def on_following(self, switch: str, following: Following) -> None:
        stream = self._streams[switch]
        stream.guard = following
        if following.session == stream.session:
            while stream.kept and stream.kept[0].version <= following.last:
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
                if not any(_may_follow(each.opening, guard.last) for each in stream.kept):
                    yield name, Hangup(guard.session, guard.last)
                allowance = limits.RESENT_BYTES_PER_SECOND * patience
                for each in stream.kept:
                    yield name, each.message
                    if (allowance := allowance - each.size) < 0:
                        break


def _may_follow(opening: Continuation, last: int) -> bool:
    return opening.previous == last or (
        isinstance(opening, ResumedContinuation) and opening.previous < last
    )
