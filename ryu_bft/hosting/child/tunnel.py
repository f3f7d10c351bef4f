"""The socket on which eventlet's own WebSocket code finds a browser.

A copy speaks only in answer to calls, so `ryu-bft rest` keeps asking for what the app has sent.
"""

import errno
import logging
import os
from collections.abc import Callable
from typing import Any

import eventlet
from eventlet.event import Event

from ryu_bft.common import limits

log = logging.getLogger("ryu-bft")


class Tunnel:
    def __init__(self, on_taken: Callable[[], None] | None = None) -> None:
        """`on_taken` is called when the app takes the connection over. Without it, it is closed."""
        self.is_taken = False
        self.is_closed = on_taken is None
        self._on_taken = on_taken
        self._unread, self._unsent = bytearray(), bytearray()
        self._collected = 0
        self._change = Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return LostTunnel, ()

    # Towards the journal

    def deliver(self, data: bytes) -> None:
        self._add(self._unread, data)

    def collect(self, offset: int) -> bytes | None:
        """Waits a while for what the app sends after so many bytes. None is the end."""
        if not 0 <= offset - self._collected <= len(self._unsent):
            return None
        del self._unsent[: offset - self._collected]
        self._collected = offset
        with eventlet.Timeout(limits.WEBSOCKET_POLL_SECONDS, False):
            self._wait_for(self._unsent)
        return bytes(self._unsent) if self._unsent or not self.is_closed else None

    # Towards the app

    def get_socket(self) -> "Tunnel":
        if self._on_taken and not self.is_taken:
            self.is_taken = True
            self._on_taken()
        return self

    def recv(self, size: int) -> bytes:
        self._wait_for(self._unread)
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data

    def sendall(self, data: bytes) -> None:
        self._add(self._unsent, data)
        if self.is_closed:
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))

    def close(self) -> None:
        self.is_closed = True
        self._wake()

    def shutdown(self, _: int) -> None:
        self.close()

    def _add(self, buffer: bytearray, data: bytes) -> None:
        if self.is_closed:
            return
        if len(buffer) + len(data) > limits.HTTP_RESPONSE_BYTES:
            log.warning("closing a WebSocket on which too much is waiting")
            self.close()
        else:
            buffer += data
            self._wake()

    def _wait_for(self, buffer: bytearray) -> None:
        while not (buffer or self.is_closed):
            self._change.wait()

    def _wake(self) -> None:
        change, self._change = self._change, Event()
        change.send()


class LostTunnel(Tunnel):
    """What a restored app finds. Only its first write fails.

    The handler that would have struck it off the app's list is gone, so it may stay there.
    """

    has_failed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return LostTunnel, (), {"has_failed": self.has_failed}

    def sendall(self, data: bytes) -> None:
        if not self.has_failed:
            self.has_failed = True
            super().sendall(data)
