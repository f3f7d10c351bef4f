"""Leaderless numbering and execution in order, for MPBFT and SBFT."""

from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import ClassVar

from ryu_bft.common.messages.service import RequestId
from ryu_bft.common.messages.voting import Commit, Run, sequence_claim
from ryu_bft.consensus.claims import RunState
from ryu_bft.consensus.execution.outcomes import Work
from ryu_bft.consensus.machine import Effects
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocols.protocol import Protocol


class Sequenced(Protocol):
    has_commit_round: ClassVar[bool] = True
    next_to_apply = 1
    _work: Work | None = None

    @cached_property
    def _unreplied(self) -> dict[bytes, tuple[Effects, list[RequestId]]]:
        """Applied, with the REPLY held until a witness has sent the same COMMIT."""
        return {}

    def number(self, waiting: Waiting) -> RunState:
        """A run at the lowest number that this replica has not given away."""
        free = next(n for n in count(self.next_to_apply) if not self._is_given_away(n))
        return self.start(Run(self.epoch, waiting.request, sequence=free), waiting)

    def on_commit(self, sender: str, commit: Commit) -> None:
        # Only runs that are decided, or carried by a closing, are executed.
        if tally := self.ledger.tally(commit.run, sender):
            tally.vouchers.add(sender)

    def apply_decided(self) -> None:
        while (entry := self.ledger.winner(sequence_claim(self.next_to_apply))) and self._apply(
            entry.run
        ):
            entry.applied = self.ledger.changed = True
        for run, (effects, _) in list(self._unreplied.items()):
            if not self.has_commit_round or self.outcomes.is_committed(run, effects.outcome):
                self._executor.reply(*self._unreplied.pop(run))

    def apply_carried(self, runs: Sequence[Run]) -> bool:
        # They come sorted by number, and the numbers between them are skipped.
        for run in runs:
            if run.sequence >= self.next_to_apply:
                if not self._apply(run):
                    break
                self._outbox.note("carried", run.request.id)
        for unreplied in self._unreplied.values():
            self._executor.reply(*unreplied)
        self._unreplied.clear()
        return not runs or runs[-1].sequence < self.next_to_apply

    def _apply(self, run: Run) -> bool:
        request = run.request
        if self._work is None or self._work.name != run.digest:
            group = self._groups.of(request.signer)
            self._work = Work(run.digest, request.digest, [request], group, self.has_commit_round)
        if (outcome := self.outcomes.of(self._work)) is None:
            return False
        self._unreplied[run.digest] = self._executor.apply(outcome)
        self.applied.add(run.digest)
        self.next_to_apply = run.sequence + 1
        return True

    def _is_given_away(self, number: int) -> bool:
        """A dead run gives its number back."""
        holders = self.ledger.claimants(sequence_claim(number))
        return any(entry.proposed or entry.voted or entry.decision for entry in holders)
