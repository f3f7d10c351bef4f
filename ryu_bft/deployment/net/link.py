"""One connection, with or without TLS, that delivers whole messages and never blocks."""

import fcntl
import io
import os
import socket
import ssl
import termios
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.deployment.net.reactor import READABLE, WRITABLE, Reactor
from ryu_bft.deployment.net.share import Share

Framing = Callable[[bytearray], bytes | None]
# A peer that acknowledges nothing for this long is taken to be gone. Heartbeats notice sooner, and
# dialling again over a congested network only adds a handshake.
_DEAD_PEER_SECONDS = 20
# OpenSSL's codes for a certificate that is not yet valid, and no longer.
_NOT_VALID_NOW = (9, 10)


def frame(payload: bytes) -> bytes:
    return len(payload).to_bytes(4, "big") + payload


def length_prefixed(limit: int) -> Framing:
    def take(buffer: bytearray) -> bytes | None:
        if len(buffer) < 4:
            return None
        end = 4 + int.from_bytes(buffer[:4], "big")
        if end - 4 > limit:
            raise MalformedError(f"a message of {end - 4} bytes; the limit is {limit}")
        if len(buffer) < end:
            return None
        payload = bytes(buffer[4:end])
        del buffer[:end]
        return payload

    return take


class Handler(Protocol):
    def opened(self, link: "SocketLink") -> None:
        """Set `link.framing`, or close the link."""

    def received(self, link: "SocketLink", message: bytes) -> None:
        """Raising `MalformedError` closes the link."""

    def closed(self, link: "SocketLink", reason: str) -> None: ...


class SocketLink:
    framing: Framing

    def __init__(
        self,
        reactor: Reactor,
        sock: socket.socket,
        handler: Handler,
        tls: ssl.SSLContext | None = None,
        is_server: bool = False,
    ) -> None:
        """`sock` may still be connecting."""
        self.name = ""
        self.key = b""
        # The highest level that both ends speak.
        self.level = levels.LOWEST
        self.share = Share(reactor)
        self._read_limit = limits.READ_BYTES_PER_TURN
        self.is_open = False
        self.is_closed = False
        self.why_closed = ""
        self.heard_at = reactor.now
        self.queue_limit = limits.SEND_QUEUE_BYTES
        self.queued = 0
        # Emulation only: seconds by which everything sent is held back.
        self.delay = 0.0
        self._reactor = reactor
        self._sock = sock
        # Past eventlet's wrappers, which cost as much as the system calls themselves.
        self._io = io.FileIO(sock.fileno(), "r+", closefd=False)
        self._handler = handler
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = tls.wrap_bio(self._incoming, self._outgoing, is_server) if tls else None
        self._inbox = bytearray()
        self._unsent: list[bytes] = []
        self._in_transit: deque[bytes] = deque()
        self._wire = bytearray()
        self._is_connected = False
        self._has_backlog = False
        self._is_queued = False
        self._is_finishing = False
        self._events = 0
        _tune(sock)
        self._watch()

    @property
    def is_unacknowledged(self) -> bool:
        """Whether the machine at the other end has yet to confirm something that was sent."""
        is_tcp = self._sock.family != socket.AF_UNIX
        return is_tcp and any(fcntl.ioctl(self._sock.fileno(), termios.TIOCOUTQ, bytes(4)))

    def send(self, data: bytes) -> None:
        """Goes out at the reactor's next flush."""
        if self.is_open:
            self._unsent.append(data)
            self.queued += len(data)
            self._reactor.flush_soon(self)

    def read_at_most(self, size: int) -> None:
        """In one turn. The kernel then holds little more for it, where it would hold megabytes."""
        self._read_limit = size
        self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * size)

    def finish(self) -> None:
        """Close once everything is sent."""
        self._is_finishing = True
        self._reactor.flush_soon(self)

    def close(self, reason: str) -> None:
        if not self.is_closed:
            self.is_open, self.is_closed, self.why_closed = False, True, reason
            self._reactor.forget(self._sock.fileno())
            self.share.forget(self)
            self._sock.close()
            self._inbox, self._wire, self._unsent = bytearray(), bytearray(), []
            self._handler.closed(self, reason)

    def flush(self) -> None:
        if self.queued > self.queue_limit:
            self.close(f"it does not read: more than {self.queue_limit} bytes are waiting")
        if self.is_closed:
            return
        data, self._unsent = b"".join(self._unsent), []
        if self.delay:
            self._in_transit.append(data)
            self._reactor.later(self.delay, lambda: self._transmit(self._in_transit.popleft()))
        else:
            self._transmit(data)

    def on_events(self, events: int) -> None:
        if self.is_closed:
            return
        try:
            if not self._is_connected:
                self._on_connected()
            elif events & ~(READABLE | WRITABLE) and self._is_queued:
                # A hang-up is reported even while the link is not being read.
                self.close("the other end closed the connection")
            elif events != WRITABLE:
                self._take_turn(reads=True)
            if events & WRITABLE:
                self._write()
        except OSError as error:
            self.close(_explain(error))

    def resume(self) -> None:
        try:
            self._take_turn(reads=not self._has_backlog)
        except OSError as error:
            self.close(_explain(error))

    def _on_connected(self) -> None:
        if code := self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        self._is_connected = True
        self._open()

    def _open(self) -> None:
        if self.tls:
            try:
                self.tls.do_handshake()
            except ssl.SSLWantReadError:
                return
            finally:
                # Also on failure, so that the other end hears why.
                self._wire += self._outgoing.read()
                with suppress(OSError):
                    self._write()
        self.is_open = True
        self._handler.opened(self)

    def _take_turn(self, reads: bool) -> None:
        """Each member gets a slice of each turn, so that one that floods cannot starve the rest."""
        started, seconds = time.monotonic(), self.share.seconds_left
        if seconds > 0:
            if reads:
                self._read()
            self._deliver(until=started + seconds)
            self.share.spend(time.monotonic() - started)
        self._is_queued = not self.is_closed and (seconds <= 0 or self._has_backlog)
        if self._is_queued:
            self.share.enqueue(self, is_first=self._has_backlog)
        self._watch()

    def _read(self) -> None:
        count = self._io.readinto(self._reactor.scratch[: self._read_limit])
        if count is None:
            return
        if count == 0:
            self.close("the other end closed the connection")
            return
        data, self.heard_at = self._reactor.scratch[:count], self._reactor.now
        if self.tls is None:
            self._inbox += data
        else:
            self._incoming.write(data)
            if not self.is_open:
                self._open()
            self._decrypt(self.tls)

    def _decrypt(self, tls: ssl.SSLObject) -> None:
        try:
            while self.is_open and self._incoming.pending:
                if not (data := tls.read(1 << 14)):
                    raise ConnectionResetError("the other end closed the session")
                self._inbox += data
        except ssl.SSLWantReadError:
            pass

    def _deliver(self, until: float) -> None:
        self._has_backlog = False
        try:
            while self._inbox and self.is_open:
                if (message := self.framing(self._inbox)) is None:
                    break
                self._handler.received(self, message)
                if self._inbox and time.monotonic() > until:
                    self._has_backlog = True
                    break
        except MalformedError as error:
            self.close(f"it sent a malformed message: {error}")

    def _transmit(self, data: bytes) -> None:
        if self.is_closed:
            return
        self.queued -= len(data) + len(self._wire)
        try:
            if self.tls and data:
                self.tls.write(data)
                data = self._outgoing.read()
            self._wire += data
            self.queued += len(self._wire)
            self._write()
        except OSError as error:
            self.close(_explain(error))

    def _write(self) -> None:
        if self._wire:
            sent = self._io.write(self._wire) or 0
            del self._wire[:sent]
            self.queued = max(0, self.queued - sent)
        if self._is_finishing and not (self._wire or self._unsent):
            self.close("finished")
        self._watch()

    def _watch(self) -> None:
        events = 0 if self._is_queued else READABLE
        if self._wire or not self._is_connected:
            events |= WRITABLE
        if events != self._events and not self.is_closed:
            self._events = events
            self._reactor.watch(self._sock.fileno(), self, events)


def _tune(sock: socket.socket) -> None:
    sock.setblocking(False)
    if sock.family != socket.AF_UNIX:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _DEAD_PEER_SECONDS)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _DEAD_PEER_SECONDS)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 2)


def _explain(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _NOT_VALID_NOW:
            return f"{error.verify_message}, by this machine's clock; set the clock"
        return f"its certificate is not from this deployment ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {str(error.reason).lower().replace('_', ' ')}"
    return error.strerror or str(error)
