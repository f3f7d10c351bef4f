"""SBFT: the group numbers and executes; everyone votes, but only to the group.

PRE-PREPARE   group -> all     the proposed sequence number
PREPARE       all -> group     the vote
COMMIT        group -> all     the output; f + 1 matching
"""

from collections.abc import Iterable

from ryu_bft import limits
from ryu_bft.consensus.claims import Entry
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.sequencer import Sequenced
from ryu_bft.messages.base import Message
from ryu_bft.messages.service import Outcome
from ryu_bft.messages.voting import Commit, Prepare, PrePrepare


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
        """After a timeout every replica proposes, and so every replica hears the votes."""
        return entry.tally.proposers.union(self.ctx.groups.of(entry.run.request.signer))

    def outcome_of(self, entry: Entry) -> Outcome | None:
        if not self.ctx.serves(entry.run.request):
            for outcome in entry.tally.outcomes.values():
                if self.is_committed(entry, outcome):
                    return outcome
            # Executing is always safe, so a silent group is waited for only so long.
            if not self.ctx.clock.passed(entry.since + self.ctx.settings.timeout / 2):
                return None
        outcome, output = self.execute(entry)
        in_full = outcome if outcome.size <= limits.RUN_BYTES else None
        self.ctx.broadcast(Commit(self.epoch, entry.run.digest, output, in_full))
        return outcome

    def _on_pre_prepare(self, sender: str, message: PrePrepare) -> None:
        if (entry := self.voting.hear(message.run, sender)) is None:
            return
        if entry.voted and sender not in self.audience(entry):
            vote = entry.tally.votes.get(self.ctx.me)
            if vote:
                self.ctx.send((sender,), Prepare(self.epoch, vote))
        entry.tally.proposers.add(sender)
        if self.ctx.serves(message.run.request):
            self.ctx.overhear(message.run.request)
