"""News that nobody acknowledges, and that a member must not miss for good."""

import math
from dataclasses import dataclass

from ryu_bft.common.messages.base import Message
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.timers import AdaptiveTimers


@dataclass(slots=True)
class _News:
    message: Message
    since: float
    due: float


class Repeater:
    """Says each member's latest again whenever it is twice as old, so the links fall quiet."""

    def __init__(self, clock: Clock, timers: AdaptiveTimers, outbox: Outbox) -> None:
        self._clock, self._timers, self._outbox = clock, timers, outbox
        self._news: dict[str, _News] = {}
        self._due = math.inf

    def repeat(self, member: str, message: Message) -> None:
        """It has just been sent."""
        now = self._clock.now
        news = self._news[member] = _News(message, now, now + 2 * self._timers.timeout)
        self._due = min(self._due, news.due)

    def advance(self) -> None:
        """Heartbeats bring steps often enough, so it sets no alarm."""
        if (now := self._clock.now) < self._due:
            return
        for member, news in self._news.items():
            if news.due <= now:
                news.due = now + (now - news.since)
                self._outbox.send((member,), news.message)
        self._due = min(news.due for news in self._news.values())
