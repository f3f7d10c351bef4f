"""One epoch, from its first run to the agreement that closes it."""

from ryu_bft.consensus.claims import Entry, SafetyError
from ryu_bft.consensus.closing import Closing
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.mpbft import Mpbft
from ryu_bft.consensus.obft import Obft
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocol import Protocol
from ryu_bft.consensus.reports import carried_runs, proves_closing, waiting_requests
from ryu_bft.consensus.sbft import Sbft
from ryu_bft.messages.base import Message
from ryu_bft.messages.closing import Closed, Complaint, Complaints, Endorsement, Report, ViewChange
from ryu_bft.messages.records import Locked, Voted
from ryu_bft.messages.service import Enrol, Upgrade
from ryu_bft.messages.voting import Certificate, Confirming, Decision

PROTOCOLS: dict[str, type[Protocol]] = {"mpbft": Mpbft, "sbft": Sbft, "obft": Obft}

EpochRecord = Voted | Certificate | Decision | Report | ViewChange | Endorsement | Locked


class Epoch:
    def __init__(self, ctx: Context, number: int, batching: bool = False) -> None:
        """With `batching`, load was high just now: skip the runs, and close on any request."""
        self.number = number
        self.started = ctx.clock.now
        self.protocol = PROTOCOLS[ctx.settings.protocol](ctx, number)
        self.voting = self.protocol.voting
        self.ledger = self.voting.ledger
        self.closing = Closing(ctx, number)
        self._ctx = ctx
        self._batching = batching
        self._complaints: dict[str, Complaint] = {}
        self._closed: Closed | None = None

    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, Confirming):
            self.voting.on_confirming(sender, message)
        elif isinstance(message, Decision):
            self.voting.on_decision(sender, message)
        elif isinstance(message, Complaints):
            self._on_complaints(message)
        elif isinstance(message, Closed):
            if self._closed is None and proves_closing(message, self._ctx):
                self._closed = message
        else:
            self.protocol.receive(sender, message)
            self.closing.receive(sender, message)

    def advance(self) -> Closed | None:
        """Apply every rule until none fires. Returns the proof once the epoch is closed."""
        if self._closed:
            return self._closed
        self._run_rules()
        if self._ctx.me not in self._complaints and not self.voting.reported and self._is_stuck():
            self.complain()
        is_called_for = len(self._complaints) >= self._ctx.quorums.witness
        if (is_called_for or self.closing.is_under_way) and self.voting.is_open:
            self.closing.begin(self._ctx.keys.sign(self.voting.report()))
            self.repeat_complaints()
        return self.closing.advance()

    def finish(self, closed: Closed) -> int:
        """Reach the state in which every replica starts the next epoch. Returns the batch size."""
        ctx = self._ctx
        carried = carried_runs(closed.value)
        if not {e.run.digest for e in self.ledger.decided} <= {run.digest for run in carried}:
            raise SafetyError(f"closing epoch {self.number} dropped a decided run")
        self.protocol.apply_carried(carried)
        batch = waiting_requests(closed.value, ctx)
        for request in batch:
            ctx.outbox.note("batched", request.id)
        if batch:
            ctx.listener.reply(*ctx.apply(ctx.execute(batch)))
        return len(batch)

    def restore(self, record: EpochRecord) -> None:
        if isinstance(record, Voted | Certificate | Decision):
            self.voting.restore(record)
        else:
            self.voting.reported = True
            self.closing.restore(record)
            # The complaints that started the closing were not stored.
            self._complaints[self._ctx.me] = self._ctx.keys.sign(Complaint(self.number))

    # Runs

    def _run_rules(self) -> None:
        ledger, protocol = self.ledger, self.protocol
        ledger.changed = True
        while ledger.changed:
            ledger.changed = False
            if ledger.open:
                for entry in list(ledger.open.values()):
                    if not entry.voted:
                        protocol.consider(entry)
                self.voting.count()
            protocol.apply_decided()
            if not (self.voting.reported or self._batching or protocol.needs_closing):
                for waiting in self._ctx.pool:
                    if self._wants_run(waiting):
                        protocol.propose(waiting)

    def _wants_run(self, waiting: Waiting) -> bool:
        ctx, request = self._ctx, waiting.request
        if waiting.proposal and waiting.proposal.dead:
            waiting.proposal, waiting.parked = None, ctx.settings.paper
        if waiting.proposal or waiting.parked:
            return False
        if waiting.behind and not (waiting.behind.dead or waiting.behind.applied):
            return False
        if isinstance(request.body, Enrol | Upgrade):
            # The roster is fixed within an epoch, so that all agree on what is validly signed.
            self.protocol.needs_closing = True
            return False
        if self.ledger.winner(("request", *request.id)) or ctx.machine.is_spent(request.id):
            return False
        return ctx.serves(request) and not self.voting.is_full and not self._is_crowded()

    # Complaints

    def complain(self) -> None:
        ctx = self._ctx
        if ctx.me not in self._complaints:
            self._complaints[ctx.me] = ctx.keys.sign(Complaint(self.number))
            ctx.outbox.note("complained", self.number)
            if len(self._complaints) < ctx.quorums.witness or not self.voting.is_open:
                self.repeat_complaints()

    def repeat_complaints(self) -> None:
        """Passing them on means that if one correct replica starts closing, all do."""
        if self.voting.reported or self._ctx.me in self._complaints:
            self._ctx.broadcast(Complaints(self.number, tuple(self._complaints.values())))

    def _on_complaints(self, message: Complaints) -> None:
        for complaint in message.complaints:
            if len(self._complaints) >= self._ctx.quorums.witness:
                return
            is_new = complaint.epoch == self.number and complaint.signer not in self._complaints
            if is_new and self._ctx.keys.by_replica(complaint):
                self._complaints[complaint.signer] = complaint

    def _is_stuck(self) -> bool:
        """Complaining is always safe. These are the times when it is also worth it."""
        ctx = self._ctx
        if self.voting.is_full or self.protocol.needs_closing:
            return True
        if ctx.pool and (self._batching or self._is_crowded()):
            return True
        oldest = next((waiting for waiting in ctx.pool if not waiting.parked), None)
        if oldest and self._is_overdue(oldest.since):
            return True
        if any(self._is_overdue(entry.since) for entry in self.ledger.unapplied()):
            return True
        return any(
            self._is_overdue(entry.since) or self._is_split(entry)
            for entry in self.ledger.open.values()
            if entry.voted or entry.proposed
        )

    def _is_crowded(self) -> bool:
        settings = self._ctx.settings
        return not settings.paper and len(self._ctx.pool) >= settings.batch_threshold

    def _is_overdue(self, since: float) -> bool:
        return self._ctx.clock.passed(max(since, self.started) + self._ctx.settings.timeout)

    def _is_split(self, entry: Entry) -> bool:
        rivals = self.ledger.rivals(entry.run)
        if not rivals:
            return False
        quorum = self._ctx.quorums.quorum
        if all(self.voting.out_of_reach(each, quorum) for each in (entry, *rivals)):
            return True
        # Not every split can be seen: SBFT's votes go to one group only.
        contested_since = max(entry.since, rivals[0].since)
        return self._ctx.clock.passed(contested_since + 3 * self._ctx.settings.grace)
