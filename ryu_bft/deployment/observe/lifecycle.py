"""Starting and stopping a long-running process."""

import gc
import signal


def settle_heap() -> None:
    """What exists after start-up lives for good; collecting it again only makes latency uneven."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)


class Shutdown:
    """Lets the loop stop between two turns, and never in the middle of one."""

    def __init__(self) -> None:
        self.is_requested = False
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._request)

    def _request(self, *_: object) -> None:
        self.is_requested = True
