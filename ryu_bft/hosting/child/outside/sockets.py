"""Python's sockets, led through the gateway.

A socket that connects or binds has its descriptor replaced by one end of a pair.
"""

import _socket
import errno
import io
import os
import posix
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from eventlet import patcher

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import Accept, Bind, Connect, Datagram, Endpoint, Listen
from ryu_bft.hosting.child.outside.client import GatewayClient
from ryu_bft.hosting.child.outside.socket_channel import (
    DatagramChannel,
    SocketChannel,
    StreamChannel,
)

_real: Any = _socket.socket
_makefile = socket.socket.makefile
_FAMILIES = (socket.AF_INET, socket.AF_INET6, socket.AF_UNIX)
_ANY: dict[int, str] = {socket.AF_INET: "0.0.0.0", socket.AF_INET6: "::"}
_METHODS = (
    *("connect", "connect_ex", "bind", "listen", "_accept", "sendto", "recvfrom", "recvfrom_into"),
    *("getsockname", "getpeername", "getsockopt", "setsockopt", "makefile"),
)
# A channel that has failed is kept for a while, as the app may still ask why.
_KEPT = 4 * limits.CHANNELS
_LARGEST_DATAGRAM = 65_507


class AppSockets:
    """Its methods take the place of those of `socket.socket`."""

    def __init__(self, client: GatewayClient) -> None:
        self._client = client
        # Both by inode. Libraries bind to port 0 just to try, so that waits until it matters.
        self._channels: dict[int, SocketChannel] = {}
        self._unbound: dict[int, Endpoint] = {}
        self._is_pretending = False

    def install(self) -> None:
        def method(call: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *arguments, **options: call(*arguments, **options)

        for module in (socket, patcher.original("socket")):
            for name in _METHODS:
                setattr(module.socket, name, method(getattr(self, name)))

    @contextmanager
    def pretending(self) -> Iterator[None]:
        """Meanwhile, binding and listening do nothing."""
        self._is_pretending = True
        try:
            yield
        finally:
            self._is_pretending = False

    def channel_of(self, sock: Any) -> SocketChannel | None:
        return self._channels.get(_inode(sock))

    def revive(self, sock: Any, state: dict[str, Any]) -> SocketChannel:
        self._client.revive(channel := self._open(sock), state)
        if isinstance(channel, StreamChannel) and state["is_listening"]:
            self._await_caller(channel)
        return channel

    # Calling out

    def connect(self, sock: Any, address: Any) -> None:
        if code := self.connect_ex(sock, address):
            raise _error(code)

    def connect_ex(self, sock: Any, address: Any) -> int:
        channel = self.channel_of(sock)
        if isinstance(channel, StreamChannel) and (channel.peer or channel.is_connecting):
            return errno.EALREADY if channel.is_connecting else errno.EISCONN
        if channel and channel.failed and channel.error:
            return channel.take_error()
        try:
            self._require(sock, f"reach {address}")
            peer = _endpoint(sock.family, address)
            channel = self._attach(sock)
            order = Connect(channel.number, sock.family, channel.is_datagram, peer)
            if not isinstance(channel, StreamChannel):
                self._ask(channel, order)
                return 0
            self._client.order(order)
        except socket.gaierror:
            raise
        except OSError as error:
            return error.errno or errno.EIO
        channel.begin_connecting(sock.fileno())
        return errno.EINPROGRESS

    def sendto(self, sock: Any, data: Any, *flags_and_address: Any) -> int:
        address = flags_and_address[-1]
        self._require(sock, f"reach {address}")
        peer, data = _endpoint(sock.family, address), bytes(memoryview(data))
        channel = self._attach(sock)
        if not isinstance(channel, DatagramChannel):
            return int(_real.send(sock, data))
        if code := channel.take_error() or errno.EMSGSIZE * (len(data) > _LARGEST_DATAGRAM):
            raise _error(code)
        if not channel.setup:
            order = Bind(channel.number, sock.family, True, (_ANY.get(sock.family, ""), 0))
            channel.setup[Bind] = order
            self._client.order(order)
        self._client.order(Datagram(channel.number, peer, data))
        return len(data)

    def recvfrom(self, sock: Any, *arguments: Any) -> Any:
        return self._with_sender(sock, _real.recvfrom(sock, *arguments))

    def recvfrom_into(self, sock: Any, *arguments: Any, **options: Any) -> Any:
        return self._with_sender(sock, _real.recvfrom_into(sock, *arguments, **options))

    # Being called

    def bind(self, sock: Any, address: Any) -> None:
        if self._is_pretending or not (self._client.is_enrolled and _is_carried(sock)):
            return
        local = _endpoint(sock.family, address)
        _keep(self._unbound, _inode(sock), local)
        if local[1] or sock.family == socket.AF_UNIX or sock.type == socket.SOCK_DGRAM:
            self._client.require(f"bind to {address}")
            self._attach(sock)

    def listen(self, sock: Any, backlog: int = 0) -> None:
        if self._is_pretending or not (self._client.is_enrolled and _is_carried(sock)):
            return
        self._client.require("listen")
        self._unbound.setdefault(_inode(sock), (_ANY.get(sock.family, ""), 0))
        channel = self._attach(sock)
        if isinstance(channel, StreamChannel) and not channel.caller:
            self._ask(channel, Listen(channel.number))
            self._await_caller(channel)

    def _accept(self, sock: Any) -> tuple[int, Any]:
        listener = self.channel_of(sock)
        if not (isinstance(listener, StreamChannel) and (caller := listener.caller)):
            self._client.warn("the app listens, and no caller can reach it without a gateway")
            raise _error(errno.EAGAIN)
        if listener.failed:
            raise _error(listener.failed.code)
        _real.recv(sock, 1)
        try:
            self._await_caller(listener)
        except OSError:
            listener.ring()
            raise
        if caller.is_done or not caller.peer:
            raise _error(errno.EAGAIN)
        _keep(self._channels, caller.inode, caller)
        return caller.hand_over(), _address(caller.family, caller.peer)

    # Asking

    def getsockname(self, sock: Any) -> Any:
        channel = self.channel_of(sock)
        if channel is None and _inode(sock) in self._unbound:
            self._client.require("bind")
            channel = self._attach(sock)
        if channel is None:
            return _real.getsockname(sock)
        return _address(channel.family, channel.local or (_ANY.get(channel.family, ""), 0))

    def getpeername(self, sock: Any) -> Any:
        if (channel := self.channel_of(sock)) is None:
            return _real.getpeername(sock)
        if channel.peer is None:
            raise _error(errno.ENOTCONN)
        return _address(channel.family, channel.peer)

    def getsockopt(self, sock: Any, level: int, option: int, *size: int) -> Any:
        channel = self.channel_of(sock)
        if channel and (level, option) == (socket.SOL_SOCKET, socket.SO_ERROR):
            return channel.take_error()
        if channel and (level, option) == (socket.SOL_SOCKET, socket.SO_TYPE):
            return int(sock.type)
        if channel and level != socket.SOL_SOCKET:
            return bytes(*size) if size else 0
        return _real.getsockopt(sock, level, option, *size)

    def makefile(self, sock: Any, *arguments: Any, **options: Any) -> Any:
        """A file that both reads and writes does not tell a snapshot what it is open on."""
        file = _makefile(sock, *arguments, **options)
        if isinstance(pair := getattr(file, "buffer", file), io.BufferedRWPair):
            vars(pair)["_sock"] = sock
        return file

    def setsockopt(self, sock: Any, level: int, option: int, *value: Any) -> None:
        if (level, option) == (socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP):
            self._client.warn("the gateway joins no multicast group, so the app hears none")
        elif self.channel_of(sock) is None:
            _real.setsockopt(sock, level, option, *value)

    def _require(self, sock: Any, deed: str) -> None:
        if not _is_carried(sock):
            self._client.warn(f"the app cannot {deed}: the gateway carries no raw sockets")
            raise _error(errno.ENETUNREACH)
        self._client.require(deed)

    def _attach(self, sock: Any) -> SocketChannel:
        """Also carries out a bind that has been put off."""
        local, channel = self._unbound.pop(_inode(sock), None), self.channel_of(sock)
        if channel is None or channel.failed:
            channel = self._open(sock)
        if local and not channel.local:
            self._ask(channel, Bind(channel.number, sock.family, channel.is_datagram, local))
        return channel

    def _open(self, sock: Any) -> SocketChannel:
        kind = DatagramChannel if sock.type == socket.SOCK_DGRAM else StreamChannel
        channel = self._client.open(lambda number: kind(number, sock.family))
        theirs = channel.hand_over()
        posix.dup2(theirs, sock.fileno(), inheritable=False)
        posix.close(theirs)
        _keep(self._channels, channel.inode, channel)
        return channel

    def _ask(self, channel: SocketChannel, order: Bind | Listen) -> None:
        channel.is_asking = True
        try:
            self._client.order(order)
            channel.wait()
        finally:
            channel.is_asking, channel.error = False, 0
        if isinstance(channel, DatagramChannel) and isinstance(order, Bind):
            channel.setup[type(order)] = order

    def _await_caller(self, listener: StreamChannel) -> None:
        family = listener.family
        listener.caller = self._client.open(lambda number: StreamChannel(number, family, listener))
        self._client.order(Accept(listener.caller.number, listener.number))

    def _with_sender(self, sock: Any, received: tuple[Any, Any]) -> tuple[Any, Any]:
        if (channel := self.channel_of(sock)) and channel.sender:
            return received[0], _address(channel.family, channel.sender)
        return received


def _inode(sock: Any) -> int:
    return posix.fstat(sock.fileno()).st_ino


def _keep(table: dict[int, Any], inode: int, value: object) -> None:
    table[inode] = value
    if len(table) > _KEPT:
        del table[next(key for key, old in table.items() if getattr(old, "is_done", True))]


def _is_carried(sock: Any) -> bool:
    return sock.family in _FAMILIES and sock.type in (socket.SOCK_STREAM, socket.SOCK_DGRAM)


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def _endpoint(family: int, address: Any) -> Endpoint:
    if family == socket.AF_UNIX:
        path = os.fsdecode(address)
        return path if path.startswith("\0") else os.path.abspath(path), 0
    if not isinstance(address, tuple):
        raise TypeError(f"the address must be a tuple, not {type(address).__name__}")
    host, port = address[:2]
    host = "255.255.255.255" if host == "<broadcast>" else host or _ANY[family]
    if not 0 <= port <= 0xFFFF:
        raise OverflowError("port must be 0-65535.")
    return str(_socket.getaddrinfo(host, None, family, socket.SOCK_STREAM)[0][4][0]), int(port)


def _address(family: int, endpoint: Endpoint) -> Any:
    if family == socket.AF_UNIX:
        return endpoint[0]
    return (*endpoint, 0, 0) if family == socket.AF_INET6 else endpoint
