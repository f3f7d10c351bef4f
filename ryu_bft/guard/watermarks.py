"""The two numbers that a guard must never take backwards, kept on disk."""

import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from statistics import median

from ryu_bft.common.disk import sync_directory
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import READABLE, Reactor
from ryu_bft.deployment.state_files import VERSION_FILE, pack_watermarks, read_watermarks

Action = Callable[[], None]

_SYNCS_AT_ONCE = 16
# Handing a sync to another thread costs about half of this.
_SLOW_SYNC_SECONDS = 0.0006


class Watermarks:
    """The version that the switch has reached, and the counter of the guard's last request."""

    def __init__(self, guard: Bundle) -> None:
        directory, self._authority = guard.state, guard.authority_key
        self._path = directory / VERSION_FILE
        self.version, self.counter = read_watermarks(directory, self._authority)
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
            # The last process may have died before its sync.
            os.fdatasync(self._file)
            sync_directory(directory)
            sync_directory(directory.parent)
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None

    def close(self) -> None:
        os.close(self._file)

    def write(self, version: int, counter: int) -> None:
        """Call before acting on either. A lost counter is learned again from the replicas."""
        if (version, counter) != (self.version, self.counter):
            try:
                os.pwrite(self._file, pack_watermarks(version, counter, self._authority), 0)
            except OSError as error:
                raise self._failure(error) from None
            self.version, self.counter = version, counter

    def sync(self) -> None:
        """It may run on another thread, while `write` is called."""
        try:
            os.fdatasync(self._file)
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> RyuBftError:
        return RyuBftError(
            f"cannot write {self._path}: {error.strerror}. The switch goes on forwarding; "
            "free some space or mend the disk, and start the guard again"
        )


class Syncer:
    """On a slow disk, the guards of one process wait for it together, and not one by one."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._threads = ThreadPoolExecutor(_SYNCS_AT_ONCE)
        self._seconds = deque([0.0], maxlen=9)
        # Each sync for the background, with what follows it: those to come, and those under way.
        self._next: dict[Action, Action] = {}
        self._running: tuple[Future[None], list[Action]] | None = None
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        reactor.watch(self._wakeup, self, READABLE)

    def run(self, syncs: Sequence[Action]) -> None:
        """Returns once all are done."""
        if not syncs:
            return
        here = 1 if median(self._seconds) > _SLOW_SYNC_SECONDS else len(syncs)
        elsewhere = [self._threads.submit(sync) for sync in syncs[here:]]
        for sync in syncs[:here]:
            started = time.monotonic()
            sync()
            self._seconds.append(time.monotonic() - started)
        for each in elsewhere:
            each.result()

    def start(self, sync: Action, then: Action) -> None:
        """In the background, once this turn's messages are out. The reactor calls `then`."""
        self._next[sync] = then
        self._reactor.flush_soon(self)

    def cancel(self, sync: Action) -> None:
        """Returns once it does not run."""
        self._next.pop(sync, None)
        if self._running:
            wait([self._running[0]])

    def flush(self) -> None:
        if self._next and not self._running:
            batch, self._next = self._next, {}
            done = self._threads.submit(self.run, list(batch))
            done.add_done_callback(lambda _: os.eventfd_write(self._wakeup, 1))
            self._running = done, list(batch.values())

    def on_events(self, events: int) -> None:
        os.eventfd_read(self._wakeup)
        assert self._running is not None
        (done, sequels), self._running = self._running, None
        done.result()
        for then in sequels:
            then()
        self._reactor.flush_soon(self)
