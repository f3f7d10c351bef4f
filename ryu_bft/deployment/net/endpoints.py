"""Where links come from: accepting them, and dialling until they are up."""

import errno
import os
import socket
import ssl
from contextlib import suppress

from ryu_bft.common import limits, unpatched
from ryu_bft.common.address import Address
from ryu_bft.common.errors import RyuBftError
from ryu_bft.deployment.net.link import Handler, SocketLink
from ryu_bft.deployment.net.reactor import READABLE, Reactor

# The pause doubles up to the second, and then creeps up to the third.
_FIRST_RETRY, _BRISK_RETRY, _LAST_RETRY = 0.05, 0.5, 2.0
# How long one of a name's several addresses may take to accept, before the next is tried.
_FIRST_PATIENCE = 0.75


class Listener:
    """A link counts as a handshake, and is soon dropped, until the handler gives it a name."""

    def __init__(
        self,
        reactor: Reactor,
        address: Address,
        handler: Handler,
        tls: ssl.SSLContext | None,
        remedy: str = "change the address in member.toml",
    ) -> None:
        self._reactor = reactor
        self._handler = handler
        self._tls = tls
        self._strangers: dict[SocketLink, float] = {}
        self._socks = _bind(address, remedy)
        for sock in self._socks:
            sock.listen(1024)
        self._resume()
        self._sweep()

    def on_events(self, events: int) -> None:
        for listening in self._socks:
            self._accept(listening)

    def _accept(self, listening: socket.socket) -> None:
        for _ in range(8):
            try:
                sock, _ = listening.accept()
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    self._reactor.forget(listening.fileno())
                    self._reactor.later(0.1, self._resume)
                return
            # The oldest goes, not the newest, or idle strangers could lock members out.
            if len(self._strangers) >= limits.HANDSHAKES:
                self._drop(next(iter(self._strangers)))
            link = SocketLink(self._reactor, sock, self, self._tls, is_server=True)
            self._strangers[link] = self._reactor.now

    def opened(self, link: SocketLink) -> None:
        self._handler.opened(link)
        if link.name:
            self._strangers.pop(link, None)

    def received(self, link: SocketLink, message: bytes) -> None:
        self._handler.received(link, message)
        if link.name:
            self._strangers.pop(link, None)

    def closed(self, link: SocketLink, reason: str) -> None:
        self._strangers.pop(link, None)
        self._handler.closed(link, reason)

    def _resume(self) -> None:
        for sock in self._socks:
            self._reactor.watch(sock.fileno(), self, READABLE)

    def _sweep(self) -> None:
        for link, since in list(self._strangers.items()):
            if self._reactor.now - since > limits.HANDSHAKE_SECONDS:
                self._drop(link)
        self._reactor.later(limits.HANDSHAKE_SECONDS / 10, self._sweep)

    @staticmethod
    def _drop(link: SocketLink) -> None:
        link.close("it did not identify itself in time")


def check_free(address: Address, remedy: str) -> None:
    """Raises as a `Listener` would."""
    for sock in _bind(address, remedy):
        sock.close()


def _bind(address: Address, remedy: str) -> list[socket.socket]:
    try:
        return _bind_all(address)
    except OSError as error:
        raise RyuBftError(
            f"cannot listen on {address}: {error.strerror}; stop what is using it, or {remedy}"
        ) from None


def _bind_all(address: Address) -> list[socket.socket]:
    """On each address of a name that this machine has. `[::]` takes IPv4 too, or instead."""
    socks: list[socket.socket] = []
    absent = None
    for each in address.look_up() if address.needs_lookup else [address]:
        try:
            socks.append(_bind_one(each))
        except OSError as error:
            if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                raise
            absent = error
    if absent and not socks:
        if address.host != "::":
            raise absent
        socks.append(_bind_one(Address("0.0.0.0", address.port)))
    return socks


def _bind_one(address: Address) -> socket.socket:
    sock = address.new_socket()
    try:
        if address.path:
            address.path.unlink(missing_ok=True)
        else:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if address.host == "::":
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        with address.for_socket() as where:
            sock.bind(where)
    except OSError:
        sock.close()
        raise
    return sock


class Dialer:
    """Keeps one link up. Its links are named from the start, for whom they should reach."""

    def __init__(
        self,
        reactor: Reactor,
        name: str,
        address: Address,
        handler: Handler,
        tls: ssl.SSLContext | None,
    ) -> None:
        self.address = address
        self.link: SocketLink | None = None
        self.problem = "not tried yet"
        self._reactor = reactor
        self._name = name
        self._handler = handler
        self._tls = tls
        self._targets = [] if address.needs_lookup else [address]
        # Which of them is being tried. It stays on one that has spoken.
        self._turn = 0
        self._has_spoken = False
        self._is_looking_up = False
        self._pause = _FIRST_RETRY
        self._is_stopped = False
        self._dial()

    def stop(self) -> None:
        self._is_stopped = True
        if self.link:
            self.link.close("stopping")

    def opened(self, link: SocketLink) -> None:
        self.problem = ""
        self._handler.opened(link)

    def received(self, link: SocketLink, message: bytes) -> None:
        self._pause, self._has_spoken = _FIRST_RETRY, True
        self._handler.received(link, message)

    def closed(self, link: SocketLink, reason: str) -> None:
        self.link = None
        self._handler.closed(link, reason)
        self._retry(reason)

    def _dial(self) -> None:
        if self._is_stopped:
            return
        self._refresh_address()
        targets = self._targets
        if not targets:
            self._retry(f"cannot resolve {self.address.host}")
            return
        target, sock = targets[self._turn % len(targets)], None
        try:
            sock = target.new_socket()
            with target.for_socket() as where:
                code = sock.connect_ex(where)
            if code not in (0, errno.EINPROGRESS):
                raise OSError(code, os.strerror(code))
        except OSError as error:
            if sock:
                sock.close()
            self._retry(error.strerror or str(error))
            return
        link = self.link = SocketLink(self._reactor, sock, self, self._tls)
        link.name = self._name
        self._reactor.later(limits.HANDSHAKE_SECONDS, lambda: _give_up_unless_open(link))
        if len(targets) > 1:
            # Twice as long in each round, in case all of them are far away.
            patience = _FIRST_PATIENCE * 2 ** min(self._turn // len(targets), 3)
            self._reactor.later(patience, lambda: _give_up_unless_connected(link, sock))

    def _retry(self, problem: str) -> None:
        self.problem, count = problem, len(self._targets) or 1
        self._turn = self._turn % count if self._has_spoken else self._turn + bool(self._targets)
        self._has_spoken = False
        self._reactor.later(self._pause, self._dial)
        if self._turn % count == 0:
            creeping = min(1.1 * self._pause, _LAST_RETRY)
            self._pause = max(min(2 * self._pause, _BRISK_RETRY), creeping)

    def _refresh_address(self) -> None:
        """On a thread: a name server that is cut off must not stall the loop."""
        if self.address.needs_lookup and not self._is_looking_up:
            self._is_looking_up = True
            unpatched.start_new_thread(self._look_up, ())

    def _look_up(self) -> None:
        try:
            with suppress(OSError):
                self._targets = sorted(self.address.look_up(), key=_steady_order)
        finally:
            self._is_looking_up = False


def _steady_order(address: Address) -> tuple[bool, str]:
    """Name servers shuffle their answers, and taking turns would then skip some."""
    return ":" in address.host, address.host


def _give_up_unless_connected(link: SocketLink, sock: socket.socket) -> None:
    try:
        sock.getpeername()
    except OSError:
        link.close("no answer")


def _give_up_unless_open(link: SocketLink) -> None:
    if not link.is_open:
        link.close("no answer")
