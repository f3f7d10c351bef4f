"""netem for kernels without it: one process that carries frames between tap devices.

Arguments: the probes' destination addresses, in hexadecimal with commas; and for each link `FD:FD:`
and the settings of a `_Direction`. It needs only the standard library.
"""

import contextlib
import heapq
import itertools
import os
import random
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
    jitter: float
    loss_percent: float
    most_frames: float
    rate_bps: float
    queued: int = 0
    busy_until: float = 0

    def arrival(self, size: int, is_probe: bool) -> float | None:
        """When a frame that is sent now arrives, if it does. A probe waits behind no other."""
        most = max(self.most_frames, MAX_QUEUED_FRAMES) if is_probe else self.most_frames
        if self.queued >= most or random.uniform(0, 100) < self.loss_percent:
            return None
        sent = time.monotonic()
        if not is_probe:
            sent = self.busy_until = max(sent, self.busy_until) + 8 * size / self.rate_bps
        self.queued += 1
        return sent + self.delay + random.uniform(-self.jitter, self.jitter)


def carry(directions: dict[int, _Direction], probes: set[bytes]) -> None:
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
            if due := direction.arrival(len(frame), frame[:6] in probes):
                heapq.heappush(in_flight, (due, next(arrival_order), direction, frame))
        while in_flight and in_flight[0][0] <= time.monotonic():
            _, _, direction, frame = heapq.heappop(in_flight)
            direction.queued -= 1
            with contextlib.suppress(OSError):  # the link is down
                os.write(direction.destination, frame)


def main() -> None:
    directions = {}
    for link in sys.argv[2:]:
        a, b, *settings = link.split(":")
        delay, jitter, loss, frames, rate = map(float, settings)
        directions[int(a)] = _Direction(int(b), delay, jitter, loss, frames, rate)
        directions[int(b)] = _Direction(int(a), delay, jitter, loss, frames, rate)
    # Waking late, or waiting for a core, would add to every delay.
    with contextlib.suppress(OSError), open("/proc/self/timerslack_ns", "w") as slack:
        slack.write("1")
    with contextlib.suppress(PermissionError):
        os.nice(-10)
    print("ready", flush=True)
    carry(directions, set(map(bytes.fromhex, sys.argv[1].split(","))))


if __name__ == "__main__":
    main()
