"""One replica's consensus: a succession of epochs, with heartbeats and checkpoints."""

from collections.abc import Callable, Collection, Iterable
from typing import Protocol

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import (
    AskEpoch,
    Chunk,
    Fetch,
    FetchChunk,
    Progress,
    TellEpoch,
    Want,
)
from ryu_bft.common.messages.charter import Charter, Succession
from ryu_bft.common.messages.closing import Endorsement, Ratification, ViewChange
from ryu_bft.common.messages.records import Abstention, Checkpoint, Conviction, Record
from ryu_bft.common.messages.service import Assignment, Request
from ryu_bft.common.messages.voting import Commit, Forward, InEpoch
from ryu_bft.consensus.claims import DivergedError, SafetyError
from ryu_bft.consensus.closing.batching import Batching
from ryu_bft.consensus.closing.reports import benched_by
from ryu_bft.consensus.context import Context, Rules
from ryu_bft.consensus.epoch import EpochRecord
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.membership.charter_voter import CharterVoter
from ryu_bft.consensus.membership.committee import members_of, outgoing
from ryu_bft.consensus.recovery.catchup import CatchUp
from ryu_bft.consensus.recovery.catchup_server import CatchUpServer
from ryu_bft.consensus.recovery.chunks import ChunkServer
from ryu_bft.consensus.recovery.deferral import Deferral
from ryu_bft.consensus.recovery.early import EarlyMessages
from ryu_bft.consensus.recovery.history import History
from ryu_bft.consensus.recovery.rejoin import Rejoin
from ryu_bft.consensus.recovery.repairs import Repairs
from ryu_bft.consensus.recovery.state_hashes import StateHashes

_IN_EPOCH = (InEpoch, Endorsement, Ratification, ViewChange)


class Level1(Protocol):
    """How consensus differs until a cluster made by release 1 is upgraded."""

    rules: Rules

    def adopt(self, assignment: Assignment) -> None:
        """One that the log held."""

    def store_afresh(self) -> None:
        """A checkpoint has wiped the log."""


class Consensus:
    def __init__(
        self, ctx: Context, charter_history: CharterHistory, nonce: int, level1: Level1
    ) -> None:
        """`nonce` must be new at every start."""
        self.history = History(ctx.committee.settings.checkpoint_bytes)
        self.deferral = Deferral(ctx.clock)
        self.catch_up = CatchUp(
            ctx.membership, ctx.evidence_pool, ctx.clock, ctx.timers, ctx.outbox
        )
        # The latest charter under which an epoch is known to have closed.
        self.settled = 0
        # Called with an epoch and its batch, while the state is that in which all replicas end it.
        self.on_closed: Callable[[int, Iterable[Request]], None] = lambda *_: None
        self._ctx = ctx
        self._charter_history = charter_history
        self._level1 = level1
        self._catchup_server = CatchUpServer(self.history, ctx.membership, ctx.clock)
        self._chunks = ChunkServer(ctx.membership, ctx.clock, ctx.timers)
        self._state_hashes = StateHashes(ctx.evidence_pool.is_witness)
        self._rejoin = Rejoin(nonce, ctx.membership, ctx.outbox)
        self._charter_voter = CharterVoter(ctx.machine, ctx.pool, ctx.membership, ctx.keys)
        self._early = EarlyMessages()
        self._batching = Batching(ctx.committee.settings, ctx.clock, ctx.timers)
        self._beat_at = 0.0
        self._roster = dict(ctx.machine.roster)
        self._unpublished: Checkpoint | None = None
        self._repairs = Repairs(self.history, self.catch_up, ctx.clock, ctx.timers)
        ctx.follow(charter_history.latest)
        self._begin(0)

    def submit(self, request: Request) -> bool:
        """Take a request from its requester's own link. False if there is no room for it."""
        waiting = self._ctx.pool.add(request, self._ctx.clock.now)
        if waiting is None:
            return False
        if waiting.parked:
            waiting.parked, waiting.since = False, self._ctx.clock.now
        waiting.asked = True
        return True

    def receive(self, sender: str, message: Message) -> None:
        """Take a message from one of this replica's contacts. Nothing follows until `advance`."""
        ctx, number = self._ctx, self.epoch.number
        is_peer = sender in ctx.membership.peers and not ctx.membership.is_outdated
        if isinstance(message, _IN_EPOCH):
            if message.epoch > number:
                self._early.keep(message.epoch, sender, message)
            elif is_peer and message.epoch == number:
                self.epoch.receive(sender, message)
            elif is_peer and isinstance(message, Commit) and message.output.signer == sender:
                ctx.trust.examine(message.output)
        elif isinstance(message, Progress):
            self.catch_up.hear(sender, message)
            if is_peer:
                self._state_hashes.hear(sender, message.state_hashes)
                ctx.timers.hear(sender, message, ctx.clock.now)
                ctx.suspicion.hear(sender, message, ctx.clock.now)
        elif isinstance(message, Forward):
            ctx.executor.standby.take_shift()
            ctx.intake.overhear(message.request)
            if waiting := ctx.pool.get(message.request.id):
                waiting.forwarded = True
        elif isinstance(message, Fetch):
            self._catchup_server.on_fetch(sender, message, self.epoch)
        elif isinstance(message, Want):
            self._catchup_server.on_want(sender, message, self.epoch)
        elif isinstance(message, FetchChunk):
            self._chunks.on_fetch(sender, message)
        elif isinstance(message, Chunk):
            self._on_chunk(sender, message)
        elif isinstance(message, AskEpoch):
            self._rejoin.on_ask(sender, message, number)
        elif isinstance(message, TellEpoch):
            self._rejoin.on_tell(sender, message)

    def advance(self) -> None:
        ctx = self._ctx
        if ctx.clock.passed(self._beat_at):
            self._beat_at = ctx.clock.after(ctx.timers.heartbeat)
            self._beat()
        try:
            while ctx.membership.has_sound_state and self.epoch.advance():
                self._turn_the_page()
        except DivergedError:
            self._stand_down()
        if self._chunks.offer(self.history.checkpoint, self.history.snapshot):
            # Or a witness might never name the same one, if they come faster than heartbeats.
            ctx.membership.broadcast(self._progress())
        self._chunks.serve()
        ctx.outbox.records = self.deferral.due(
            ctx.outbox.records, self.epoch.protocol.deferred_records
        )

    def restore(self, records: Iterable[Record]) -> None:
        ctx, is_new = self._ctx, True
        for record in records:
            is_new = is_new and isinstance(record, Abstention)
            try:
                self._restore(record)
            except DivergedError:
                self._stand_down()
            # All of this was said before the restart, or will be asked for again.
            ctx.outbox.take()
        if ctx.membership.has_diverged:
            self._stand_down()
        elif is_new and levels.DIGEST_REPORTS.at(ctx.machine.level):
            # So that even the first state does not depend on the application of a later build.
            self._store(Checkpoint(0, ctx.machine.snapshot()))
        ctx.evidence_pool.pardon_former_keys()

    def learn(self, succession: Succession) -> bool:
        """Returns whether it is news. This replica's own state may be several charters behind."""
        before = self._charter_history.latest
        if not self._charter_history.learn(succession):
            return False
        self._follow_charter(before, succession.charter)
        return True

    def _restore(self, record: Record) -> None:
        ctx = self._ctx
        if isinstance(record, Checkpoint):
            self._jump_to(record)
        elif isinstance(record, Abstention):
            ctx.membership.first_voting_epoch = record.until
        elif isinstance(record, Conviction):
            ctx.evidence_pool.convictions[record.proof.accused.signer] = record
        elif isinstance(record, Assignment):
            self._level1.adopt(record)
        elif isinstance(record, EpochRecord) and not ctx.membership.has_diverged:
            self.epoch.restore(record)
            # Level 1 logs no outcomes, so its requests are executed again.
            ctx.executor.budget = 0 if levels.DIGEST_REPORTS.at(self.epoch.level) else 2**62
            if self.epoch.finish():
                self._turn_the_page()

    # From one epoch to the next

    def _turn_the_page(self) -> None:
        """A checkpoint is published one epoch late. So whoever is furthest ahead always holds
        the proof that its peers need to follow, whether it has restarted or fetched its state."""
        ctx, epoch = self._ctx, self.epoch
        assert epoch.closed is not None and epoch.segments is not None
        if checkpoint := self._unpublished:
            ctx.outbox.note("checkpointed", checkpoint.epoch)
            self.history.rebase(checkpoint)
            self._store(checkpoint)
            epoch.store_afresh()
        ctx.outbox.note("epoch_closed", epoch.number)
        self.on_closed(epoch.number, epoch.segments.requests)
        # More of the same would not fit a run, and finding that out costs an execution.
        is_heavy = any(o.size > limits.RUN_BYTES for o in epoch.outcomes.applied.values())
        batched = epoch.segments.requesters.total()
        size = ctx.committee.settings.batch_threshold if is_heavy else batched
        seconds = 0.0 if epoch.reported_at is None else ctx.clock.now - epoch.reported_at
        self._batching.closed(size, epoch.backlog, seconds)
        if epoch.reported_at is not None:
            ctx.scores.batched(epoch.segments.requesters, seconds)
        self.history.append(epoch)
        self.settled = ctx.committee.number
        outlines = epoch.payload_store.outlines(epoch.closed.value.reports)
        is_wanted = (
            sum(outline.wants_checkpoint for outline in outlines) >= ctx.committee.quorums.witness
        )
        self._repairs.closed(is_wanted)
        if is_upgraded := ctx.machine.level > epoch.level:
            ctx.outbox.note("upgraded", ctx.machine.level)
        is_new_era = is_upgraded or ctx.machine.charter.number > ctx.committee.number
        self._unpublished = None
        if self.history.is_checkpoint_due or is_wanted or is_new_era:
            self._unpublished = Checkpoint(epoch.number + 1, ctx.machine.snapshot())
        self._begin(epoch.number + 1, benched_by(outlines, ctx.committee))
        if is_new_era:
            # Once that checkpoint is out, no restart has to replay level 1, and nobody who is
            # behind needs a former committee.
            self.epoch.complainers.complain()

    def _jump_to(self, checkpoint: Checkpoint) -> None:
        self._unpublished = None
        self._ctx.machine.restore(checkpoint.snapshot)
        self._state_hashes.start_over()
        if checkpoint.epoch:
            self.history.rebase(checkpoint)
        self._begin(checkpoint.epoch)
        self.settled = self._ctx.committee.number

    def _begin(self, number: int, benched: Collection[str] = ()) -> None:
        ctx, machine = self._ctx, self._ctx.machine
        if machine.charter is not ctx.committee.charter:
            self._take_office()
        rules = Rules() if levels.DIGEST_REPORTS.at(machine.level) else self._level1.rules
        self.epoch = ctx.new_epoch(number, rules, self._is_behind, self._batching, benched)
        if levels.DIGEST_REPORTS.at(machine.level):
            self._state_hashes.set(number, (), machine.state_hash)
        if (
            levels.AGREED_ASSIGNMENT.at(machine.level)
            and ctx.groups.assignment != machine.assignment
        ):
            ctx.groups.adopt(machine.assignment)
            ctx.outbox.note("reassigned", ctx.groups.number)
        if self._roster != machine.roster:
            self._forget_replaced_members()
        for waiting in list(ctx.pool):
            waiting.proposal = waiting.behind = None
            request = waiting.request
            if waiting.parked or machine.is_spent(request.id) or not machine.permits(request):
                ctx.pool.remove(request.id)
        self._charter_voter.consent_if_due(ctx.clock.now)
        self._repairs.consider(self.epoch, is_one_coming=self._unpublished is not None)
        for sender, message in self._early.take(number):
            if sender in ctx.membership.peers:
                self.epoch.receive(sender, message)

    def _take_office(self) -> None:
        """The state has a new charter, or at level 1 new keys."""
        ctx, machine, charter_history = self._ctx, self._ctx.machine, self._charter_history
        before = ctx.committee.charter
        if machine.charter.number > before.number:
            ctx.outbox.note("amended", machine.charter.number)
            self._rejoin.leave_committee(self.epoch.number)
        charter_history.rekey(machine.roster_number, members_of(machine.first_charter).values())
        for number in range(charter_history.number + 1, machine.charter.number + 1):
            charter_history.learn(machine.succession(number))
        self._follow_charter(before, machine.charter)

    def _follow_charter(self, old: Charter, new: Charter) -> None:
        """What a link vouched for under an old key must not count for the new one."""
        self._ctx.follow(self._charter_history.latest)
        for name in outgoing(old, new):
            self._ctx.trust.forget(name)
            parts = self._early, self._state_hashes, self._rejoin, self._repairs, self.catch_up
            for part in parts:
                part.forget(name)

    def _is_behind(self) -> bool:
        return self.catch_up.is_behind(self.epoch)

    def _forget_replaced_members(self) -> None:
        """What a link vouched for under an old key or role must not count for the new one."""
        ctx = self._ctx
        replaced = {name for name, old in self._roster.items() if ctx.machine.roster[name] != old}
        self._roster = dict(ctx.machine.roster)
        for name in sorted(replaced):
            ctx.trust.forget(name)
            ctx.listener.rekeyed(name)
        for waiting in list(ctx.pool):
            if waiting.request.signer in replaced:
                ctx.pool.remove(waiting.request.id)

    def _store(self, checkpoint: Checkpoint) -> None:
        """A checkpoint wipes the log, so what is not replicated state is written again."""
        ctx = self._ctx
        ctx.outbox.store(checkpoint)
        ctx.outbox.store(Abstention(ctx.membership.first_voting_epoch))
        for conviction in ctx.evidence_pool.convictions.values():
            ctx.outbox.store(conviction)
        self._level1.store_afresh()

    # Taking the state from peers

    def _stand_down(self) -> None:
        """It keeps its log until a witness's checkpoint is at hand, so that nothing is lost."""
        if not levels.DIGEST_REPORTS.at(self.epoch.level):
            raise SafetyError("this replica's state differs from its peers', at level 1")
        self._ctx.membership.has_diverged = self._ctx.executor.doubts_itself = True
        self._ctx.outbox.note("diverged", self.epoch.number)
        self.history.forget_epochs()

    def _on_chunk(self, sender: str, chunk: Chunk) -> None:
        ctx, checkpoint = self._ctx, self.catch_up.on_chunk(sender, chunk)
        if checkpoint and checkpoint.epoch > self.epoch.number:
            ctx.outbox.note(
                "repaired" if ctx.membership.has_diverged else "state_fetched", checkpoint.epoch
            )
            ctx.membership.has_diverged = False
            self._store(checkpoint)
            self._jump_to(checkpoint)
            ctx.listener.replaced()

    # Heartbeats

    def _beat(self) -> None:
        ctx, epoch = self._ctx, self.epoch
        ctx.suspicion.beat(epoch.number, ctx.clock.now)
        ctx.lateness.beat(ctx.clock.now)
        progress = self._progress()
        ctx.membership.broadcast(progress)
        self.catch_up.beat(epoch, progress, ctx.executor.executed_at)
        self._chunks.drop_expired()
        self._rejoin.beat(epoch.number)
        self._charter_voter.beat(epoch.number, self.catch_up.progress)
        if ctx.membership.has_sound_state and self._state_hashes.are_contradicted():
            self._stand_down()
        if not (ctx.membership.is_member and ctx.membership.has_sound_state) or epoch.closed:
            return
        is_one_coming = self._unpublished is not None
        self._repairs.consider(epoch, is_one_coming)
        if self._repairs.needs_closing(epoch, is_one_coming):
            epoch.complainers.complain()
        self._forward_overdue()
        if ctx.clock.now - epoch.started < ctx.timers.timeout:
            return
        epoch.complainers.repeat()
        # A peer that lost its disk can vote again only in a later epoch.
        peers = filter(None, map(self.catch_up.progress.get, ctx.membership.peers))
        if any(peer.abstains and peer.epoch == epoch.number for peer in peers):
            epoch.complainers.complain()

    def _progress(self) -> Progress:
        ctx, epoch, applied = self._ctx, self.epoch, self.epoch.applied
        fingerprint = 0
        for entry in epoch.ledger.decided:
            fingerprint ^= int.from_bytes(entry.run.digest[:7], "big")
        clock, echoes = ctx.timers.readings(ctx.clock.now)
        has_state_hashes = levels.DIGEST_REPORTS.at(epoch.level)
        return Progress(
            epoch=epoch.number,
            decided=len(epoch.ledger.decided),
            fingerprint=fingerprint,
            checkpoint=self.history.checkpoint,
            oldest_closed=self.history.oldest_closed(epoch.number),
            silent=tuple(sorted(ctx.suspicion.silent)),
            abstains=not ctx.membership.may_vote_in(epoch.number),
            applied=len(applied) if has_state_hashes else 0,
            is_closed=epoch.closed is not None,
            state_hashes=self._state_hashes.latest(epoch.number, applied, ctx.machine.state_hash)
            if has_state_hashes
            else (),
            wants_state=ctx.membership.has_diverged,
            clock=clock,
            echoes=echoes,
            charter=ctx.committee.number,
        )

    def _forward_overdue(self) -> None:
        """One that no closing has taken is passed on, even if its requester has gone away."""
        ctx = self._ctx
        overdue = ctx.clock.now - 2 * ctx.timers.timeout
        for waiting in list(ctx.pool) if self.epoch.started < overdue else ():
            request = waiting.request
            if waiting.parked or waiting.forwarded or waiting.since > overdue:
                continue
            if ctx.machine.is_spent(request.id):
                ctx.pool.remove(request.id)
            elif not ctx.keys.verify(request):
                ctx.intake.discard_forgery(request)
            else:
                waiting.forwarded = True
                ctx.membership.broadcast(Forward(request))
