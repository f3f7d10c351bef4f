"""One member's share of the loop, however many links it has."""

from collections import OrderedDict
from typing import Protocol

from ryu_bft.common import limits
from ryu_bft.common.rate import TokenBucket
from ryu_bft.deployment.net.reactor import Reactor


class Reader(Protocol):
    def resume(self) -> None: ...


class Share:
    """Links that find it used up are not read, and queue for their turn."""

    def __init__(self, reactor: Reactor, share_of_time: float = 1.0) -> None:
        self._reactor = reactor
        self._time = TokenBucket(share_of_time)
        self._turn = -1
        self._used_this_turn = 0.0
        self._paused_until = 0.0
        self._queue: OrderedDict[Reader, None] = OrderedDict()
        self._is_scheduled = False

    @property
    def seconds_left(self) -> float:
        """In this turn of the loop."""
        if self._turn != self._reactor.turn:
            self._turn, self._used_this_turn = self._reactor.turn, 0.0
        if self._paused_until > self._reactor.now:
            return 0.0
        return limits.MEMBER_SECONDS_PER_TURN - self._used_this_turn

    def spend(self, seconds: float) -> None:
        self._used_this_turn += seconds
        self._time.spend(seconds)
        if debt := self._time.wait(self._reactor.now):
            self.pause_until(self._reactor.now + debt)

    def pause_until(self, moment: float) -> None:
        self._paused_until = max(self._paused_until, moment)

    def enqueue(self, link: Reader, is_first: bool) -> None:
        """One that holds unread messages goes first, so that no more than one of them does."""
        self._queue[link] = None
        self._queue.move_to_end(link, last=not is_first)
        self._schedule()

    def forget(self, link: Reader) -> None:
        self._queue.pop(link, None)

    def _schedule(self) -> None:
        if self._queue and not self._is_scheduled:
            self._is_scheduled = True
            self._reactor.later(max(0.0, self._paused_until - self._reactor.now), self._serve)

    def _serve(self) -> None:
        while self._queue and self.seconds_left > 0:
            self._queue.popitem(last=False)[0].resume()
        self._is_scheduled = False
        self._schedule()
