"""After the loss of a disk: finding the first epoch in which this replica surely never spoke.

To speak in epoch e it must have seen a quorum ratify the close of e - 1. Any `rejoin` peers
include a correct member of that quorum, which is now in e - 1 or later. So e is at most one more
than the highest epoch they name.

That holds among the replicas of one charter. If they name the last epoch that is theirs, a later
committee may be further on, so the replica asks again when it gets there.
"""

from ryu_bft.common.messages.catchup import AskEpoch, TellEpoch
from ryu_bft.common.messages.records import Abstention
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox


class Rejoin:
    def __init__(self, nonce: int, membership: LocalMembership, outbox: Outbox) -> None:
        self._membership, self._outbox = membership, outbox
        self._nonce = nonce
        self._epochs: dict[str, int] = {}

    def on_ask(self, sender: str, ask: AskEpoch, epoch: int) -> None:
        # A replica that has itself forgotten where it was is no witness.
        if self._membership.may_vote_in(epoch):
            self._membership.send((sender,), TellEpoch(ask.nonce, epoch))

    def on_tell(self, sender: str, tell: TellEpoch) -> None:
        if tell.nonce == self._nonce:
            self._epochs.setdefault(sender, tell.epoch)

    def forget(self, peer: str) -> None:
        self._epochs.pop(peer, None)

    def leave_committee(self, epoch: int) -> None:
        """`epoch` is the last that this replica was in under the old charter."""
        first = self._membership.first_voting_epoch
        if first is not None and first > epoch + 1:
            self._membership.first_voting_epoch = None
            self._outbox.store(Abstention(None))

    def beat(self, epoch: int) -> None:
        membership = self._membership
        if (
            membership.first_voting_epoch is not None
            or membership.latest.number > membership.committee.number
        ):
            return
        # An answer counts once this replica has got there, so a liar cannot set a distant date.
        reached = [
            told
            for peer in membership.peers
            if (told := self._epochs.get(peer, epoch + 1)) <= epoch
        ]
        if len(reached) < min(membership.committee.quorums.rejoin, len(membership.peers)):
            self._membership.broadcast(AskEpoch(self._nonce))
            return
        # A charter's first epoch was opened by the committee before, which these may not speak for.
        earliest = epoch + 1 if membership.committee.number else 0
        membership.first_voting_epoch = max(max(reached, default=epoch) + 2, earliest)
        self._outbox.store(Abstention(self._membership.first_voting_epoch))
        self._outbox.note("rejoined", self._membership.first_voting_epoch)
