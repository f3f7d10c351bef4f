"""Measuring processes, and summing up samples."""

import os
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

Row = dict[str, object]


@dataclass
class Timings:
    """Of requests or of packets. The methods count seconds from `started`."""

    # When each was sent, and when it was answered or arrived.
    spans: list[tuple[float, float]] = field(default_factory=list)
    sent: int = 0
    refused: int = 0
    started: float = field(default_factory=time.monotonic)

    @property
    def lost(self) -> int:
        return self.sent - len(self.spans)

    def rate(self, start: float, end: float) -> float:
        return sum(start <= ended - self.started < end for _, ended in self.spans) / (end - start)

    def latencies(self, start: float = 0.0) -> list[float]:
        return [ended - sent for sent, ended in self.spans if ended - self.started >= start]


def median_ms(seconds: Sequence[float], digits: int = 2) -> float:
    return round(1000 * median(seconds), digits)


def p99_ms(seconds: Sequence[float]) -> float:
    return round(1000 * sorted(seconds)[int(0.99 * len(seconds))], 2)


def cpu_seconds(pids: Iterable[int]) -> float:
    """From the scheduler, which counts nanoseconds where /proc/PID/stat counts 10 ms ticks."""
    tasks = (task for pid in pids for task in Path(f"/proc/{pid}/task").iterdir())
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return round(pages * os.sysconf("SC_PAGE_SIZE") / 1e6, 1)


def disk_mb(directory: Path) -> float:
    return round(sum(path.stat().st_size for path in directory.iterdir()) / 1e6, 1)
