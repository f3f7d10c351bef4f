"""Measuring processes, and summing up samples."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ryu_bft.lab.experiments.environment import hardware as hardware


def percentile(samples: Sequence[float], share: float) -> float:
    ordered = sorted(samples)
    return ordered[min(len(ordered) - 1, int(share * len(ordered)))]


def cpu_seconds(pids: Iterable[int]) -> float:
    """From the scheduler, which counts nanoseconds where /proc/PID/stat counts 10 ms ticks."""
    tasks = (task for pid in pids for task in Path(f"/proc/{pid}/task").iterdir())
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return round(pages * os.sysconf("SC_PAGE_SIZE") / 1e6, 1)


def disk_mb(directory: Path) -> float:
    return round(sum(path.stat().st_size for path in directory.iterdir()) / 1e6, 1)
