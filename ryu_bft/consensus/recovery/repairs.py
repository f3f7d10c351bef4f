"""Making a checkpoint for a peer whose state has gone wrong, though not as often as it may ask."""

from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.epoch import Epoch
from ryu_bft.consensus.recovery.catchup import CatchUp
from ryu_bft.consensus.recovery.history import History
from ryu_bft.consensus.timers import AdaptiveTimers

# In timeouts: the first pause between two checkpoints that are made for one peer. It doubles, so
# that a peer which has fetched one is not left behind by the next for ever.
_FIRST_PAUSE = 20


class Repairs:
    def __init__(
        self, history: History, catch_up: CatchUp, clock: Clock, timers: AdaptiveTimers
    ) -> None:
        self._history, self._catch_up, self._clock, self._timers = history, catch_up, clock, timers
        # For each peer that has asked: when it may next have a checkpoint, and how many it had.
        self._demands: dict[str, tuple[float, int]] = {}
        # Those for whom this replica has wanted one in this epoch, whatever they have said since.
        self._askers: set[str] = set()

    def consider(self, epoch: Epoch, is_one_coming: bool) -> None:
        """As an epoch begins, and at each heartbeat. Busy epochs are too short to meet one."""
        for peer in () if is_one_coming else self._wanting_state(epoch.number):
            if self._demands.get(peer, (0.0, 0))[0] <= self._clock.now:
                self._askers.add(peer)
        epoch.wants_checkpoint = bool(self._askers)

    def needs_closing(self, epoch: Epoch, is_one_coming: bool) -> bool:
        """Asking too few replicas is never charged, so it gets no closing before a timeout."""
        if is_one_coming:
            return bool(self._wanting_state(epoch.number))
        return epoch.wants_checkpoint and self._clock.now >= epoch.started + self._timers.timeout

    def closed(self, is_granted: bool) -> None:
        """An epoch is over, and its closing has ordered a checkpoint or not."""
        for peer in self._askers if is_granted else ():
            made = self._demands.get(peer, (0.0, 0))[1]
            pause = _FIRST_PAUSE * self._timers.timeout * 2**made
            self._demands[peer] = self._clock.now + pause, made + 1
        self._askers.clear()

    def forget(self, peer: str) -> None:
        self._demands.pop(peer, None)
        self._askers.discard(peer)

    def _wanting_state(self, epoch: int) -> list[str]:
        """A peer that has diverged needs a checkpoint from after the epoch that it stopped in."""
        published, progress = self._history.checkpoint, self._catch_up.progress.items()
        unserved = range(published.epoch if published else 0, epoch + 1)
        return [peer for peer, its in progress if its.wants_state and its.epoch in unserved]
