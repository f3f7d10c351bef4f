"""The shell around a trial: a child that only loads the app, beside the copy that runs."""

import os
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path

from ryu_bft.common import limits
from ryu_bft.deployment.net.link import SocketLink, frame, length_prefixed
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.hosting.files import places
from ryu_bft.hosting.starting import launch
from ryu_bft.hosting.starting.trial import why_it_ended
from ryu_bft.replica.ready import StartTrial


class TrialChild:
    def __init__(
        self, reactor: Reactor, seed: str, order: StartTrial, report: Callable[[str], None]
    ) -> None:
        """`report` gets the problem, which is empty if the app has loaded. Raises `OSError`."""
        self._entry = order.entry
        self._report: Callable[[str], None] | None = report
        self._directory = tempfile.TemporaryDirectory(prefix="ryu-bft-app-")
        self._log = Path(self._directory.name) / launch.LOG_FILE
        ours, theirs = socket.socketpair()
        with theirs:
            os.set_blocking(theirs.fileno(), True)
            files = places.of_trial(self._log.parent)
            self._pid = launch.spawn(order.spec, seed, theirs.fileno(), self._log, files)
        self._link = SocketLink(reactor, ours, self)

    def stop(self) -> None:
        self._report = None
        self._link.close("stopping")

    def opened(self, link: SocketLink) -> None:
        link.framing = length_prefixed(limits.SEND_QUEUE_BYTES)
        link.send(frame(self._entry))

    def received(self, link: SocketLink, raw: bytes) -> None:
        if self._report:
            self._report("")
        self.stop()

    def closed(self, link: SocketLink, reason: str) -> None:
        status = launch.reap(self._pid)
        if self._report:
            self._report(why_it_ended(status, self._log))
        self._directory.cleanup()
