"""Starting and stopping a long-running process."""

import ctypes
import gc
import resource
import signal

from ryu_bft.common.limits import MIB

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_OPEN_FILES = 65_536


def allow_many_open_files() -> None:
    """A guard takes one for each replica, so the usual 1,024 would do for few switches."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _OPEN_FILES)), hard))


def settle_heap() -> None:
    """What exists after start-up lives for good; collecting it again only makes latency uneven."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)
    _keep_large_buffers_off_the_heap()


def _keep_large_buffers_off_the_heap() -> None:
    """Left to itself, glibc learns to put a checkpoint's copies there, and keeps the holes."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, MIB)
        # Setting one stops glibc from raising the other, and each read would then move the break.
        mallopt(_M_TRIM_THRESHOLD, 4 * MIB)


class Shutdown:
    """Lets the loop stop between two turns, and never in the middle of one."""

    def __init__(self, *more_signals: int) -> None:
        self.is_requested = False
        self.last_signal = 0
        for number in (signal.SIGTERM, signal.SIGINT, *more_signals):
            signal.signal(number, self._request)

    def _request(self, number: int, _: object) -> None:
        self.is_requested, self.last_signal = True, number
