"""Asking peers for things by digest, and packing the answers."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from ryu_bft.common import limits
from ryu_bft.common.messages.catchup import Parts, Want
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.timers import AdaptiveTimers


class Wants:
    """Each question is put at once, and then again every half timeout."""

    def __init__(
        self, epoch: int, membership: LocalMembership, clock: Clock, timers: AdaptiveTimers
    ) -> None:
        self._membership, self._timers = membership, timers
        self._epoch = epoch
        self._retries = defaultdict[str, Retransmission](lambda: Retransmission(clock, [0.5]))
        self._asked: dict[str, set[bytes]] = {}

    def ask(self, peer: str, parts: Iterable[bytes], certificates: Iterable[bytes] = ()) -> None:
        if self._retries[peer].is_due():
            self._retries[peer].sent(self._timers.timeout)
            self._asked[peer] = set()
        asked = self._asked[peer]
        want = Want(
            self._epoch,
            tuple(digest for digest in parts if digest not in asked)[: limits.PARTS_PER_MESSAGE],
            tuple(digest for digest in certificates if digest not in asked)[: limits.EPOCH_RUNS],
        )
        if want.parts or want.certificates:
            asked.update(want.parts, want.certificates)
            self._membership.send((peer,), want)


def packed(epoch: int, parts: Iterable[bytes]) -> Iterator[Parts]:
    """In messages that peers accept. One too large for that is an outcome, which they execute."""
    load: list[bytes] = []
    size = 0
    for part in parts:
        if len(part) > limits.OUTCOME_BYTES:
            continue
        if load and (len(load) == limits.PARTS_PER_MESSAGE or size + len(part) > limits.MIB):
            yield Parts(epoch, tuple(load))
            load, size = [], 0
        load.append(part)
        size += len(part)
    if load:
        yield Parts(epoch, tuple(load))
