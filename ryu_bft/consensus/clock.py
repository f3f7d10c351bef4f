"""Timers without callbacks: a step asks whether its deadlines have passed."""

import math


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
