"""The gateway's end of a channel, and the streams of bytes that sockets and pipes share."""

import errno
import os
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import Credit, Data, EndOfData, Failed, OnChannel
from ryu_bft.deployment.net.allowed import AllowList, NotListedError
from ryu_bft.deployment.net.reactor import READABLE, WRITABLE, Reactor

# How long a closed channel may take to write what is left.
_LINGER_SECONDS = 30.0
_KINDS: dict[type, Any] = {
    NotListedError: "refused",
    socket.gaierror: "lookup",
    socket.herror: "host",
    ssl.SSLCertVerificationError: "certificate",
}


@dataclass(frozen=True)
class ChannelTools:
    reactor: Reactor
    allowed: AllowList
    report: Callable[[OnChannel], None]


def os_error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class GatewayChannel:
    def __init__(self, tools: ChannelTools, number: int) -> None:
        self.number = number
        self.is_released = self._is_closed = False
        self._tools = tools

    def obey(self, order: OnChannel) -> None:
        """Raising `OSError` fails the channel."""

    def report(self, report: OnChannel) -> None:
        """Not once the app has closed it, as a new session may give its number to another."""
        if not self._is_closed:
            self._tools.report(report)

    def fail(self, error: OSError) -> None:
        if not self.is_released:
            self.tell(error)
            self.release()

    def tell(self, error: OSError) -> None:
        kind = _KINDS.get(type(error), "tls" if isinstance(error, ssl.SSLError) else "os")
        text = (error.strerror or str(error))[:1000].encode(errors="replace").decode()
        self.report(Failed(self.number, kind, error.errno or errno.EIO, text))

    def close(self) -> None:
        """On the app's order."""
        self._is_closed = True
        self.release()

    def release(self) -> None:
        self.is_released = True


class StreamEnd(GatewayChannel):
    """It reads no further ahead of the app than a window."""

    def __init__(self, tools: ChannelTools, number: int) -> None:
        super().__init__(tools, number)
        self._descriptor = -1
        self._reads = self._is_ending = False
        self._room = limits.CHANNEL_WINDOW_BYTES
        self._unsent = bytearray()
        self._owed = 0

    def begin(self, descriptor: int, reads: bool) -> None:
        os.set_blocking(descriptor, False)
        self._descriptor, self._reads = descriptor, reads
        self._watch()

    def obey(self, order: OnChannel) -> None:
        if isinstance(order, Data):
            self._owed += len(order.data)
            if self._owed > limits.CHANNEL_WINDOW_BYTES:
                raise os_error(errno.ENOBUFS)
            self._send(order.data)
        elif isinstance(order, EndOfData):
            self._is_ending = True
        elif isinstance(order, Credit):
            self._room = min(self._room + order.size, limits.CHANNEL_WINDOW_BYTES)
        self._write()

    def on_events(self, events: int) -> None:
        try:
            if not self.is_released:
                self.read()
            if not self.is_released:
                self._write()
        except OSError as error:
            self.fail(error)

    def read(self) -> None:
        if not (self._reads and self._room > 0):
            return
        try:
            data = os.read(self._descriptor, self._room)
        except BlockingIOError:
            return
        self._reads = bool(data)
        self._received(data)

    def close(self) -> None:
        self._reads, self._is_closed = False, True
        if self._unsent and self._descriptor >= 0 and not self.is_released:
            self._tools.reactor.later(_LINGER_SECONDS, self.release)
            self._watch()
        else:
            self.release()

    def release(self) -> None:
        if not self.is_released:
            super().release()
            self._tools.reactor.forget(self._descriptor)
            self._unsent.clear()
            self._close_descriptor()

    def _send(self, data: bytes) -> None:
        self._unsent += data

    def _received(self, data: bytes) -> None:
        self._room -= len(data)
        self.report(Data(self.number, data) if data else EndOfData(self.number))

    def _write(self) -> None:
        if self._descriptor < 0:
            return
        try:
            while self._unsent:
                del self._unsent[: os.write(self._descriptor, self._unsent)]
        except BlockingIOError:
            self._watch()
            return
        if self._owed >= limits.CHANNEL_WINDOW_BYTES // 4:
            self.report(Credit(self.number, self._owed))
            self._owed = 0
        self._watch()
        if self._is_closed:
            self.release()
        elif self._is_ending:
            self._is_ending = False
            self._end_writing()

    def _watch(self) -> None:
        events = READABLE * (self._reads and self._room > 0) | WRITABLE * bool(self._unsent)
        if events:
            self._tools.reactor.watch(self._descriptor, self, events)
        else:
            # Or a hang-up would be reported over and over.
            self._tools.reactor.forget(self._descriptor)

    def _end_writing(self) -> None:
        self.release()

    def _close_descriptor(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
