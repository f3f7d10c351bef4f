"""Leaderless numbering and execution in order, for MPBFT and SBFT."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import count

from ryu_bft.consensus.claims import Entry
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.machine import Effects
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocol import Protocol
from ryu_bft.messages.service import Outcome, RequestId
from ryu_bft.messages.voting import Commit, Output, Run, sequence_claim


class Sequenced(Protocol):
    def __init__(self, ctx: Context, epoch: int) -> None:
        super().__init__(ctx, epoch)
        self.next_to_apply = 1
        # Applied, with the REPLY held until a witness has sent the same COMMIT.
        self._unreplied: dict[Entry, tuple[Effects, list[RequestId]]] = {}

    @abstractmethod
    def outcome_of(self, entry: Entry) -> Outcome | None:
        """The COMMIT round for the decided run that is next in order; None to wait."""

    def number(self, waiting: Waiting) -> Entry:
        """A run at the lowest number that this replica has not given away."""
        free = next(n for n in count(self.next_to_apply) if not self._is_given_away(n))
        return self.start(Run(self.epoch, waiting.request, sequence=free), waiting)

    def execute(self, entry: Entry) -> tuple[Outcome, Output]:
        outcome = self.ctx.execute([entry.run.request])
        entry.tally.outputs[self.ctx.me] = outcome.digest
        return outcome, self.ctx.attest(self.epoch, entry.run.request, outcome)

    def on_commit(self, sender: str, commit: Commit) -> None:
        tally = self.ledger.tally(commit.run, sender)
        if tally is None or commit.output.signer != sender or sender in tally.outputs:
            return
        self.ctx.examine(commit.output)
        tally.outputs[sender] = commit.output.outcome
        # Only decided runs are executed.
        tally.vouchers.add(sender)
        outcome = commit.outcome
        if outcome is None or outcome.digest in tally.outcomes:
            return
        if self.ledger.afford(outcome.size, sender):
            tally.outcomes[outcome.digest] = outcome

    def is_committed(self, entry: Entry, outcome: Outcome) -> bool:
        outputs = entry.tally.outputs.items()
        return self.ctx.jury.is_witness([name for name, got in outputs if got == outcome.digest])

    def apply_decided(self) -> None:
        while entry := self.ledger.winner(sequence_claim(self.next_to_apply)):
            if (outcome := self.outcome_of(entry)) is None:
                break
            self._unreplied[entry] = self.ctx.apply(outcome)
            entry.applied = self.ledger.changed = True
            self.next_to_apply += 1
        for entry, (effects, _) in list(self._unreplied.items()):
            if self.is_committed(entry, effects.outcome):
                self.ctx.listener.reply(*self._unreplied.pop(entry))

    def apply_carried(self, runs: Sequence[Run]) -> None:
        for unreplied in self._unreplied.values():
            self.ctx.listener.reply(*unreplied)
        # They come sorted by number, and the numbers between them are skipped.
        for run in runs:
            if run.sequence >= self.next_to_apply:
                self.ctx.outbox.note("carried", run.request.id)
                self.ctx.listener.reply(*self.ctx.apply(self.ctx.execute([run.request])))

    def _is_given_away(self, number: int) -> bool:
        """A dead run gives its number back."""
        holders = self.ledger.claimants(sequence_claim(number))
        return any(entry.proposed or entry.voted or entry.decision for entry in holders)
