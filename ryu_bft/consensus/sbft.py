"""SBFT: the group numbers and executes; everyone votes, but only to the group.

PRE-PREPARE   group -> all     the proposed sequence number
PREPARE       all -> group     the vote
COMMIT        group -> all     the output; f + 1 matching
"""

from collections.abc import Iterable

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.voting import Commit, Prepare, PrePrepare
from ryu_bft.consensus.claims import Entry
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.sequencer import Sequenced


class Sbft(Sequenced):
    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, PrePrepare):
            self._on_pre_prepare(sender, message)
        elif isinstance(message, Prepare):
            self.voting.on_vote(sender, message.vote)
        elif isinstance(message, Commit):
            self.on_commit(sender, message)

    def propose(self, waiting: Waiting) -> None:
        self.ctx.broadcast(PrePrepare(self.epoch, self.number(waiting).run))

    def consider(self, entry: Entry) -> None:
        if self.is_proposed_by_group(entry) and (vote := self.voting.vote(entry)):
            self.ctx.send(self.audience(entry), Prepare(self.epoch, vote))

    def audience(self, entry: Entry) -> Iterable[str]:
        """Replicas that stand in for the group hear the votes too."""
        return entry.tally.proposers.union(self.ctx.groups.of(entry.run.request.signer))

    def _on_pre_prepare(self, sender: str, message: PrePrepare) -> None:
        if (entry := self.voting.hear(message.run, sender)) is None:
            return
        if entry.voted and sender not in self.audience(entry):
            vote = entry.tally.votes.get(self.ctx.me)
            if vote:
                self.ctx.send((sender,), Prepare(self.epoch, vote))
        entry.tally.proposers.add(sender)
        if self.ctx.proposes(message.run.request):
            self.ctx.overhear(message.run.request)
