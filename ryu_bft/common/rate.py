"""Rate limiting."""


class TokenBucket:
    """Holds one second's worth. A cost may overdraw it; the debt is paid before the next."""

    __slots__ = ("_at", "_rate", "_tokens")

    def __init__(self, per_second: float) -> None:
        self._rate = self._tokens = per_second
        self._at = 0.0

    def allows(self, now: float) -> bool:
        return self.wait(now) == 0

    def wait(self, now: float) -> float:
        """Seconds until the debt is paid."""
        self._tokens = min(self._rate, self._tokens + max(0.0, now - self._at) * self._rate)
        self._at = now
        return max(0.0, -self._tokens / self._rate)

    def spend(self, cost: float = 1) -> None:
        self._tokens -= cost

    def take(self, now: float) -> bool:
        allowed = self.allows(now)
        if allowed:
            self.spend()
        return allowed
