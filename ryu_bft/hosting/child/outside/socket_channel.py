"""The channels behind the app's sockets."""

import _socket
import errno
import fcntl
import posix
import socket
import termios
from contextlib import suppress
from typing import Any

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import (
    Accept,
    Bind,
    Data,
    Endpoint,
    Failed,
    Listen,
    OnChannel,
    Opened,
    Secured,
)
from ryu_bft.hosting.child.outside.channel import ByteChannel

_BUFFER_BYTES = 96 * limits.KIB


class SocketChannel(ByteChannel):
    _KEPT: tuple[str, ...] = (*ByteChannel._KEPT, "local", "peer")

    def __init__(self, number: int, family: int) -> None:
        kind = socket.SOCK_SEQPACKET if self.is_datagram else socket.SOCK_STREAM
        self._ours, self._theirs = _socket.socketpair(socket.AF_UNIX, kind)
        for end in (self._ours, self._theirs):
            end.setblocking(False)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        super().__init__(number, self._ours.fileno(), reads=True, writes=True)
        self.family = family
        self.inode = posix.fstat(self._theirs.fileno()).st_ino
        self.local: Endpoint | None = None
        self.peer: Endpoint | None = None
        # As SO_ERROR.
        self.error = 0
        # Whether a call waits for the gateway's answer.
        self.is_asking = False

    def hand_over(self) -> int:
        """The app's end."""
        return self._theirs.detach()

    def take_error(self) -> int:
        error, self.error = self.error, 0
        return error

    def hear(self, report: OnChannel) -> None:
        if isinstance(report, Opened):
            self.local, self.peer = report.local, report.peer
        elif isinstance(report, Failed):
            self.error = report.code if report.kind in ("os", "refused") else errno.EPROTO
        if not self._is_for_later(report):
            super().hear(report)

    def release(self) -> None:
        self._ours.close()
        self._theirs.close()
        self.descriptor = -1

    def _is_for_later(self, report: OnChannel) -> bool:
        return isinstance(report, Opened) and not self.is_asking

    def _queued(self) -> bool:
        return any(fcntl.ioctl(self.descriptor, termios.TIOCOUTQ, bytes(4)))

    def _end_writing(self) -> None:
        with suppress(OSError):
            self._ours.shutdown(socket.SHUT_WR)


class DatagramChannel(SocketChannel):
    """It outlives a session. An error about one datagram is raised by the next call."""

    is_datagram = True
    _KEPT = (*SocketChannel._KEPT, "setup")

    def __init__(self, number: int, family: int) -> None:
        super().__init__(number, family)
        # The latest order of each kind that has set it up.
        self.setup: dict[type, Bind] = {}

    def reopening(self) -> list[OnChannel]:
        self.room = limits.CHANNEL_WINDOW_BYTES
        return [] if self.failed or self.is_asking else list(self.setup.values())

    def _is_for_later(self, report: OnChannel) -> bool:
        return isinstance(report, Opened | Failed) and not self.is_asking


class StreamChannel(SocketChannel):
    def __init__(self, number: int, family: int, listener: "StreamChannel | None" = None) -> None:
        super().__init__(number, family)
        self.is_connecting = self.is_securing = False
        # A listener has the channel that its next caller gets. Both outlive a session.
        self.caller: StreamChannel | None = None
        self._listener = listener

    def begin_connecting(self, theirs: int) -> None:
        """A socket becomes writable once it is connected. Until then it is kept full."""
        self.is_connecting = True
        with suppress(BlockingIOError):
            while True:
                posix.write(theirs, bytes(_BUFFER_BYTES))

    def state(self) -> dict[str, Any]:
        return super().state() | {"is_listening": self.caller is not None}

    def _has_bytes_under_way(self) -> bool:
        return self.is_connecting or (not self.caller and super()._has_bytes_under_way())

    def ring(self) -> None:
        """Makes a listener readable."""
        with suppress(OSError):
            self._ours.send(b"\0")

    def hear(self, report: OnChannel) -> None:
        if isinstance(report, Opened | Failed):
            self._on_answer()
        if isinstance(report, Failed):
            with suppress(OSError):
                self._ours.shutdown(socket.SHUT_RD)
        super().hear(report)
        if isinstance(report, Secured):
            self.is_securing = False
        elif isinstance(report, Data) and self.is_securing:
            # The caller's greeting, which the gateway has kept for the handshake.
            self.discard_unread()

    def reopening(self) -> list[OnChannel]:
        if self._listener:
            return [Accept(self.number, self._listener.number)]
        if self.caller and self.local and not self.failed:
            return [Bind(self.number, self.family, False, self.local), Listen(self.number)]
        return []

    def pump(self, is_readable: bool, is_hung_up: bool) -> None:
        if self.is_connecting:
            self.is_done |= is_hung_up
        else:
            super().pump(is_readable, is_hung_up)

    def release(self) -> None:
        super().release()
        if self.caller:
            self.caller.is_done = True

    def _on_answer(self) -> None:
        listener, self._listener = self._listener, None
        if listener:
            listener.ring()
        if self.is_connecting:
            self.is_connecting = False
            with suppress(OSError):
                while self._ours.recv(2 * _BUFFER_BYTES):
                    pass
