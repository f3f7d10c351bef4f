"""Link delay for kernels without netem: one process that carries frames between tap devices.

Arguments: one `FD:FD:MILLISECONDS` per link. It needs only the standard library.
"""

import contextlib
import heapq
import itertools
import os
import select
import sys
import time
from dataclasses import dataclass

MAX_QUEUED_FRAMES = 10_000  # in each direction of each link; more are dropped
MAX_FRAME_BYTES = 65_536


@dataclass
class _Direction:
    destination: int
    delay: float
    queued: int = 0


def carry(directions: dict[int, _Direction]) -> None:
    poller = select.epoll()
    for source in directions:
        os.set_blocking(source, False)
        poller.register(source, select.EPOLLIN)
    in_flight: list[tuple[float, int, _Direction, bytes]] = []
    arrival_order = itertools.count()
    while True:
        # epoll rounds its timeout up to a millisecond; select keeps microseconds.
        timeout = max(0, in_flight[0][0] - time.monotonic()) if in_flight else None
        select.select([poller], [], [], timeout)
        for source, _ in poller.poll(0):
            direction = directions[source]
            try:
                frame = os.read(source, MAX_FRAME_BYTES)
            except BlockingIOError:
                continue
            except OSError:  # the device was deleted
                poller.unregister(source)
                continue
            if direction.queued < MAX_QUEUED_FRAMES:
                direction.queued += 1
                due = time.monotonic() + direction.delay
                heapq.heappush(in_flight, (due, next(arrival_order), direction, frame))
        while in_flight and in_flight[0][0] <= time.monotonic():
            _, _, direction, frame = heapq.heappop(in_flight)
            direction.queued -= 1
            with contextlib.suppress(OSError):  # the link is down
                os.write(direction.destination, frame)


def main() -> None:
    directions = {}
    for link in sys.argv[1:]:
        a, b, milliseconds = link.split(":")
        directions[int(a)] = _Direction(int(b), float(milliseconds) / 1000)
        directions[int(b)] = _Direction(int(a), float(milliseconds) / 1000)
    # Waking late, or waiting for a core, would add to every delay.
    with contextlib.suppress(OSError), open("/proc/self/timerslack_ns", "w") as slack:
        slack.write("1")
    with contextlib.suppress(PermissionError):
        os.nice(-10)
    print("ready", flush=True)
    carry(directions)


if __name__ == "__main__":
    main()
