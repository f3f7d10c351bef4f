"""SBFT: the group numbers and executes; everyone votes, but only to the group.

PRE-PREPARE   group -> all     the proposed sequence number
PREPARE       all -> group     the vote
COMMIT        group -> all     the output; f + 1 matching
"""

from collections.abc import Iterable

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.voting import Commit, Prepare, PrePrepare
from ryu_bft.consensus.claims import RunState
from ryu_bft.consensus.membership.groups import Groups
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocols.sequencer import Sequenced


class Sbft(Sequenced):
    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, PrePrepare):
            self._on_pre_prepare(sender, message)
        elif isinstance(message, Prepare):
            self.voting.on_vote(sender, message.vote)
        elif isinstance(message, Commit):
            self.on_commit(sender, message)

    def propose(self, waiting: Waiting) -> None:
        self._membership.broadcast(PrePrepare(self.epoch, self.number(waiting).run))

    def consider(self, entry: RunState) -> None:
        if self.is_proposed_by_group(entry) and (vote := self.voting.vote(entry)):
            self._membership.send(self.audience(self._groups, entry), Prepare(self.epoch, vote))

    @staticmethod
    def audience(groups: Groups, entry: RunState) -> Iterable[str]:
        """Replicas that stand in for the group hear the votes too."""
        return entry.tally.proposers.union(groups.of(entry.run.request.signer))

    def _on_pre_prepare(self, sender: str, message: PrePrepare) -> None:
        if (entry := self.voting.hear(message.run, sender)) is None:
            return
        if entry.voted and sender not in self.audience(self._groups, entry):
            vote = entry.tally.votes.get(self._membership.me)
            if vote:
                self._membership.send((sender,), Prepare(self.epoch, vote))
        entry.tally.proposers.add(sender)
        if self._intake.proposes(message.run.request):
            self._intake.overhear(message.run.request)
