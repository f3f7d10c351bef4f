"""The real sockets behind the app's."""

import errno
import os
import socket
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import (
    DATAGRAM_OVERHEAD,
    Bind,
    Connect,
    Credit,
    Datagram,
    Endpoint,
    Listen,
    OnChannel,
    Opened,
)
from ryu_bft.deployment.net.reactor import READABLE, WRITABLE
from ryu_bft.gateway.channel import ChannelTools, GatewayChannel, StreamEnd, os_error
from ryu_bft.gateway.tls import decrypted, secured

# Makes the socket that will carry out this order.
SocketMaker = Callable[[Bind], socket.socket]
_OPENING_SECONDS = 60.0
# A peer that acknowledges nothing for this long is gone.
_DEAD_PEER_SECONDS = 120
_CALLERS_KEPT = 1024


def new_socket(order: Bind) -> socket.socket:
    return socket.socket(
        order.family, socket.SOCK_DGRAM if order.is_datagram else socket.SOCK_STREAM
    )


class StreamSocket(StreamEnd):
    """A connection or a listener, of TCP or of the machine."""

    def __init__(self, tools: ChannelTools, number: int, make: SocketMaker) -> None:
        super().__init__(tools, number)
        self._make = make
        self._socket: socket.socket | None = None
        self._is_connecting = self._is_listening = self._is_securing = False
        self._next_caller: StreamSocket | None = None
        self._path = ""
        self._tls: ssl.SSLObject | None = None
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        # What the peer has said since the app last spoke. It may turn out to open a handshake.
        self._greeting = bytearray()

    def obey(self, order: OnChannel) -> None:
        if isinstance(order, Connect):
            self._connect(order)
        elif isinstance(order, Bind):
            self._socket = self._socket or _prepared(self._make(order))
            self._path = _bind(self._tools, self._socket, order.address)
            self._report_open()
        elif isinstance(order, Listen) and self._socket:
            self._tools.allowed.check_listen(_endpoint(self._socket.getsockname()))
            self._socket.listen()
            self._is_listening = True
            self._report_open()
        else:
            super().obey(order)

    @property
    def is_listening(self) -> bool:
        return self._is_listening and not self.is_released

    def accept_into(self, caller: "StreamSocket") -> None:
        assert self._socket
        self._next_caller = caller
        self._tools.reactor.watch(self._socket.fileno(), self, READABLE)

    def start_tls(self, context: ssl.SSLContext, is_server: bool, hostname: str | None) -> None:
        if self._tls or self._descriptor < 0:
            raise os_error(errno.ENOTCONN)
        self._tls = context.wrap_bio(self._incoming, self._outgoing, is_server, hostname)
        self._is_securing = True
        self._tools.reactor.later(_OPENING_SECONDS, self._time_out)
        self._incoming.write(self._greeting if is_server else b"")
        if not self._reads:
            self._incoming.write_eof()
        self._decrypt(self._tls)
        self._write()

    def on_events(self, events: int) -> None:
        try:
            if self.is_released:
                return
            if self._is_listening:
                self._accept()
            elif self._is_connecting:
                self._on_connected()
            else:
                super().on_events(events)
        except OSError as error:
            self.fail(error)

    def _connect(self, order: Connect) -> None:
        self._tools.allowed.check_connect(order.address)
        sock = self._socket = self._socket or _prepared(self._make(order))
        with suppress(BlockingIOError):
            sock.connect(_address(sock, order.address))
        self._is_connecting = True
        self._tools.reactor.watch(sock.fileno(), self, WRITABLE)
        self._tools.reactor.later(_OPENING_SECONDS, self._time_out)

    def _time_out(self) -> None:
        if self._is_connecting or self._is_securing:
            self.fail(os_error(errno.ETIMEDOUT))

    def _on_connected(self) -> None:
        assert self._socket
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise os_error(code)
        self._is_connecting = False
        self._open(self._socket, self._socket.getpeername())

    def _accept(self) -> None:
        assert self._socket
        if (caller := self._next_caller) and not caller.is_released:
            try:
                sock, peer = self._socket.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            caller._open(_prepared(sock), peer)
        self._next_caller = None
        self._tools.reactor.forget(self._socket.fileno())

    def _open(self, sock: socket.socket, peer: Any) -> None:
        self._socket = sock
        self._report_open(_endpoint(peer))
        self.begin(sock.fileno(), reads=True)

    def _report_open(self, peer: Endpoint | None = None) -> None:
        assert self._socket
        self.report(Opened(self.number, _endpoint(self._socket.getsockname()), peer))

    def _send(self, data: bytes) -> None:
        self._greeting.clear()
        if self._tls:
            self._tls.write(data)
            data = self._outgoing.read()
        super()._send(data)

    def _received(self, data: bytes) -> None:
        if self._tls is None:
            self._greeting += data[: limits.CHANNEL_WINDOW_BYTES - len(self._greeting)]
            super()._received(data)
            return
        self._incoming.write(data) if data else self._incoming.write_eof()
        self._decrypt(self._tls)

    def _decrypt(self, tls: ssl.SSLObject) -> None:
        try:
            if self._is_securing:
                tls.do_handshake()
                self._is_securing = False
                self.report(secured(self.number, tls))
            while data := decrypted(tls):
                super()._received(data)
            self._reads = False
            super()._received(b"")
        except ssl.SSLWantReadError:
            pass
        finally:
            # Also on failure, so that the peer hears why.
            self._unsent += self._outgoing.read()
            with suppress(OSError):
                self._write()

    def _end_writing(self) -> None:
        assert self._socket
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def _close_descriptor(self) -> None:
        if self._socket:
            _close(self._tools, self._socket, self._path)


class DatagramSocket(GatewayChannel):
    def __init__(self, tools: ChannelTools, number: int, make: SocketMaker) -> None:
        super().__init__(tools, number)
        self._make = make
        self._socket: socket.socket | None = None
        self._room = limits.CHANNEL_WINDOW_BYTES
        self._path = ""
        # If not, it hears only those that the app may reach.
        self._is_listening = False
        # The latest senders, whom the app may answer.
        self._callers: deque[Endpoint] = deque(maxlen=_CALLERS_KEPT)

    def obey(self, order: OnChannel) -> None:
        if isinstance(order, Bind):
            self._set_up(order)
        elif isinstance(order, Credit):
            self._room = min(self._room + order.size, limits.CHANNEL_WINDOW_BYTES)
        elif isinstance(order, Datagram) and self._socket:
            try:
                self._send(self._socket, order)
            except OSError as error:
                self.tell(error)
        if self._socket and self._room > 0:
            self._tools.reactor.watch(self._socket.fileno(), self, READABLE)

    def on_events(self, events: int) -> None:
        if self.is_released or self._socket is None:
            return
        try:
            data, sender = self._socket.recvfrom(limits.DATAGRAM_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self.tell(error)
            return
        if self._is_listening or self._tools.allowed.may_connect(_endpoint(sender)):
            self._room -= len(data) + DATAGRAM_OVERHEAD
            self._callers.append(_endpoint(sender))
            self.report(Datagram(self.number, _endpoint(sender), data))
        if self._room <= 0:
            self._tools.reactor.forget(self._socket.fileno())

    def release(self) -> None:
        if self._socket and not self.is_released:
            _close(self._tools, self._socket, self._path)
        super().release()

    def _set_up(self, order: Bind) -> None:
        sock = self._socket = self._socket or _prepared(self._make(order))
        peer = order.address if isinstance(order, Connect) else None
        if peer:
            self._tools.allowed.check_connect(peer)
            sock.connect(_address(sock, peer))
        else:
            self._path = _bind(self._tools, sock, order.address)
            self._is_listening = bool(order.address[1] or self._path)
        self.report(Opened(self.number, _endpoint(sock.getsockname()), peer))

    def _send(self, sock: socket.socket, datagram: Datagram) -> None:
        if datagram.peer is None:
            sock.send(datagram.data)
            return
        if datagram.peer not in self._callers:
            self._tools.allowed.check_connect(datagram.peer)
        sock.sendto(datagram.data, _address(sock, datagram.peer))


def _prepared(sock: socket.socket) -> socket.socket:
    sock.setblocking(False)
    if sock.type == socket.SOCK_DGRAM:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    elif sock.family != socket.AF_UNIX:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _DEAD_PEER_SECONDS)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def _bind(tools: ChannelTools, sock: socket.socket, local: Endpoint) -> str:
    """Returns the file that it has made, if any."""
    path = local[0] if sock.family == socket.AF_UNIX else ""
    if local[1] or path:
        tools.allowed.check_listen(local)
    sock.bind(_address(sock, local))
    return path


def _close(tools: ChannelTools, sock: socket.socket, path: str) -> None:
    tools.reactor.forget(sock.fileno())
    sock.close()
    if path.startswith("/"):
        with suppress(OSError):
            os.unlink(path)


def _address(sock: socket.socket, endpoint: Endpoint) -> Any:
    if sock.family == socket.AF_UNIX:
        if endpoint[0][:1] not in ("/", "\0", ""):
            raise os_error(errno.EINVAL)
        return endpoint[0]
    # A name would be looked up here, past the list and holding up everything.
    flags = socket.AI_NUMERICHOST
    return socket.getaddrinfo(*endpoint, sock.family, sock.type, flags=flags)[0][4]


def _endpoint(address: Any) -> Endpoint:
    if isinstance(address, tuple):
        return address[0], address[1]
    return os.fsencode(address or "").decode(errors="replace"), 0
