"""Which peers are not worth waiting for. Suspicion saves time and never lowers a threshold."""

import math
from collections import deque
from collections.abc import Sequence

from ryu_bft.consensus.settings import Settings
from ryu_bft.messages.catchup import Progress


class Suspicion:
    def __init__(self, peers: Sequence[str], settings: Settings) -> None:
        self.silent: set[str] = set()
        self._peers = peers
        self._silence = settings.silence
        self._healthy_at: dict[str, float] = {}
        self._my_epochs = deque([0], maxlen=math.ceil(settings.silence / settings.heartbeat))

    def hear(self, peer: str, progress: Progress, now: float) -> None:
        """A peer that cannot vote, or lags by longer than the silence, is as good as silent."""
        if not progress.abstains and progress.epoch >= self._my_epochs[0]:
            self._healthy_at[peer] = now
            self.silent.discard(peer)

    def lose(self, peer: str) -> None:
        self._healthy_at[peer] = -math.inf
        self.silent.add(peer)

    def beat(self, epoch: int, now: float) -> None:
        self._my_epochs.append(epoch)
        for peer in self._peers:
            if now - self._healthy_at.setdefault(peer, now) > self._silence:
                self.silent.add(peer)
