"""Where links come from: accepting them, and dialling until they are up."""

import errno
import os
import socket
import ssl
from contextlib import suppress

from ryu_bft import limits
from ryu_bft.errors import RyuBftError
from ryu_bft.net import unpatched
from ryu_bft.net.address import Address
from ryu_bft.net.link import Handler, Link
from ryu_bft.net.reactor import READABLE, Reactor

_FIRST_RETRY, _LAST_RETRY = 0.05, 0.5


class Listener:
    """A link counts as a handshake, and is soon dropped, until the handler gives it a name."""

    def __init__(
        self, reactor: Reactor, address: Address, handler: Handler, tls: ssl.SSLContext | None
    ) -> None:
        self._reactor = reactor
        self._handler = handler
        self._tls = tls
        self._strangers: dict[Link, float] = {}
        try:
            self._sock = _listen(address)
        except OSError as error:
            raise RyuBftError(
                f"cannot listen on {address}: {error.strerror}; "
                "stop what is using it, or change the address in member.toml"
            ) from None
        self._resume()
        self._sweep()

    def on_events(self, events: int) -> None:
        for _ in range(8):
            try:
                sock, _ = self._sock.accept()
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    self._reactor.forget(self._sock.fileno())
                    self._reactor.later(0.1, self._resume)
                return
            # The oldest goes, not the newest, or idle strangers could lock members out.
            if len(self._strangers) >= limits.HANDSHAKES:
                self._drop(next(iter(self._strangers)))
            link = Link(self._reactor, sock, self, self._tls, is_server=True)
            self._strangers[link] = self._reactor.now

    def opened(self, link: Link) -> None:
        self._handler.opened(link)
        if link.name:
            self._strangers.pop(link, None)

    def received(self, link: Link, message: bytes) -> None:
        self._handler.received(link, message)

    def closed(self, link: Link, reason: str) -> None:
        self._strangers.pop(link, None)
        self._handler.closed(link, reason)

    def _resume(self) -> None:
        self._reactor.watch(self._sock.fileno(), self, READABLE)

    def _sweep(self) -> None:
        for link, since in list(self._strangers.items()):
            if self._reactor.now - since > limits.HANDSHAKE_SECONDS:
                self._drop(link)
        self._reactor.later(limits.HANDSHAKE_SECONDS / 2, self._sweep)

    @staticmethod
    def _drop(link: Link) -> None:
        link.close("it did not identify itself in time")


def _listen(address: Address) -> socket.socket:
    if address.needs_lookup:
        address = address.look_up()
    sock = address.new_socket()
    if address.path:
        address.path.unlink(missing_ok=True)
    else:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    with address.for_socket() as where:
        sock.bind(where)
    sock.listen(1024)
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
        self.link: Link | None = None
        self.problem = "not tried yet"
        self._reactor = reactor
        self._name = name
        self._handler = handler
        self._tls = tls
        self._target = None if address.needs_lookup else address
        self._is_looking_up = False
        self._pause = _FIRST_RETRY
        self._is_stopped = False
        self._dial()

    def stop(self) -> None:
        self._is_stopped = True
        if self.link:
            self.link.close("stopping")

    def opened(self, link: Link) -> None:
        self.problem = ""
        self._handler.opened(link)

    def received(self, link: Link, message: bytes) -> None:
        self._pause = _FIRST_RETRY
        self._handler.received(link, message)

    def closed(self, link: Link, reason: str) -> None:
        self.link = None
        self._handler.closed(link, reason)
        self._retry(reason)

    def _dial(self) -> None:
        if self._is_stopped:
            return
        self._refresh_address()
        if self._target is None:
            self._retry(f"cannot resolve {self.address.host}")
            return
        sock = None
        try:
            sock = self._target.new_socket()
            with self._target.for_socket() as where:
                code = sock.connect_ex(where)
            if code not in (0, errno.EINPROGRESS):
                raise OSError(code, os.strerror(code))
        except OSError as error:
            if sock:
                sock.close()
            self._retry(error.strerror or str(error))
            return
        link = self.link = Link(self._reactor, sock, self, self._tls)
        link.name = self._name
        self._reactor.later(limits.HANDSHAKE_SECONDS, lambda: _give_up_unless_open(link))

    def _retry(self, problem: str) -> None:
        self.problem = problem
        self._reactor.later(self._pause, self._dial)
        self._pause = min(2 * self._pause, _LAST_RETRY)

    def _refresh_address(self) -> None:
        """On a thread: a name server that is cut off must not stall the loop."""
        if self.address.needs_lookup and not self._is_looking_up:
            self._is_looking_up = True
            unpatched.start_new_thread(self._look_up, ())

    def _look_up(self) -> None:
        try:
            with suppress(OSError):
                self._target = self.address.look_up()
        finally:
            self._is_looking_up = False


def _give_up_unless_open(link: Link) -> None:
    if not link.is_open:
        link.close("no answer")
