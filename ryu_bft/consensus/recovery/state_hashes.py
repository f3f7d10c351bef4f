"""Noticing that this replica's state differs from a witness's.

A point of the history is an epoch and the work applied in it. Its state hash is what the outcomes
up to there add up to. Heartbeats carry a few.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable

from ryu_bft.common.messages.base import digest_of
from ryu_bft.common.messages.catchup import HashedPoint

# Busy replicas seldom beat in the same epoch, so they also hash the latest multiple of these.
_STRIDES = (1, 16, 256)
_KEPT, _KEPT_PER_PEER = 1024, 16


def _point(epoch: int, applied: Iterable[bytes] = ()) -> bytes:
    return digest_of((epoch, sorted(applied)))


class StateHashes:
    def __init__(self, is_witness: Callable[[Collection[str]], bool]) -> None:
        self._is_witness = is_witness
        self._mine: dict[bytes, bytes] = {}
        self._heard: defaultdict[str, deque[HashedPoint]] = defaultdict(
            lambda: deque(maxlen=_KEPT_PER_PEER)
        )

    def set(self, epoch: int, applied: Iterable[bytes], state_hash: bytes) -> bytes:
        point = _point(epoch, applied)
        self._mine[point] = state_hash
        if len(self._mine) > _KEPT:
            del self._mine[next(iter(self._mine))]
        return point

    def latest(
        self, epoch: int, applied: Iterable[bytes], state_hash: bytes
    ) -> tuple[HashedPoint, ...]:
        points = [
            self.set(epoch, applied, state_hash),
            *(_point(epoch - epoch % s) for s in _STRIDES),
        ]
        return tuple({point: self._mine[point] for point in points if point in self._mine}.items())

    def hear(self, peer: str, state_hashes: Iterable[HashedPoint]) -> None:
        heard = self._heard[peer]
        heard.extend([hashed for hashed in state_hashes if hashed not in heard])

    def forget(self, peer: str) -> None:
        self._heard.pop(peer, None)

    def start_over(self) -> None:
        self._mine.clear()

    def are_contradicted(self) -> bool:
        dissent: defaultdict[HashedPoint, dict[str, None]] = defaultdict(dict)
        for peer, state_hashes in self._heard.items():
            for point, state_hash in state_hashes:
                if self._mine.get(point, state_hash) != state_hash:
                    dissent[point, state_hash][peer] = None
        return any(map(self._is_witness, dissent.values()))
