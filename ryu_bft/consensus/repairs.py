"""Making a checkpoint for a peer whose state has gone wrong, though not as often as it may ask."""

from ryu_bft.consensus.catchup import CatchUp
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.epoch import Epoch
from ryu_bft.consensus.history import History
from ryu_bft.consensus.pace import Pace

# In timeouts: the first pause between two checkpoints that are made for one peer. It doubles, since
# each new checkpoint voids the transfers of the last.
_FIRST_PAUSE = 20


class Repairs:
    def __init__(self, history: History, catch_up: CatchUp, clock: Clock, pace: Pace) -> None:
        self._history, self._catch_up, self._clock, self._pace = history, catch_up, clock, pace
        # For each peer that has asked: when it may next have a checkpoint, and how many it had.
        self._demands: dict[str, tuple[float, int]] = {}

    def help(self, epoch: Epoch, is_one_coming: bool) -> None:
        if peers := self._wanting_state(epoch.number):
            due = min(self._demands.get(peer, (0.0, 0))[0] for peer in peers)
            epoch.wants_checkpoint = self._clock.now >= due and not is_one_coming
            if epoch.wants_checkpoint or is_one_coming:
                epoch.complainers.complain()

    def granted(self, epoch: int) -> None:
        """The closing of `epoch` has ordered one."""
        for peer in self._wanting_state(epoch):
            made = self._demands.get(peer, (0.0, 0))[1]
            pause = _FIRST_PAUSE * self._pace.timeout * 2**made
            self._demands[peer] = self._clock.now + pause, made + 1

    def _wanting_state(self, epoch: int) -> list[str]:
        """A peer that has diverged needs a checkpoint from after the epoch that it stopped in."""
        published, progress = self._history.checkpoint, self._catch_up.progress.items()
        unserved = range(published.epoch if published else 0, epoch + 1)
        return [peer for peer, its in progress if its.wants_state and its.epoch in unserved]
