"""How slow things have been lately. A guard's periodic work slows with it, so adds no load."""

# A long delay counts at once, and counts half after this long.
_HALF_LIFE_SECONDS = 1.0


class Lag:
    def __init__(self, longest: float) -> None:
        self.seconds = 0.0
        # Only what the last two delays both reached: one hiccup is no load.
        self.lasting = 0.0
        self._longest = longest
        self._last = self._at = 0.0

    def observe(self, delay: float, now: float) -> None:
        delay = min(delay, self._longest)
        self.seconds = max(delay, self.seconds * 0.5 ** ((now - self._at) / _HALF_LIFE_SECONDS))
        self.lasting, self._last, self._at = min(delay, self._last), delay, now
