"""Serving checkpoints to peers, piece by piece. A new checkpoint ends no transfer of an old one."""

from collections import defaultdict, deque
from typing import NamedTuple

from ryu_bft.common import limits
from ryu_bft.common.messages.catchup import CheckpointId, Chunk, FetchChunk
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.timers import AdaptiveTimers

# In timeouts: how long a replaced checkpoint waits for a peer that has just heard of it, and for
# the next question of one that is fetching it.
_FIRST_QUESTION, _NEXT_QUESTION = 2, 2 << limits.CHUNK_TIMEOUT_DOUBLINGS


class _Kept(NamedTuple):
    checkpoint: CheckpointId | None
    snapshot: bytes | memoryview
    until: float = 0.0


class ChunkServer:
    def __init__(self, membership: LocalMembership, clock: Clock, timers: AdaptiveTimers) -> None:
        self._membership, self._clock, self._timers = membership, clock, timers
        self._latest = _Kept(None, b"")
        self._replaced: deque[_Kept] = deque(maxlen=limits.RECENT_CHECKPOINTS)
        self._in_transfer: dict[str, _Kept] = {}
        self._wanted: dict[str, FetchChunk] = {}
        self._next_at: defaultdict[str, float] = defaultdict(float)

    def offer(self, checkpoint: CheckpointId | None, snapshot: bytes | memoryview) -> bool:
        """Returns whether it is new."""
        if is_new := checkpoint != self._latest.checkpoint:
            self._replaced.append(self._for(_FIRST_QUESTION, self._latest))
        self._latest = _Kept(checkpoint, snapshot)
        return is_new

    def on_fetch(self, sender: str, fetch: FetchChunk) -> None:
        self._wanted[sender] = fetch

    def serve(self) -> None:
        for peer in [peer for peer in self._wanted if self._clock.passed(self._next_at[peer])]:
            self._answer(peer, self._wanted.pop(peer))

    def drop_expired(self) -> None:
        now = self._clock.now
        self._in_transfer = {peer: it for peer, it in self._in_transfer.items() if it.until > now}
        while self._replaced and self._replaced[0].until <= now:
            self._replaced.popleft()

    def _answer(self, peer: str, fetch: FetchChunk) -> None:
        held = self._latest, self._in_transfer.get(peer, self._latest), *self._replaced
        kept = next((each for each in held if each.checkpoint == fetch.checkpoint), None)
        if kept is None or fetch.offset >= len(kept.snapshot):
            return
        self._next_at[peer] = self._clock.now + self._membership.committee.settings.timeout / 20
        end = fetch.offset + limits.SNAPSHOT_CHUNK_BYTES
        self._in_transfer[peer] = self._for(_NEXT_QUESTION if end < len(kept.snapshot) else 0, kept)
        chunk = Chunk(fetch.checkpoint, fetch.offset, bytes(kept.snapshot[fetch.offset : end]))
        self._membership.send((peer,), chunk)

    def _for(self, timeouts: int, kept: _Kept) -> _Kept:
        return kept._replace(until=self._clock.now + timeouts * self._timers.timeout)
