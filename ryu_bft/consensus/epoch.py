"""One epoch: its runs, the agreement that closes it, and applying what that agreement ordered."""

from collections.abc import Callable, Sequence

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Parts, Word
from ryu_bft.common.messages.closing import (
    Closed,
    Complaints,
    Endorsement,
    Outline,
    Report,
    ViewChange,
)
from ryu_bft.common.messages.records import Applied, Locked, Voted
from ryu_bft.common.messages.service import ClusterChange, Request
from ryu_bft.common.messages.voting import Certificate, Commit, Confirming, Decision, Run
from ryu_bft.consensus.claims import RunState, SafetyError
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.closing.agreement import Closing
from ryu_bft.consensus.closing.batching import Batching
from ryu_bft.consensus.closing.complaints import Complainers
from ryu_bft.consensus.closing.payload_store import PayloadStore
from ryu_bft.consensus.execution.segments import Segments
from ryu_bft.consensus.membership.committee import Committee
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocols.intake import Intake
from ryu_bft.consensus.protocols.protocol import Protocol
from ryu_bft.consensus.timers import AdaptiveTimers

_VotingRecord = Voted | Certificate | Decision
_ClosingRecord = Report | Outline | ViewChange | Endorsement | Locked
EpochRecord = _VotingRecord | _ClosingRecord | Parts | Closed | Applied


class Epoch:
    def __init__(
        self,
        level: int,
        batching: Batching,
        committee: Committee,
        protocol: Protocol,
        payload_store: PayloadStore,
        complainers: Complainers,
        closing: Closing,
        divide: Callable[[Sequence[Request]], Segments],
        intake: Intake,
        clock: Clock,
        timers: AdaptiveTimers,
        outbox: Outbox,
    ) -> None:
        self.number = protocol.epoch
        self.level = level
        self.started = clock.now
        self.protocol = protocol
        self.outcomes = protocol.outcomes
        self.voting = protocol.voting
        self.ledger = protocol.ledger
        self.payload_store = payload_store
        self.complainers = complainers
        self.closing = closing
        self.wants_checkpoint = False
        self.reported_at: float | None = None
        # How many requests waited when it closed.
        self.backlog = 0
        # Set once the proof and all its parts are at hand. From then on the epoch only applies.
        self.closed: Closed | None = None
        self.segments: Segments | None = None
        self._quorums, self._settings = committee.quorums, committee.settings
        self._divide, self._intake = divide, intake
        self._clock, self._timers, self._outbox = clock, timers, outbox
        self._batching = batching
        self._offer: tuple[str, Closed] | None = None
        self._carried: list[Run] = []

    @property
    def applied(self) -> set[bytes]:
        """The names of the runs and segments that have taken effect."""
        return self.protocol.applied | self.outcomes.applied.keys()

    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, Commit):
            if message.output.signer != sender:
                return
            self.outcomes.on_commit(sender, message)
        if isinstance(message, Word):
            self.outcomes.on_word(sender, message)
        elif isinstance(message, Parts):
            self.outcomes.on_parts(sender, message)
            self.payload_store.on_parts(sender, message)
        elif self.closed:
            return
        elif isinstance(message, Confirming):
            self.voting.on_confirming(sender, message)
        elif isinstance(message, Decision):
            self.voting.on_decision(sender, message)
        elif isinstance(message, Complaints):
            self.complainers.hear(message)
        elif isinstance(message, Closed):
            if self.closing.is_proven_by(message):
                self._offer = sender, message
                # Its parts follow it, and are kept only if they are known to be wanted.
                self.payload_store.is_complete(message.value.reports, (), is_proven=True)
        else:
            self.protocol.receive(sender, message)
            self.closing.receive(sender, message)

    def advance(self) -> bool:
        """Apply every rule until none fires. Returns whether the epoch is over."""
        if self.closed is None and (closed := self._offered() or self._agree()):
            self._close(closed)
            self._store_proof()
        return self.finish()

    def finish(self) -> bool:
        """Toward the state in which every replica starts the next epoch."""
        if self.closed is None:
            return False
        if self.segments is None:
            if not self.protocol.apply_carried(self._carried):
                return False
            batch = self.payload_store.batch(self.closed.value)
            for request in batch:
                self._outbox.note("batched", request.id)
            self.segments = self._divide(batch)
        return self.segments.advance()

    def store_afresh(self) -> None:
        """After a checkpoint has wiped the log."""
        self._store_proof(afresh=True)
        self.outcomes.store_afresh()

    def restore(self, record: EpochRecord) -> None:
        if isinstance(record, _VotingRecord):
            self.voting.restore(record)
        elif isinstance(record, Parts):
            self.payload_store.restore(record)
        elif isinstance(record, Applied):
            self.outcomes.restore(record)
        elif isinstance(record, Closed):
            self._close(record)
        else:
            self.voting.reported = True
            self.closing.restore(record)
            self.complainers.restore()

    # Closing

    def _offered(self) -> Closed | None:
        if self._offer is None:
            return None
        sender, closed = self._offer
        is_whole = self.payload_store.is_complete(closed.value.reports, [sender], is_proven=True)
        return closed if is_whole else None

    def _agree(self) -> Closed | None:
        complainers, voting = self.complainers, self.voting
        self._run_rules()
        voting.call_roll()
        if not (complainers.include_me or voting.reported) and self._is_stuck():
            complainers.complain()
        if (complainers.are_enough or self.closing.is_under_way) and voting.is_open:
            report = voting.report(self._intake.pool.oldest())
            self.closing.begin(self.payload_store.publish(report, self.wants_checkpoint))
            self.reported_at = self._clock.now
            complainers.repeat()
        return self.closing.advance()

    def _close(self, closed: Closed) -> None:
        self.closed, self._carried = closed, self.payload_store.carried(closed.value)
        self.outcomes.is_closed, self.backlog = True, len(self._intake.pool)
        decided = {entry.run.digest for entry in self.ledger.decided}
        if not decided <= {run.digest for run in self._carried}:
            raise SafetyError(f"closing epoch {self.number} dropped a decided run")

    def _store_proof(self, afresh: bool = False) -> None:
        assert self.closed is not None
        self.payload_store.store(self.closed.value.reports, afresh)
        self._outbox.store(self.closed)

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
            if not (self.voting.reported or self._batching.is_on or protocol.needs_closing):
                for waiting in self._intake.pool:
                    if self._wants_run(waiting):
                        protocol.propose(waiting)

    def _wants_run(self, waiting: Waiting) -> bool:
        request = waiting.request
        if waiting.proposal and waiting.proposal.dead:
            waiting.proposal, waiting.parked = None, self._settings.paper
        if waiting.proposal or waiting.parked:
            return False
        if waiting.behind and not (waiting.behind.dead or waiting.behind.applied):
            return False
        if isinstance(request.body, ClusterChange):
            # Within an epoch all must agree on the keys, the groups and the level.
            self.protocol.needs_closing = True
            return False
        if self.ledger.winner(("request", *request.id)) or self._intake.gate.is_spent(request.id):
            return False
        return self._intake.proposes(request) and not self.voting.is_full and not self._is_crowded()

    # When to complain

    def _is_stuck(self) -> bool:
        """Complaining is always safe. These are the times when it is also worth it."""
        if self.voting.is_full or self.protocol.needs_closing:
            return True
        if self.outcomes.applied_bytes >= limits.REPORT_BYTES:
            return True
        wants_batch = self._intake.pool and (self._batching.is_on or self._is_crowded())
        if wants_batch and self._batching.has_gathered(len(self._intake.pool)):
            return True
        oldest = next((waiting for waiting in self._intake.pool if not waiting.parked), None)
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
        settings = self._settings
        return not settings.paper and len(self._intake.pool) >= settings.batch_threshold

    def _is_overdue(self, since: float) -> bool:
        return self._clock.passed(max(since, self.started) + self._timers.timeout)

    def _is_split(self, entry: RunState) -> bool:
        rivals = self.ledger.rivals(entry.run)
        if not rivals:
            return False
        quorum = self._quorums.quorum
        if all(self.voting.out_of_reach(each, quorum) for each in (entry, *rivals)):
            return True
        # Not every split can be seen: SBFT's votes go to one group only.
        contested_since = max(entry.since, rivals[0].since)
        return self._clock.passed(contested_since + 3 * self._timers.grace)
