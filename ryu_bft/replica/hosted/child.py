"""One child process, as its replica sees it."""

import os
import socket
from collections import deque
from contextlib import suppress
from pathlib import Path

import msgspec

from ryu_bft.common import limits
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.deployment.net.link import Link, frame, length_prefixed
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.hosting import launch
from ryu_bft.hosting.entries import Output, decode_output
from ryu_bft.hosting.files import places
from ryu_bft.hosting.spec import Spec

_ENTRIES_AHEAD = 64


class Child:
    def __init__(self, reactor: Reactor, spec: Spec, seed: str, log: Path, start: int) -> None:
        self.outputs: deque[Output] = deque()
        # The next entry to give it, and the one that it is working on.
        self.wanted = self.current = start
        self.has_ended = self.has_hung = False
        self.ending = ""
        self._log = log
        ours, theirs = socket.socketpair()
        with theirs:
            os.set_blocking(theirs.fileno(), True)
            try:
                files = places.of_replica(log.parent, seed)
                self.pid = launch.spawn(spec, seed, theirs.fileno(), log, files)
            except OSError as error:
                raise RyuBftError(f"cannot start the app, with its log in {log}: {error}") from None
        self._link = Link(reactor, ours, self)

    @property
    def has_room(self) -> bool:
        return self._link.is_open and self.wanted - self.current < _ENTRIES_AHEAD

    def give(self, entry: bytes) -> None:
        self._link.send(frame(entry))
        self.wanted += 1

    def stop(self) -> None:
        self._link.close("stopping")

    def opened(self, link: Link) -> None:
        link.framing = length_prefixed(limits.SEND_QUEUE_BYTES)

    def received(self, link: Link, raw: bytes) -> None:
        try:
            self.outputs.append(decode_output(raw))
        except msgspec.DecodeError as error:
            raise MalformedError(str(error)) from None
        self.current += 1

    def closed(self, link: Link, reason: str) -> None:
        status = launch.reap(self.pid)
        if reason != "stopping":
            self.ending = launch.report_end(status, self._log)
        self.has_ended, self.has_hung = True, launch.has_hung(status)


def bound_log(log: Path) -> None:
    """A child appends to it, so it is emptied in place. Its last part stays in a second file."""
    with suppress(OSError):
        if log.stat().st_size > limits.APP_LOG_BYTES:
            with log.open("r+b") as file:
                file.seek(-limits.APP_LOG_BYTES // 4, os.SEEK_END)
                log.with_suffix(".log.1").write_bytes(file.read())
                file.truncate(0)
