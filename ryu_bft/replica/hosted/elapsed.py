"""The time that a replica tells in its pulses, and that the app's timers follow."""

from ryu_bft.hosting.entries import MICROSECONDS

_NEAR = MICROSECONDS


class ElapsedClock:
    """It goes on from the agreed time at the pace of the monotonic clock, all in microseconds."""

    def __init__(self) -> None:
        self._offset: int | None = None

    def read(self, monotonic: int, agreed: int, wall: int) -> int:
        time = agreed if self._offset is None else max(agreed, monotonic + self._offset)
        # The agreed time is always a little behind, and each restart would add to that.
        if time < wall < time + _NEAR:
            time = wall
        self._offset = time - monotonic
        return time
