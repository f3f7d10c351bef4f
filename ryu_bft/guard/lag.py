"""How slow things have been lately. A guard's chores keep step with it, and so add no load."""

# A long delay counts at once, and fades by this much with each later one.
_FADING = 0.8


class Lag:
    def __init__(self, longest: float) -> None:
        self.seconds = 0.0
        self._longest = longest

    def observe(self, delay: float) -> None:
        self.seconds = min(max(delay, _FADING * self.seconds), self._longest)
