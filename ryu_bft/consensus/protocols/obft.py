"""OBFT: the group executes first; everyone then votes on the outcome. Nothing is numbered.

COMMIT      group -> all   the outcome, with the version of each partition that it claims
PRE-REPLY   all -> all     the vote, if those versions are the voter's current ones
"""

from collections.abc import Sequence

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.service import Outcome, Request
from ryu_bft.common.messages.voting import Forward, OptimisticCommit, PreReply, Run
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
        if self._stands_by(waiting):
            return
        if (outcome := self._execute(waiting.request)) is None:
            return
        run = Run(self.epoch, waiting.request, outcome=outcome)
        waiting.behind = self._in_the_way_of(run)
        if run.size > limits.RUN_BYTES:
            self.needs_closing = True
        elif waiting.behind is None:
            run = self.start(run, waiting).run
            output = self._executor.attest(self.epoch, waiting.request.digest, outcome)
            self._membership.broadcast(OptimisticCommit(self.epoch, run, output))

    def consider(self, entry: RunState) -> None:
        is_ripe = self.is_proposed_by_group(entry) and self.is_current(entry.run)
        if is_ripe and self._is_still_unsent(entry):
            self._clock.hurry()
        elif is_ripe and (vote := self.voting.vote(entry)):
            self._membership.broadcast(PreReply(self.epoch, vote))
            if not self._trust.evidence_pool.is_witness(entry.tally.proposers):
                self._call_on_the_rest(entry.run.request)

    def is_proposed_by_group(self, entry: RunState) -> bool:
        """A correct voter has seen a witness, so its vote is as good as a proposal.

        Otherwise a liar could show its proposal to those alone who stand by, and so keep them out.
        """
        if not self._executor.standby.is_allowed:
            return super().is_proposed_by_group(entry)
        return self._trust.evidence_pool.is_witness({*entry.tally.proposers, *entry.tally.votes})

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

    def _is_still_unsent(self, entry: RunState) -> bool:
        """All wait for this proposal, and a vote in the same step would hold it up for a sync."""
        if not (entry.proposed and self._executor.standby.is_allowed):
            return False
        leaving = (message for _, message in self._outbox.messages)
        return any(isinstance(each, OptimisticCommit) and each.run is entry.run for each in leaving)

    def _stands_by(self, waiting: Waiting) -> bool:
        """Until the others' proposals differ, or are late."""
        standby, request = self._executor.standby, waiting.request
        if waiting.stands_by is None:
            waiting.stands_by = standby.begins(self._groups.of(request.signer), [request])
        if not waiting.stands_by:
            return False
        runs = self.ledger.claimants(("request", *request.id))
        if any(map(self.is_proposed_by_group, runs)):
            return True
        due = runs[0].since + standby.leeway() if runs else waiting.since + self._settings.grace
        if len(runs) > 1 or self._clock.passed(due):
            waiting.stands_by = False
            standby.step_in()
        return waiting.stands_by

    def _call_on_the_rest(self, request: Request) -> None:
        """A proposal was missing, and waiting for a vote in its place has cost a round."""
        standby, group = self._executor.standby, self._groups.of(request.signer)
        executors, me = standby.executors(group, [request]), self._membership.me
        if rest := [name for name in group if name not in executors and name != me]:
            self._membership.send(rest, Forward(request))
        standby.take_shift()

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
