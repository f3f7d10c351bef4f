"""MPBFT: everyone numbers, votes and executes.

PREPARE   all -> all   the proposed sequence number, which is also the vote
COMMIT    all -> all   the output; f + 1 matching
"""

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.voting import Commit, Prepare
from ryu_bft.consensus.claims import RunState
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocols.sequencer import Sequenced


class Mpbft(Sequenced):
    has_groups = False

    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, Prepare):
            if message.run and self.voting.hear(message.run, sender):
                self._intake.overhear(message.run.request)
            self.voting.on_vote(sender, message.vote)
        elif isinstance(message, Commit):
            self.on_commit(sender, message)

    def propose(self, waiting: Waiting) -> None:
        self.consider(self.number(waiting))

    def consider(self, entry: RunState) -> None:
        if entry.proposed and (vote := self.voting.vote(entry)):
            self._membership.broadcast(Prepare(self.epoch, vote, entry.run))
