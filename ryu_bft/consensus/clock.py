"""Timers without callbacks: a step asks whether its deadlines have passed."""

import math
from collections.abc import Sequence


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self.alarm = math.inf

    def set(self, now: float) -> None:
        self.now = now
        self.alarm = math.inf

    def passed(self, deadline: float) -> bool:
        """If not, `alarm` tells the shell to step again no later than `deadline`."""
        if deadline <= self.now:
            return True
        if deadline < self.alarm:
            self.alarm = deadline
        return False

    def hurry(self) -> None:
        """There is work left, so step again as soon as the links have had their turn."""
        self.alarm = self.now

    def after(self, delay: float) -> float:
        """A new deadline, with the alarm set for it."""
        deadline = self.now + delay
        self.passed(deadline)
        return deadline


class Retransmission:
    """When to send again what is not confirmed. `pauses` are in timeouts; the last one repeats."""

    __slots__ = ("_clock", "_pauses", "attempts", "due_at")

    def __init__(self, clock: Clock, pauses: Sequence[float]) -> None:
        self._clock, self._pauses = clock, pauses
        self.attempts = 0
        self.due_at = 0.0

    def is_due(self) -> bool:
        return self._clock.passed(self.due_at)

    def sent(self, timeout: float, least_pause: float = 0.0) -> None:
        pause = self._pauses[min(self.attempts, len(self._pauses) - 1)] * timeout
        self.due_at = self._clock.after(max(pause, least_pause))
        self.attempts += 1
