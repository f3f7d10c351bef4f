"""The copy's end of one channel.

The app holds a real socket pair or pipe, so `select`, `dup` and `makefile` work as ever. This holds
the other end, and moves bytes between that and the gateway.
"""

import errno
import fcntl
import os
import posix
import socket
import ssl
import termios
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from eventlet import Timeout
from eventlet.event import Event

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import (
    DATAGRAM_OVERHEAD,
    Credit,
    Data,
    Datagram,
    EndOfData,
    Endpoint,
    Failed,
    OnChannel,
)

# Kernels differ in how much a socket holds, so neither direction may come to depend on that.
_PIECE_BYTES, _UNSENT_BYTES = 32 * limits.KIB, limits.MIB
_DIGESTS_KEPT = 64
_ERRORS: dict[str, type[OSError]] = {
    "lookup": socket.gaierror,
    "host": socket.herror,
    "tls": ssl.SSLError,
    "certificate": ssl.SSLCertVerificationError,
}


def failure(channel: int, code: int) -> Failed:
    return Failed(channel, "os", code, os.strerror(code))


def exception_of(failed: Failed) -> OSError:
    return _ERRORS.get(failed.kind, OSError)(failed.code, failed.text)


class AppChannel:
    """As it stands, one without bytes: a lookup, or a program."""

    # The attributes that a snapshot keeps.
    _KEPT: tuple[str, ...] = ("opening", "cause", "is_done")

    def __init__(self, number: int) -> None:
        self.number = number
        self.failed: Failed | None = None
        # Once it is, the gateway is told to close it.
        self.is_done = False
        # Ours, if there are bytes to move.
        self.descriptor = -1
        # Of its latest orders; the one that was last reported on, and the first.
        self.digests: deque[bytes] = deque(maxlen=_DIGESTS_KEPT)
        self.cause = self.opening = b""
        self._reports: deque[OnChannel] = deque(maxlen=4)
        self._waiter: Event | None = None

    def hear(self, report: OnChannel) -> None:
        if isinstance(report, Failed):
            self.failed = report
        else:
            self._reports.append(report)
        if waiter := self._waiter:
            self._waiter = None
            waiter.send()

    def wait(self, timeout: float | None = None) -> OnChannel:
        """For the next report."""
        with Timeout(timeout, TimeoutError("timed out")):
            while not self._reports:
                if self.failed:
                    raise exception_of(self.failed)
                self._waiter = self._waiter or Event()
                self._waiter.wait()
        return self._reports.popleft()

    def state(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in self._KEPT}
        is_whole = not (self.failed or self._has_bytes_under_way())
        return kept | {"number": self.number, "digests": tuple(self.digests), "is_whole": is_whole}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self._KEPT})
        self.digests.clear()
        self.digests += state["digests"]
        if not (state["is_whole"] or self.is_done):
            self.hear(failure(self.number, errno.ECONNRESET))

    def _has_bytes_under_way(self) -> bool:
        return False

    def reopening(self) -> list[OnChannel]:
        """The orders that take it into a new session. Without any, it is reset."""
        return []

    def pump(self, is_readable: bool, is_hung_up: bool) -> None:
        pass

    def orders(self) -> list[OnChannel]:
        return []

    def release(self) -> None:
        if self.descriptor >= 0:
            posix.close(self.descriptor)
            self.descriptor = -1


class ByteChannel(AppChannel):
    """With only `reads` or `writes` it is a pipe or a file of a program."""

    is_datagram = False
    _KEPT: tuple[str, ...] = ("opening", "cause", "room", "_passed_on", "_has_ended")

    def __init__(self, number: int, descriptor: int, reads: bool, writes: bool) -> None:
        super().__init__(number)
        self.descriptor = descriptor
        # Who sent the datagram that the app can read now.
        self.sender: Endpoint | None = None
        # In place of writing to the descriptor.
        self.sink: Callable[[bytes], object] | None = None
        self.room = limits.CHANNEL_WINDOW_BYTES
        self._reads, self._writes = reads, writes
        self._has_ended = self._owes_end = False
        self._unsent = bytearray()
        self._datagrams: list[OnChannel] = []
        self._unread: deque[tuple[Endpoint | None, bytes]] = deque()
        self._unread_bytes = self._passed_on = self._datagram_bytes = 0

    def hear(self, report: OnChannel) -> None:
        if isinstance(report, Credit):
            self.room += report.size
        elif isinstance(report, EndOfData):
            self._has_ended = True
        elif not isinstance(report, Data | Datagram):
            super().hear(report)
        elif self._unread_bytes > 2 * limits.CHANNEL_WINDOW_BYTES:
            super().hear(failure(self.number, errno.ENOBUFS))
        elif isinstance(report, Data):
            starts = range(0, len(report.data), _PIECE_BYTES)
            self._unread += ((None, report.data[at : at + _PIECE_BYTES]) for at in starts)
            self._unread_bytes += len(report.data)
        else:
            self._unread.append((report.peer, report.data[: limits.DATAGRAM_BYTES]))
            self._unread_bytes += self._cost_of(self._unread[-1][1])

    def pump(self, is_readable: bool, is_hung_up: bool) -> None:
        if self.is_done:
            return
        if self._reads and (is_readable or is_hung_up):
            self._read()
        if self._writes and not is_hung_up:
            self._write()
        elif self._writes:
            self._writes = False
            self.discard_unread()
        self._look_for_end()

    def orders(self) -> list[OnChannel]:
        orders, self._datagrams, self._datagram_bytes = self._datagrams, [], 0
        if (size := min(len(self._unsent), self.room)) > 0:
            orders.append(Data(self.number, bytes(self._unsent[:size])))
            del self._unsent[:size]
            self.room -= size
        if self._owes_end and not self._unsent:
            self._owes_end = False
            orders.append(EndOfData(self.number))
        if self._passed_on >= limits.CHANNEL_WINDOW_BYTES // 4:
            orders.append(Credit(self.number, self._passed_on))
            self._passed_on = 0
        self._look_for_end()
        return orders

    def discard_unread(self) -> None:
        self._passed_on += self._unread_bytes
        self._unread.clear()
        self._unread_bytes = 0

    def _has_bytes_under_way(self) -> bool:
        is_queued = self.descriptor >= 0 and not self.sink and self._queued()
        return bool(self._unread or self._unsent or is_queued) and not self.is_datagram

    def _look_for_end(self) -> None:
        may_send = not self.failed and (self._reads or self._unsent)
        self.is_done |= not (may_send or self._writes)

    def _cost_of(self, data: bytes) -> int:
        return len(data) + DATAGRAM_OVERHEAD * self.is_datagram

    def _read(self) -> None:
        while (space := _UNSENT_BYTES - len(self._unsent) - self._datagram_bytes) > 0:
            try:
                size = limits.DATAGRAM_BYTES if self.is_datagram else min(space, 4 * _PIECE_BYTES)
                data = posix.read(self.descriptor, size)
            except BlockingIOError:
                return
            except ConnectionResetError:
                # The app has closed it with bytes unread. What it wrote comes next.
                continue
            except OSError:
                data = b""
            if not data:
                self._reads, self._owes_end = False, not self.is_datagram
                return
            if self.is_datagram:
                self._datagrams.append(Datagram(self.number, None, data))
                self._datagram_bytes += self._cost_of(data)
            else:
                self._unsent += data

    def _write(self) -> None:
        while self._unread and (self.sink or not self._queued()):
            self.sender, data = self._unread.popleft()
            self._unread_bytes -= self._cost_of(data)
            self._passed_on += self._cost_of(data)
            with suppress(OSError):
                self.sink(data) if self.sink else posix.write(self.descriptor, data)
        if not self._unread and (self._has_ended or self.failed):
            self._writes = False
            self._end_writing()

    def _queued(self) -> bool:
        """Whether the app has yet to read what it was last given."""
        return any(fcntl.ioctl(self.descriptor, termios.FIONREAD, bytes(4)))

    def _end_writing(self) -> None:
        pass
