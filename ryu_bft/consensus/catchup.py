"""Noticing that peers are ahead, and fetching what is missing: decisions, epochs or all state."""

from collections import defaultdict
from dataclasses import dataclass, field
from hashlib import sha256

from ryu_bft import limits
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.epoch import Epoch
from ryu_bft.consensus.history import History
from ryu_bft.messages.catchup import CheckpointId, Chunk, Fetch, FetchChunk, Progress
from ryu_bft.messages.records import Checkpoint


@dataclass(slots=True)
class _Transfer:
    checkpoint: CheckpointId
    source: str
    deadline: float
    data: bytearray = field(default_factory=bytearray)


class CatchUp:
    def __init__(self, ctx: Context, history: History) -> None:
        self.progress: dict[str, Progress] = {}
        self._ctx = ctx
        self._history = history
        self._transfer: _Transfer | None = None
        self._transfers_timed_out = 0
        self._asked_at: defaultdict[str, float] = defaultdict(lambda: -1.0)
        self._served_at: dict[str, float] = {}
        self._chunk_wanted: dict[str, FetchChunk] = {}
        self._next_chunk_at: defaultdict[str, float] = defaultdict(float)

    def own_progress(self, epoch: Epoch) -> Progress:
        fingerprint = 0
        for entry in epoch.ledger.decided:
            fingerprint ^= int.from_bytes(entry.run.digest[:7], "big")
        return Progress(
            epoch=epoch.number,
            decided=len(epoch.ledger.decided),
            fingerprint=fingerprint,
            checkpoint=self._history.checkpoint,
            oldest_closed=self._history.oldest_closed(epoch.number),
            silent=tuple(sorted(self._ctx.suspicion.silent)),
            abstains=not self._ctx.may_vote_in(epoch.number),
        )

    # Asking

    def beat(self, epoch: Epoch, mine: Progress) -> None:
        ahead = [peer for peer, theirs in self.progress.items() if _knows_more(theirs, mine)]
        helpful = [peer for peer in ahead if self.progress[peer].oldest_closed <= mine.epoch]
        if helpful:
            known = tuple(entry.run.digest for entry in epoch.ledger.decided)
            fetch = Fetch(mine.epoch, known[: 4 * limits.EPOCH_RUNS])
            self._ctx.send((self._in_turn(helpful),), fetch)
        if self._transfer and self._transfer.deadline <= self._ctx.clock.now:
            self._transfer = None
            self._transfers_timed_out += 1
        if self._transfer is None:
            self._start_transfer(mine.epoch)

    def on_chunk(self, sender: str, chunk: Chunk) -> Checkpoint | None:
        """Returns the checkpoint once it is whole and is what f + 1 peers vouched for."""
        transfer = self._transfer
        if transfer is None or (sender, chunk.checkpoint) != (transfer.source, transfer.checkpoint):
            return None
        missing = transfer.checkpoint.size - len(transfer.data)
        is_whole = len(chunk.data) == min(missing, limits.SNAPSHOT_CHUNK_BYTES)
        if chunk.offset != len(transfer.data) or not is_whole:
            return None
        transfer.data += chunk.data
        if len(transfer.data) < transfer.checkpoint.size:
            self._ask_for_chunk(transfer)
            return None
        self._transfer = None
        if sha256(transfer.data).digest() != transfer.checkpoint.digest:
            self._ctx.outbox.note("state_refused", sender)
            return None
        self._transfers_timed_out = 0
        return Checkpoint(transfer.checkpoint.epoch, bytes(transfer.data))

    def _start_transfer(self, epoch: int) -> None:
        vouchers: dict[CheckpointId, list[str]] = {}
        for peer, theirs in self.progress.items():
            if theirs.checkpoint and theirs.checkpoint.epoch > epoch:
                vouchers.setdefault(theirs.checkpoint, []).append(peer)
        for checkpoint, peers in vouchers.items():
            log_is_gone = any(self.progress[peer].oldest_closed > epoch for peer in peers)
            if log_is_gone and self.is_vouched_for(peers):
                self._transfer = _Transfer(checkpoint, self._in_turn(peers), deadline=0.0)
                self._ask_for_chunk(self._transfer)
                return

    def is_vouched_for(self, peers: list[str]) -> bool:
        return len(peers) >= self._ctx.quorums.witness

    def _ask_for_chunk(self, transfer: _Transfer) -> None:
        doublings = min(self._transfers_timed_out, limits.CHUNK_TIMEOUT_DOUBLINGS)
        transfer.deadline = self._ctx.clock.now + self._ctx.settings.timeout * (2 << doublings)
        self._ctx.send((transfer.source,), FetchChunk(transfer.checkpoint, len(transfer.data)))

    def _in_turn(self, peers: list[str]) -> str:
        """The one asked least recently, so that a liar cannot keep all questions to itself."""
        peer = min(peers, key=self._asked_at.__getitem__)
        self._asked_at[peer] = max(self._asked_at.values()) + 1
        return peer

    # Answering

    def on_fetch(self, sender: str, fetch: Fetch, epoch: Epoch) -> None:
        ctx = self._ctx
        if ctx.clock.now < self._served_at.get(sender, 0.0):
            return
        self._served_at[sender] = ctx.clock.now + ctx.settings.heartbeat / 2
        reached = fetch.epoch
        for closed in self._history.since(fetch.epoch):
            ctx.send((sender,), closed)
            reached += 1
        if reached == epoch.number:
            known = set(fetch.known)
            for entry in epoch.ledger.decided:
                if entry.decision and entry.run.digest not in known:
                    ctx.send((sender,), entry.decision)

    def on_fetch_chunk(self, sender: str, fetch: FetchChunk) -> None:
        self._chunk_wanted[sender] = fetch

    def serve_chunks(self) -> None:
        """Paced, because a few bytes of question would otherwise buy a megabyte of answer."""
        ctx, history = self._ctx, self._history
        for peer in [p for p in self._chunk_wanted if ctx.clock.passed(self._next_chunk_at[p])]:
            fetch = self._chunk_wanted.pop(peer)
            if fetch.checkpoint == history.checkpoint and fetch.offset < fetch.checkpoint.size:
                self._next_chunk_at[peer] = ctx.clock.now + ctx.settings.timeout / 20
                data = history.snapshot[fetch.offset : fetch.offset + limits.SNAPSHOT_CHUNK_BYTES]
                ctx.send((peer,), Chunk(fetch.checkpoint, fetch.offset, data))


def _knows_more(theirs: Progress, mine: Progress) -> bool:
    if theirs.epoch != mine.epoch:
        return theirs.epoch > mine.epoch
    return theirs.decided >= mine.decided and theirs.fingerprint != mine.fingerprint
