"""One replica's consensus: a succession of epochs, with heartbeats and checkpoints."""

from collections import deque

from ryu_bft import limits
from ryu_bft.consensus.catchup import CatchUp
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.early import EarlyMessages
from ryu_bft.consensus.epoch import Epoch, EpochRecord
from ryu_bft.consensus.history import History
from ryu_bft.consensus.rejoin import Rejoin
from ryu_bft.messages.base import Message
from ryu_bft.messages.catchup import AskEpoch, Chunk, Fetch, FetchChunk, Progress, TellEpoch
from ryu_bft.messages.closing import Closed, Endorsement, Ratification, ViewChange
from ryu_bft.messages.records import Abstention, Checkpoint, Conviction, Record
from ryu_bft.messages.service import Assignment, Request
from ryu_bft.messages.voting import Forward, InEpoch

_IN_EPOCH = (InEpoch, Endorsement, Ratification, ViewChange)


class Consensus:
    def __init__(self, ctx: Context, nonce: int) -> None:
        """`nonce` must be new at every start."""
        self.epoch = Epoch(ctx, 0)
        self.history = History(ctx.settings.checkpoint_bytes)
        self.catch_up = CatchUp(ctx, self.history)
        self._ctx = ctx
        self._rejoin = Rejoin(ctx, nonce)
        self._early = EarlyMessages()
        self._batch_sizes = deque([0], maxlen=2)
        self._beat_at = 0.0
        self._roster = dict(ctx.machine.roster)
        self._unpublished: Checkpoint | None = None
        self._assignment_bytes = 0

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
        """Take a message from the replica `sender`. Nothing follows until `advance`."""
        ctx, number = self._ctx, self.epoch.number
        if isinstance(message, _IN_EPOCH):
            if message.epoch == number:
                self.epoch.receive(sender, message)
            elif message.epoch > number:
                self._early.keep(message.epoch, sender, message)
        elif isinstance(message, Progress):
            self.catch_up.progress[sender] = message
            ctx.suspicion.hear(sender, message, ctx.clock.now)
        elif isinstance(message, Forward):
            ctx.overhear(message.request)
            if waiting := ctx.pool.get(message.request.id):
                waiting.forwarded = True
        elif isinstance(message, Fetch):
            self.catch_up.on_fetch(sender, message, self.epoch)
        elif isinstance(message, FetchChunk):
            self.catch_up.on_fetch_chunk(sender, message)
        elif isinstance(message, Chunk):
            checkpoint = self.catch_up.on_chunk(sender, message)
            if checkpoint and checkpoint.epoch > number:
                ctx.outbox.note("state_fetched", checkpoint.epoch)
                self._jump_to(checkpoint)
                self._store(checkpoint)
        elif isinstance(message, AskEpoch):
            self._rejoin.on_ask(sender, message, number)
        elif isinstance(message, TellEpoch):
            self._rejoin.on_tell(sender, message)

    def advance(self) -> None:
        ctx = self._ctx
        if ctx.clock.passed(self._beat_at):
            self._beat_at = ctx.clock.after(ctx.settings.heartbeat)
            self._beat()
        while closed := self.epoch.advance():
            self._close(closed)
        self.catch_up.serve_chunks()

    def reassign(self, assignment: Assignment) -> None:
        """One that does not fit the log is stored with the next checkpoint."""
        self._ctx.groups.adopt(assignment)
        self._assignment_bytes += assignment.size
        if self._assignment_bytes <= limits.REASSIGNER_FRAME_BYTES:
            self._ctx.outbox.store(assignment)

    def restore(self, record: Record) -> None:
        ctx = self._ctx
        if isinstance(record, Checkpoint):
            self._jump_to(record)
        elif isinstance(record, Closed):
            self._close(record)
        elif isinstance(record, Abstention):
            ctx.first_voting_epoch = record.until
        elif isinstance(record, Conviction):
            ctx.jury.convictions[record.proof.accused.signer] = record
        elif isinstance(record, Assignment):
            self.reassign(record)
        elif isinstance(record, EpochRecord):
            self.epoch.restore(record)

    # From one epoch to the next

    def _close(self, closed: Closed) -> None:
        """A checkpoint is published one epoch late. So whoever is furthest ahead always holds
        the proof that its peers need to follow, whether it has restarted or fetched its state."""
        ctx = self._ctx
        if checkpoint := self._unpublished:
            ctx.outbox.note("checkpointed", checkpoint.epoch)
            self.history.rebase(checkpoint)
            self._store(checkpoint)
        ctx.outbox.store(closed)
        ctx.outbox.note("epoch_closed", closed.epoch)
        self._batch_sizes.append(self.epoch.finish(closed))
        self.history.append(closed)
        self._unpublished = None
        if self.history.is_checkpoint_due:
            self._unpublished = Checkpoint(closed.epoch + 1, ctx.machine.snapshot())
        self._begin(closed.epoch + 1)

    def _jump_to(self, checkpoint: Checkpoint) -> None:
        self._unpublished = None
        self._ctx.machine.restore(checkpoint.snapshot)
        self.history.rebase(checkpoint)
        self._begin(checkpoint.epoch)

    def _begin(self, number: int) -> None:
        ctx = self._ctx
        was_busy = 2 * max(self._batch_sizes) >= ctx.settings.batch_threshold
        self.epoch = Epoch(ctx, number, batching=was_busy and not ctx.settings.paper)
        if self._roster != ctx.machine.roster:
            self._forget_replaced_members()
        for waiting in list(ctx.pool):
            waiting.proposal = waiting.behind = None
            if waiting.parked or ctx.machine.is_spent(waiting.request.id):
                ctx.pool.remove(waiting.request.id)
        for sender, message in self._early.take(number):
            self.epoch.receive(sender, message)

    def _forget_replaced_members(self) -> None:
        """What a link vouched for under an old key or role must not count for the new one."""
        ctx = self._ctx
        replaced = {name for name, old in self._roster.items() if ctx.machine.roster[name] != old}
        self._roster = dict(ctx.machine.roster)
        ctx.jury.pardon_replaced_keys()
        for name in replaced.intersection(ctx.peers):
            self._early.forget(name)
            self.catch_up.progress.pop(name, None)
        for waiting in list(ctx.pool):
            if waiting.request.signer in replaced:
                ctx.pool.remove(waiting.request.id)

    def _store(self, checkpoint: Checkpoint) -> None:
        """A checkpoint wipes the log, so what is not replicated state is written again."""
        ctx = self._ctx
        ctx.outbox.store(checkpoint)
        ctx.outbox.store(Abstention(ctx.first_voting_epoch))
        for conviction in ctx.jury.convictions.values():
            ctx.outbox.store(conviction)
        self._assignment_bytes = 0
        if ctx.groups.assignment:
            self.reassign(ctx.groups.assignment)

    # Heartbeats

    def _beat(self) -> None:
        ctx, epoch = self._ctx, self.epoch
        ctx.suspicion.beat(epoch.number, ctx.clock.now)
        progress = self.catch_up.own_progress(epoch)
        ctx.broadcast(progress)
        self.catch_up.beat(epoch, progress)
        self._rejoin.beat(epoch.number)
        self._forward_overdue()
        if ctx.clock.now - epoch.started < ctx.settings.timeout:
            return
        epoch.repeat_complaints()
        # A peer that lost its disk can vote again only in a later epoch.
        if any(p.abstains and p.epoch == epoch.number for p in self.catch_up.progress.values()):
            epoch.complain()

    def _forward_overdue(self) -> None:
        """After a timeout the group stops mattering, even if the requester has gone away."""
        ctx = self._ctx
        for waiting in list(ctx.pool):
            request = waiting.request
            if waiting.parked or ctx.clock.now - waiting.since < 2 * ctx.settings.timeout:
                continue
            if ctx.machine.is_spent(request.id) or not ctx.keys.verify(request):
                ctx.pool.remove(request.id)
            elif not waiting.forwarded:
                waiting.forwarded = True
                ctx.broadcast(Forward(request))
