"""The shell around the app's copy: a child process, which is run as the core orders."""

import logging
import os
import socket
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import msgspec

from ryu_bft.common import limits
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.link import SocketLink, frame, length_prefixed
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.hosting.entries import decode_entry, decode_output
from ryu_bft.hosting.failures.explain import TROUBLES
from ryu_bft.hosting.files import places
from ryu_bft.hosting.starting import launch
from ryu_bft.hosting.starting.suspects import SuspectFile
from ryu_bft.replica.hosted.code import hash_of_code, is_unchanged
from ryu_bft.replica.hosted.core import Hosting
from ryu_bft.replica.hosted.trial_child import TrialChild
from ryu_bft.replica.ready import CopyOrder, GiveEntry, StartCopy, StartTrial, StopCopy

log = logging.getLogger(__name__)

_LOG_CHECK_SECONDS = 0.5
# Users notice this long before `hang_seconds` have passed.
_STUCK_SECONDS = 5.0


class Child:
    def __init__(self, reactor: Reactor, bundle: Bundle, hosting: Hosting) -> None:
        self.log = bundle.state.resolve() / launch.LOG_FILE
        self._reactor = reactor
        self._seed, self._fingerprint = bundle.config.deployment, bundle.fingerprint
        self._hosting = hosting
        self._link: SocketLink | None = None
        self._pid = 0
        self._suspect_file: SuspectFile | None = None
        self._unsent: list[bytes] = []
        # How many entries the copy has yet to answer, and since when it has owed the next.
        self._owed, self._owed_since = 0, 0.0
        self._trial: TrialChild | None = None
        self._tend_log()

    def why_stuck(self) -> str | None:
        """The core takes such a copy to be running."""
        if self._link is None:
            return None
        with suppress(ChildProcessError):
            if os.waitid(os.P_PID, self._pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT):
                return "its process is frozen"
        is_stuck = self._owed and self._reactor.now - self._owed_since > _STUCK_SECONDS
        return "it does not finish an input" if is_stuck else None

    def obey(self, orders: Iterable[CopyOrder]) -> None:
        for order in orders:
            if isinstance(order, GiveEntry):
                self._unsent.append(order.entry)
                self._hosting.activity.on_input(decode_entry(order.entry))
            elif isinstance(order, StartCopy):
                self._start(order)
            elif isinstance(order, StopCopy):
                self._stop_copy()
            elif isinstance(order, StartTrial):
                self._try(order)
            else:
                self._stop_trial()
        self._send()

    def stop(self) -> None:
        self._stop_copy()
        self._stop_trial()

    def _stop_trial(self) -> None:
        trial, self._trial = self._trial, None
        if trial:
            trial.stop()

    def _stop_copy(self) -> None:
        link, self._link, self._unsent = self._link, None, []
        if link:
            link.close("stopping")

    def opened(self, link: SocketLink) -> None:
        link.framing = length_prefixed(limits.SEND_QUEUE_BYTES)
        self._send()

    def received(self, link: SocketLink, raw: bytes) -> None:
        try:
            output = decode_output(raw)
        except msgspec.DecodeError as error:
            raise MalformedError(str(error)) from None
        self._owed, self._owed_since = self._owed - 1, self._reactor.now
        self._hosting.activity.on_output(output)
        self._hosting.on_output(output)

    def closed(self, link: SocketLink, reason: str) -> None:
        assert self._suspect_file
        status, suspect = launch.reap(self._pid), self._suspect_file.close()
        if link is self._link:
            self._link = None
            log.warning("the app %s; see %s", launch.report_end(status, self.log), self.log)
            self._hosting.on_exit("hung" if launch.has_hung(status) else "crashed", suspect)

    def _send(self) -> None:
        """A link drops what it is given before it is open."""
        if self._link and self._link.is_open:
            for entry in self._unsent:
                self._link.send(frame(entry))
            if not self._owed:
                self._owed_since = self._reactor.now
            self._owed += len(self._unsent)
            self._unsent.clear()

    def _start(self, order: StartCopy) -> None:
        if not is_unchanged(self.log.parent, order.spec, order.code):
            self._hosting.on_exit("changed")
            return
        self._hosting.on_code(hash_of_code(order.spec))
        how = ", from a snapshot" * order.is_restored + ", replaying its inputs" * order.is_replay
        with suppress(OSError), self.log.open("a") as file:
            print(f"--- ryu-bft: run {order.code.run}{how} ---", file=file)
        ours, theirs = socket.socketpair()
        with theirs:
            os.set_blocking(theirs.fileno(), True)
            try:
                files = places.of_replica(self.log.parent, self._fingerprint)
                self._suspect_file = SuspectFile()
                self._pid = launch.spawn(
                    order.spec, self._seed, theirs.fileno(), self.log, files, self._suspect_file
                )
            except OSError as error:
                problem = f"cannot start the app, with its log in {self.log}: {error}"
                raise RyuBftError(problem) from None
        self._link, self._owed = SocketLink(self._reactor, ours, self), 0
        log.info("the app is process %d", self._pid)

    def _try(self, order: StartTrial) -> None:
        report = partial(self._hosting.on_trial, hash_of_code(order.spec))
        if order.same_as and not is_unchanged(self.log.parent, order.spec, order.same_as):
            report(TROUBLES["changed"])
            return
        try:
            self._trial = TrialChild(self._reactor, self._seed, order, report)
        except OSError as error:
            report(f"it cannot be started: {error}")

    def _tend_log(self) -> None:
        """A child appends to it, so it is emptied in place. Its end stays in a second file."""
        with suppress(OSError):
            with self.log.open("rb") as tail:
                size = tail.seek(0, os.SEEK_END)
                tail.seek(max(0, size - limits.APP_LOG_TAIL_BYTES))
                self._hosting.activity.log_tail = tail.read(limits.APP_LOG_TAIL_BYTES)
            if size > limits.APP_LOG_BYTES:
                with self.log.open("r+b") as file:
                    file.seek(-limits.APP_LOG_BYTES // 4, os.SEEK_END)
                    self.log.with_suffix(".log.1").write_bytes(file.read())
                    file.truncate(0)
        self._reactor.later(_LOG_CHECK_SECONDS, self._tend_log)
