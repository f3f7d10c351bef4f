"""A single-threaded event loop.

It is not asyncio because it must also run inside Ryu's eventlet process, and because its turns are
the system's batches: read all that has arrived, decide, sync the disk once, write each link once.
"""

import heapq
import select
import time
from collections.abc import Callable
from itertools import count
from typing import Any, Protocol

from ryu_bft.common import limits

READABLE, WRITABLE = 0x001, 0x004


class Watched(Protocol):
    def on_events(self, events: int) -> None: ...


class Flushable(Protocol):
    def flush(self) -> None: ...


class Reactor:
    def __init__(self, epoll: Any = None) -> None:
        """eventlet hides `select.epoll`, so a Ryu app passes in the original."""
        self.now = time.monotonic()
        self.turn = 0
        # Every link reads into this; a new buffer for each read would be mapped and unmapped.
        self.scratch = memoryview(bytearray(limits.READ_BYTES_PER_TURN))
        self._epoll = epoll or select.epoll()
        self._watched: dict[int, Watched] = {}
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()
        self._unflushed: dict[Flushable, None] = {}

    def watch(self, fd: int, watched: Watched, events: int) -> None:
        if fd in self._watched:
            self._epoll.modify(fd, events)
        else:
            self._epoll.register(fd, events)
        self._watched[fd] = watched

    def forget(self, fd: int) -> None:
        if self._watched.pop(fd, None):
            self._epoll.unregister(fd)

    def later(self, delay: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._timers, (time.monotonic() + delay, next(self._order), action))

    def flush_soon(self, link: Flushable) -> None:
        self._unflushed[link] = None

    def flush(self) -> None:
        while self._unflushed:
            links, self._unflushed = self._unflushed, {}
            for link in links:
                link.flush()

    def poll(self, until: float) -> None:
        """Wait for something to happen, but not past `until`, and handle it."""
        self.flush()
        if self._timers:
            until = min(until, self._timers[0][0])
        ready = self._epoll.poll(min(max(0.0, until - time.monotonic()), 60.0))
        self.now, self.turn = time.monotonic(), self.turn + 1
        # Looked up first, since a handler may close a descriptor that is then used again.
        for watched, events in [(self._watched[fd], events) for fd, events in ready]:
            watched.on_events(events)
        while self._timers and self._timers[0][0] <= self.now:
            heapq.heappop(self._timers)[2]()
        self.now = time.monotonic()

    def close(self) -> None:
        self._epoll.close()
