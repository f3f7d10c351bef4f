"""The two numbers that a guard must never take backwards, kept on disk."""

import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from ryu_bft.common.disk import sync_directory
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.state_files import VERSION_FILE, pack_watermarks, read_watermarks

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
            sync_directory(directory)
            sync_directory(directory.parent)
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None

    def close(self) -> None:
        os.close(self._file)

    def keep(self, version: int, counter: int) -> None:
        """Call before acting on either. A lost counter is learned again from the replicas."""
        if (version, counter) == (self.version, self.counter):
            return
        try:
            os.pwrite(self._file, pack_watermarks(version, counter, self._authority), 0)
            if version != self.version:
                os.fdatasync(self._file)
        except OSError as error:
            raise RyuBftError(
                f"cannot write {self._path}: {error.strerror}. The switch goes on forwarding; "
                "free some space or mend the disk, and start the guard again"
            ) from None
        self.version, self.counter = version, counter


class Syncer:
    """On a slow disk, the guards of one process wait for it together, and not one by one."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_SYNCS_AT_ONCE)
        self._seconds = deque([0.0], maxlen=9)

    def run(self, syncs: Sequence[Callable[[], None]]) -> None:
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
