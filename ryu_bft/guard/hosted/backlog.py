"""What a switch has said, until the replicas have taken it.

Any client can make an app ask for megabytes of statistics, again and again. So packet-ins overtake
those, and when too many wait the app is told that its request failed. All else stays in order.
"""

from collections import deque

from ryu_bft.common import limits
from ryu_bft.common.openflow import switch_messages, wire
from ryu_bft.common.openflow.wire import Type

# Open vSwitch sends one reply at a time, and other switches only a few.
_UNFINISHED_REPLIES = 64
_SMALL_BYTES = 8 * limits.KIB


class Backlog:
    def __init__(self) -> None:
        # What goes next. It holds little of `_bulk`, which ends within its first `_bulk_end` bytes.
        self.ready = bytearray()
        self._bulk_end = 0
        # Multipart replies, and whatever came behind them but packet-ins.
        self._bulk: deque[bytes] = deque()
        self._bulk_bytes = 0
        # For each reply that has further parts to come, whether it is being dropped.
        self._unfinished: dict[int, bool] = {}

    @property
    def size(self) -> int:
        return len(self.ready) + self._bulk_bytes

    def add_packet(self, raw: bytes) -> None:
        self.ready += raw

    def add(self, raw: bytes) -> bool:
        """Returns whether there is room for it."""
        if wire.type_of(raw) == Type.MULTIPART_REPLY:
            return self._add_part(raw)
        if self._bulk:
            self._defer(raw)
        else:
            self.ready += raw
        return True

    def remove(self, size: int) -> None:
        del self.ready[:size]
        self._bulk_end = max(0, self._bulk_end - size)
        self._refill()

    def _add_part(self, raw: bytes) -> bool:
        xid = wire.xid_of(raw)
        is_first = xid not in self._unfinished
        is_dropped = self._is_full(raw) if is_first else self._unfinished.pop(xid)
        if is_first and is_dropped:
            self._defer(switch_messages.overflow_error(raw))
        if switch_messages.has_more(raw) and len(self._unfinished) < _UNFINISHED_REPLIES:
            self._unfinished[xid] = is_dropped
        if not is_dropped:
            self._defer(raw)
        return not is_dropped

    def _is_full(self, first_part: bytes) -> bool:
        """An app often asks for something small right after a table's whole contents."""
        is_small = len(first_part) <= _SMALL_BYTES and not switch_messages.has_more(first_part)
        return self._bulk_bytes >= limits.APP_STATISTICS_BYTES * (4 if is_small else 1)

    def _defer(self, raw: bytes) -> None:
        self._bulk.append(raw)
        self._bulk_bytes += len(raw)
        self._refill()

    def _refill(self) -> None:
        while self._bulk and self._bulk_end < limits.FEED_BYTES:
            raw = self._bulk.popleft()
            self._bulk_bytes -= len(raw)
            self.ready += raw
            self._bulk_end = len(self.ready)
