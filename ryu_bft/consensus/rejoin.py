"""After the loss of a disk: finding the first epoch in which this replica surely never spoke.

To speak in epoch e it must have seen a quorum ratify the close of e - 1. Any `rejoin` peers
include a correct member of that quorum, which is now in e - 1 or later. So e is at most one more
than the highest epoch they name.
"""

from ryu_bft.common.messages.catchup import AskEpoch, TellEpoch
from ryu_bft.common.messages.records import Abstention
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.seat import Seat


class Rejoin:
    def __init__(self, nonce: int, seat: Seat, outbox: Outbox) -> None:
        self._seat, self._outbox = seat, outbox
        self._nonce = nonce
        self._epochs: dict[str, int] = {}

    def on_ask(self, sender: str, ask: AskEpoch, epoch: int) -> None:
        # A replica that has itself forgotten where it was is no witness.
        if self._seat.may_vote_in(epoch):
            self._seat.send((sender,), TellEpoch(ask.nonce, epoch))

    def on_tell(self, sender: str, tell: TellEpoch) -> None:
        if tell.nonce == self._nonce:
            self._epochs.setdefault(sender, tell.epoch)

    def beat(self, epoch: int) -> None:
        if self._seat.first_voting_epoch is not None:
            return
        # An answer counts once this replica has got there, so a liar cannot set a distant date.
        reached = [told for told in self._epochs.values() if told <= epoch]
        if len(reached) < min(self._seat.committee.quorums.rejoin, len(self._seat.peers)):
            self._seat.broadcast(AskEpoch(self._nonce))
            return
        self._seat.first_voting_epoch = max(reached, default=epoch) + 2
        self._outbox.store(Abstention(self._seat.first_voting_epoch))
        self._outbox.note("rejoined", self._seat.first_voting_epoch)
