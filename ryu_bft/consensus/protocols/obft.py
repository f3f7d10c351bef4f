"""OBFT: the group executes first; everyone then votes on the outcome. Nothing is numbered.

COMMIT      group -> all   the outcome, with the version of each partition that it claims
PRE-REPLY   all -> all     the vote, if those versions are the voter's current ones
"""

from collections.abc import Sequence

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.service import Outcome, Request
from ryu_bft.common.messages.voting import OptimisticCommit, PreReply, Run
from ryu_bft.consensus.claims import DivergedError, RunState
from ryu_bft.consensus.machine import ExhaustedError
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocols.protocol import Protocol


class Obft(Protocol):
    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, OptimisticCommit):
            if message.output.signer == sender:
                self._trust.examine(message.output)
            if entry := self.voting.hear(message.run, sender):
                entry.tally.proposers.add(sender)
        elif isinstance(message, PreReply):
            self.voting.on_vote(sender, message.vote)

    def propose(self, waiting: Waiting) -> None:
        if predecessor := self._predecessor_of(waiting):
            waiting.behind = predecessor
            return
        if (outcome := self._execute(waiting.request)) is None:
            return
        run = Run(self.epoch, waiting.request, outcome=outcome)
        waiting.behind = self._in_the_way_of(run)
        if run.size > limits.RUN_BYTES:
            self.needs_closing = True
        elif waiting.behind is None:
            self.start(run, waiting)
            output = self._executor.attest(self.epoch, waiting.request.digest, outcome)
            self._membership.broadcast(OptimisticCommit(self.epoch, run, output))

    def consider(self, entry: RunState) -> None:
        is_ripe = self.is_proposed_by_group(entry) and self.is_current(entry.run)
        if is_ripe and (vote := self.voting.vote(entry)):
            self._membership.broadcast(PreReply(self.epoch, vote))

    def is_current(self, run: Run) -> bool:
        return run.outcome is not None and self._executor.fits(run.outcome)

    def apply_decided(self) -> None:
        for entry in self.ledger.unapplied():
            if self.is_current(entry.run):
                self._apply(entry.run)
                entry.applied = self.ledger.changed = True

    def apply_carried(self, runs: Sequence[Run]) -> bool:
        lacking = [run for run in runs if run.digest not in self.applied]
        while lacking:
            # A correct replica voted for each, so whatever it builds on was decided, and is here.
            run = next(filter(self.is_current, lacking), None)
            if run is None:
                raise DivergedError("a carried run builds on one that was not carried")
            self._outbox.note("carried", run.request.id)
            self._apply(run)
            lacking.remove(run)
        return True

    def _execute(self, request: Request) -> Outcome | None:
        execution = self._executor.begin([request])
        try:
            return execution.outcome() if self._executor.execute(execution) else None
        except ExhaustedError:
            self.needs_closing = True
            return None

    def _apply(self, run: Run) -> None:
        assert run.outcome is not None
        self.applied.add(run.digest)
        self._executor.reply(*self._executor.apply(run.outcome))

    def _predecessor_of(self, waiting: Waiting) -> RunState | None:
        """One requester's runs mostly conflict, and finding that out would waste an execution."""
        if self._settings.paper:
            return None
        requester = waiting.request.signer
        runs = self.ledger.open.values()
        return next((e for e in runs if e.proposed and e.run.request.signer == requester), None)

    def _in_the_way_of(self, run: Run) -> RunState | None:
        """Queueing behind one's own run is quicker than fighting it. The paper fights."""
        for rival in self.ledger.rivals(run):
            is_mine = rival.proposed or rival.voted
            if rival.decision or (is_mine and not self._settings.paper):
                return rival
        return None
