"""Under load an epoch has no runs: it is closed as soon as its batch has gathered.

This only decides when a replica complains, and complaining is always safe.
"""

from collections import deque

from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.settings import Settings
from ryu_bft.consensus.timers import AdaptiveTimers

# A closing costs about as much as 30 requests. A smaller backlog than the first leaves the
# processors time to spare, and a larger batch than the second saves little more.
_FEWEST_AWAITED, _MOST_AWAITED = 16, 64
# Of the backlog, and of the time that the last closing took.
_SHARE_AWAITED, _SHARE_OF_TIME = 0.9, 0.5


class Batching:
    def __init__(self, settings: Settings, clock: Clock, timers: AdaptiveTimers) -> None:
        self.is_on = False
        self._settings, self._clock, self._timers = settings, clock, timers
        self._sizes = deque([0], maxlen=2)
        self._awaited = 0.0
        self._until = 0.0

    def closed(self, size: int, backlog: int, seconds: float) -> None:
        """A batch of `size` took `seconds`, and `backlog` requests waited when it was agreed.

        Paper mode batches only what a closing has already found to be a backlog, and never waits.
        """
        settings = self._settings
        self._sizes.append(size)
        self.is_on = (1 if settings.paper else 2) * max(self._sizes) >= settings.batch_threshold
        is_worth_waiting = backlog >= _FEWEST_AWAITED and not settings.paper
        self._awaited = _SHARE_AWAITED * min(backlog, _MOST_AWAITED) if is_worth_waiting else 0
        self._until = self._clock.now + min(_SHARE_OF_TIME * seconds, self._timers.grace)

    def has_gathered(self, waiting: int) -> bool:
        """Those who were just answered mostly ask again at once, and can share the next closing."""
        return waiting >= self._awaited or self._clock.passed(self._until)
