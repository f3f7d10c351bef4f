"""Which requests were executed, and with what answers."""

import heapq

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.service import Status


class Receipt(Message, frozen=True, gc=False):
    counter: int
    request: bytes
    status: Status
    payload: bytes
    # The answer is due once each of these switches has confirmed this version.
    awaits: tuple[tuple[str, int], ...]


class FrozenWindow(Message, frozen=True):
    requester: str
    floor: int
    total: int
    receipts: tuple[Receipt, ...]


class Window:
    """One requester's highest counters. It is the same in whatever order they were added."""

    __slots__ = ("_counters", "floor", "receipts", "total")

    def __init__(self, frozen: FrozenWindow | None = None) -> None:
        self.floor = frozen.floor if frozen else -1
        self.total = frozen.total if frozen else 0
        self.receipts = {receipt.counter: receipt for receipt in frozen.receipts} if frozen else {}
        self._counters = sorted(self.receipts)

    def is_spent(self, counter: int) -> bool:
        return counter <= self.floor or counter in self.receipts

    def add(self, receipt: Receipt) -> None:
        assert receipt.counter not in self.receipts, "a request was executed twice"
        self.total += 1
        self.receipts[receipt.counter] = receipt
        heapq.heappush(self._counters, receipt.counter)
        if len(self._counters) > limits.RECEIPTS_PER_REQUESTER:
            evicted = heapq.heappop(self._counters)
            del self.receipts[evicted]
            self.floor = max(self.floor, evicted)

    def freeze(self, requester: str) -> FrozenWindow:
        receipts = tuple(self.receipts[counter] for counter in sorted(self.receipts))
        return FrozenWindow(requester, self.floor, self.total, receipts)
