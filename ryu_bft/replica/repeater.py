"""News that nobody acknowledges, and that a member must not miss for good."""

import math

from ryu_bft.common.messages.base import Message
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.timers import AdaptiveTimers

# In timeouts. Each doubles the age of the news.
_PAUSES = (2, *(2**n for n in range(1, 32)))


class Repeater:
    """Says each member's latest again whenever it is twice as old, so the links fall quiet."""

    def __init__(self, clock: Clock, timers: AdaptiveTimers, outbox: Outbox) -> None:
        self._clock, self._timers, self._outbox = clock, timers, outbox
        self._news: dict[str, tuple[Message, Retransmission]] = {}
        self._due = math.inf

    def repeat(self, member: str, message: Message) -> None:
        """It has just been sent."""
        retry = Retransmission(self._clock, _PAUSES)
        retry.sent(self._timers.timeout)
        self._news[member] = message, retry
        self._due = min(self._due, retry.due_at)

    def advance(self) -> None:
        if self._clock.now < self._due:
            return
        for member, (message, retry) in self._news.items():
            if retry.is_due():
                retry.sent(self._timers.timeout)
                self._outbox.send((member,), message)
        self._due = min(retry.due_at for _, retry in self._news.values())
