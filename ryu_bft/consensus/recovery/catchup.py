"""Noticing that peers are ahead, and fetching what is missing: decisions, epochs or all state."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from hashlib import sha256

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.catchup import CheckpointId, Chunk, Fetch, FetchChunk, Progress
from ryu_bft.common.messages.records import Checkpoint
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.epoch import Epoch
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.evidence import EvidencePool
from ryu_bft.consensus.timers import AdaptiveTimers


@dataclass(slots=True)
class _Transfer:
    checkpoint: CheckpointId
    source: str
    vouchers: list[str]
    deadline: float
    data: bytearray = field(default_factory=bytearray)


class CatchUp:
    def __init__(
        self,
        membership: LocalMembership,
        evidence_pool: EvidencePool,
        clock: Clock,
        timers: AdaptiveTimers,
        outbox: Outbox,
    ) -> None:
        # Each peer's latest heartbeat, while it is recent.
        self.progress: dict[str, Progress] = {}
        self._membership, self._evidence_pool = membership, evidence_pool
        self._clock, self._timers, self._outbox = clock, timers, outbox
        self._heard_at: dict[str, float] = {}
        # The checkpoints that each peer has lately offered, and when each was last heard of.
        self._offers: defaultdict[str, deque[tuple[CheckpointId, float]]] = defaultdict(
            lambda: deque(maxlen=limits.RECENT_CHECKPOINTS)
        )
        self._a_beat_ago: dict[str, Progress] = {}
        # Those that were ahead at the last beat, and had been for a whole beat before.
        self._ahead: dict[str, Progress] = {}
        self._fetched_from: tuple[int, int] | None = None
        self._fetch_again_at = 0.0
        self._transfer: _Transfer | None = None
        self._transfers_timed_out = 0
        self._asked_at: defaultdict[str, float] = defaultdict(lambda: -1.0)

    def hear(self, peer: str, progress: Progress) -> None:
        self.progress[peer], self._heard_at[peer] = progress, self._clock.now
        offers = self._offers[peer]
        if offers and offers[-1][0] == progress.checkpoint:
            offers.pop()
        if progress.checkpoint:
            offers.append((progress.checkpoint, self._clock.now))

    def forget(self, peer: str) -> None:
        """Its key counts no longer, and it may have vouched for what is being fetched."""
        for said in (self.progress, self._offers, self._a_beat_ago, self._ahead):
            said.pop(peer, None)
        if self._transfer and peer in self._transfer.vouchers:
            self._transfer.vouchers.remove(peer)

    def is_behind(self, epoch: Epoch) -> bool:
        """Whether it is fetching, and a witness has applied what comes next."""
        if not self._ahead:
            return False
        mine = epoch.number, len(epoch.applied)
        ahead = [peer for peer, its in self._ahead.items() if (its.epoch, its.applied) > mine]
        return self._evidence_pool.is_witness(ahead)

    def beat(self, epoch: Epoch, mine: Progress, executed_at: float) -> None:
        self._forget_stale_news()
        if self._membership.has_sound_state:
            self._fetch(epoch, mine, executed_at)
        self._a_beat_ago = dict(self.progress)
        if self._transfer and self._transfer.deadline <= self._clock.now:
            self._transfer = None
            self._transfers_timed_out += 1
        if self._transfer is None:
            self._start_transfer(mine)

    def _forget_stale_news(self) -> None:
        """Or a liar could keep up a witness with one that crashed long ago."""
        oldest = self._clock.now - 2 * self._timers.silence
        self.progress = {p: its for p, its in self.progress.items() if self._heard_at[p] >= oldest}

    # Epochs and decisions

    def _fetch(self, epoch: Epoch, mine: Progress, executed_at: float) -> None:
        """A peer that is only a moment ahead has sent everything already."""
        ahead = [peer for peer, its in self._a_beat_ago.items() if _knows_more(its, mine)]
        ahead = [peer for peer in ahead if peer in self.progress and peer in self._membership.peers]
        helpful = [peer for peer in ahead if self._has_log(peer, mine.epoch)]
        if (
            not self._membership.committee.settings.has_groups
            and self._clock.now < executed_at + self._timers.timeout / 2
        ):
            # It is only slow, and everyone is to execute.
            helpful = []
        self._ahead = {peer: self.progress[peer] for peer in helpful}
        position = mine.epoch, mine.applied
        is_repeat = position == self._fetched_from and self._clock.now < self._fetch_again_at
        if not helpful or is_repeat:
            return
        self._fetched_from = position
        self._fetch_again_at = self._clock.now + self._timers.timeout / 2
        known = tuple(entry.run.digest for entry in epoch.ledger.decided)
        source = self._in_turn(helpful)
        self._membership.send((source,), Fetch(mine.epoch, known[: 4 * limits.EPOCH_RUNS]))
        if levels.DIGEST_REPORTS.at(epoch.level):
            self._membership.send(set(helpful) - {source}, Fetch(mine.epoch, (), only_word=True))

    def _has_log(self, peer: str, epoch: int) -> bool:
        return self.progress[peer].oldest_closed <= epoch

    # The whole state

    def on_chunk(self, sender: str, chunk: Chunk) -> Checkpoint | None:
        """Returns the checkpoint once it is whole and is what f + 1 peers vouched for."""
        transfer = self._transfer
        if transfer is None or (sender, chunk.checkpoint) != (transfer.source, transfer.checkpoint):
            return None
        if not (sender in transfer.vouchers and self.is_vouched_for(transfer.vouchers)):
            # The charter has changed since it began.
            self._transfer = None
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
            self._outbox.note("state_refused", sender)
            return None
        self._transfers_timed_out = 0
        return Checkpoint(transfer.checkpoint.epoch, bytes(transfer.data))

    def _start_transfer(self, mine: Progress) -> None:
        """Any peer that holds a checkpoint with a witness may be the source. They take turns.

        Only the latest charter's replicas count, however old this replica's own state is.
        """
        vouchers: dict[CheckpointId, list[str]] = {}
        for peer in self.progress:
            for checkpoint in self._offered_by(peer):
                if checkpoint.epoch > mine.epoch and peer in self._membership.latest.names:
                    vouchers.setdefault(checkpoint, []).append(peer)
        sources: dict[str, CheckpointId] = {}
        for checkpoint, peers in sorted(vouchers.items(), key=lambda each: each[0].epoch):
            has_log = all(self._has_log(peer, mine.epoch) for peer in peers)
            if not (has_log and self._membership.has_sound_state) and self.is_vouched_for(peers):
                sources |= dict.fromkeys(peers, checkpoint)
        if sources:
            source = self._in_turn(list(sources))
            self._transfer = _Transfer(sources[source], source, vouchers[sources[source]], 0.0)
            self._ask_for_chunk(self._transfer)

    def _offered_by(self, peer: str) -> dict[CheckpointId, None]:
        """Its latest, and those that it has replaced so lately that it still serves them."""
        latest, since = self.progress[peer].checkpoint, self._clock.now - self._timers.timeout
        return {it: None for it, at in self._offers[peer] if it == latest or at > since}

    def is_vouched_for(self, peers: list[str]) -> bool:
        return len(peers) > self._membership.latest.max_byzantine

    def _ask_for_chunk(self, transfer: _Transfer) -> None:
        doublings = min(self._transfers_timed_out, limits.CHUNK_TIMEOUT_DOUBLINGS)
        transfer.deadline = self._clock.now + self._timers.timeout * (2 << doublings)
        self._membership.send(
            (transfer.source,), FetchChunk(transfer.checkpoint, len(transfer.data))
        )

    def _in_turn(self, peers: list[str]) -> str:
        """The one asked least recently, so that a liar cannot keep all questions to itself."""
        peer = min(peers, key=self._asked_at.__getitem__)
        self._asked_at[peer] = max(self._asked_at.values()) + 1
        return peer


def _knows_more(theirs: Progress, mine: Progress) -> bool:
    if theirs.epoch != mine.epoch:
        return theirs.epoch > mine.epoch
    if theirs.applied > mine.applied or theirs.is_closed > mine.is_closed:
        return True
    has_others = theirs.decided >= mine.decided and theirs.fingerprint != mine.fingerprint
    return has_others and not mine.is_closed
