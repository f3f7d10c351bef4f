"""Which peers are not worth waiting for. Suspicion saves time and never lowers a threshold.

A replica goes only by what it has seen for itself, so a liar has no say in it.
"""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median

from ryu_bft.common.messages.catchup import Progress
from ryu_bft.consensus.membership.committee import Committee
from ryu_bft.consensus.settings import Settings
from ryu_bft.consensus.timers import AdaptiveTimers

# The share of all time that a peer may keep this replica waiting.
_FORGIVEN = 0.02
# A coordinator may take this many times as long as is usual.
_LEEWAY = 3


class Suspicion:
    """Peers that are not heard."""

    def __init__(self, peers: Sequence[str], settings: Settings, timers: AdaptiveTimers) -> None:
        self.silent: set[str] = set()
        self.peers = peers
        self._timers = timers
        self._healthy_at: dict[str, float] = {}
        self._my_epochs = deque([0], maxlen=math.ceil(settings.silence / settings.heartbeat))

    def follow(self, peers: Sequence[str]) -> None:
        self.peers = peers
        self.silent.intersection_update(peers)
        self._healthy_at = {peer: at for peer, at in self._healthy_at.items() if peer in peers}

    def hear(self, peer: str, progress: Progress, now: float) -> None:
        """A peer that cannot vote, or lags by longer than the silence, is as good as silent."""
        if not progress.abstains and progress.epoch >= self._my_epochs[0]:
            self._healthy_at[peer] = now
            self.silent.discard(peer)

    def lose(self, peer: str) -> None:
        if peer in self.peers:
            self._healthy_at[peer] = -math.inf
            self.silent.add(peer)

    def beat(self, epoch: int, now: float) -> None:
        self._my_epochs.append(epoch)
        for peer in self.peers:
            if now - self._healthy_at.setdefault(peer, now) > self._timers.silence:
                self.silent.add(peer)


class Lateness:
    """Peers that are heard, and do not deliver. Each owes the seconds that it was waited for."""

    def __init__(self, peers: Sequence[str], committee: Committee) -> None:
        settings = committee.settings
        self.slow: set[str] = set()
        # Until when each one's reports are chosen last. It may have been fed what it listed.
        self.careless: dict[str, float] = {}
        self._timeout = settings.timeout
        self._debts: dict[str, float] = {}
        self._forgiven_at: float | None = None
        self._closings = deque([settings.grace], maxlen=16)
        self.follow(peers, committee)

    def follow(self, peers: Sequence[str], committee: Committee) -> None:
        self._faults = committee.quorums.f + committee.quorums.a
        self._debts = {peer: self._debts.get(peer, 0.0) for peer in peers}
        self.careless = {peer: until for peer, until in self.careless.items() if peer in peers}
        self._judge()

    def forget(self, peer: str) -> None:
        self.careless.pop(peer, None)
        if peer in self._debts:
            self._debts[peer] = 0.0
            self._judge()

    def waited_for(self, peer: str, seconds: float) -> None:
        if peer in self._debts and seconds > 0:
            self._debts[peer] = min(self._debts[peer] + seconds, self._timeout)
            self._judge()

    def coordinated(self, replica: str, seconds: float, has_closed: bool) -> None:
        self.waited_for(replica, seconds - _LEEWAY * median(self._closings))
        if has_closed:
            self._closings.append(seconds)

    def listed_forgeries(self, replica: str, now: float) -> None:
        self.careless[replica] = now + self._timeout / _FORGIVEN

    def beat(self, now: float) -> None:
        self.careless = {name: until for name, until in self.careless.items() if until > now}
        forgiven = _FORGIVEN * (now - (self._forgiven_at or now))
        self._forgiven_at = now
        self._debts = {peer: max(0.0, debt - forgiven) for peer, debt in self._debts.items()}
        self._judge()

    def _judge(self) -> None:
        """When all are late it is nobody's fault, so only what stands out counts."""
        ranked = sorted(self._debts.values(), reverse=True)
        usual = ranked[self._faults] if self._faults < len(ranked) else math.inf
        limit = usual + self._timeout / 2
        self.slow = {peer for peer, debt in self._debts.items() if debt > limit}
