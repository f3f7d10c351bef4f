"""The timers, which lengthen when the network or the processors are slow.

With fixed timers an overloaded cluster repeats itself, suspects its peers and changes views, and
all of that is more load.
"""

from ryu_bft.common import limits
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.consensus.membership.committee import Committee

# A timeout is to last at least this many round trips.
_ROUND_TRIPS = 6
# A long round trip counts at once, and fades by this much with each heartbeat.
_FADING = 0.8


class AdaptiveTimers:
    """Heartbeats echo each other's clocks, so a round trip includes every queue on its way."""

    def __init__(self, committee: Committee, me: str) -> None:
        self.stretch = 1.0
        self._settings = committee.settings
        self._me = me
        self._since: int | None = None
        self.follow(committee)

    def follow(self, committee: Committee) -> None:
        self._charter, self._replicas = committee.number, committee.replicas
        self._membership = self._replicas.index(self._me) if self._me in self._replicas else None
        self._faults = committee.quorums.f + committee.quorums.a
        # For each peer, its clock less this replica's.
        self._offsets: dict[str, int] = {}
        self._round_trips: dict[str, float] = {}

    @property
    def grace(self) -> float:
        return self._settings.grace * self.stretch

    @property
    def timeout(self) -> float:
        return self._settings.timeout * self.stretch

    @property
    def heartbeat(self) -> float:
        """Not in full proportion, since heartbeats are also how recovery is noticed."""
        return self._settings.heartbeat * min(self.stretch, 4.0)

    @property
    def silence(self) -> float:
        return self._settings.silence * self.stretch

    def readings(self, now: float) -> tuple[int, tuple[int, ...]]:
        """The clock and the echoes for a heartbeat."""
        clock, offsets = _milliseconds(now), self._offsets
        self._since = self._since or clock
        echoes = (clock + offsets[name] if name in offsets else 0 for name in self._replicas)
        return clock, tuple(min(max(echo, 0), 2**63 - 1) for echo in echoes)

    def hear(self, peer: str, progress: Progress, now: float) -> None:
        clock = _milliseconds(now)
        self._offsets[peer] = progress.clock - clock
        if self._membership is None or progress.charter != self._charter:
            return
        echo = progress.echoes[self._membership] if self._membership < len(progress.echoes) else 0
        # An echo from before the start may be of another boot's clock.
        if self._since is None or not self._since <= echo <= clock + 1:
            return
        trips = self._round_trips
        trips[peer] = max((clock - echo) / 1000, _FADING * trips.get(peer, 0.0))
        if len(trips) > self._faults:
            # The longest do not count, so that no liar can stretch the timers.
            usual = sorted(trips.values())[-1 - self._faults]
            wanted = _ROUND_TRIPS * usual / self._settings.timeout
            self.stretch = min(max(1.0, wanted), limits.TIMER_STRETCH)


def _milliseconds(seconds: float) -> int:
    return int(seconds * 1000) + 1
