"""Many seeds, on all cores."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from ryu_bft.simulation.scenario import Finding, Options, run_seed

_SEEDS_PER_ROUND = 2000


@dataclass
class Failure:
    seed: int
    check: str
    detail: str
    replay: str


@dataclass
class Summary:
    protocol: str
    seeds: int = 0
    requests: int = 0
    completed: int = 0
    violations: list[Failure] = field(default_factory=list)
    # Numbers of seeds: by cluster size, and by what happened in them.
    replicas: Counter[int] = field(default_factory=Counter)
    reached: Counter[str] = field(default_factory=Counter)

    def add(self, finding: Finding, replay: Callable[[int], str]) -> None:
        self.seeds += 1
        self.requests += finding.requests
        self.completed += finding.completed
        self.replicas[finding.replicas] += 1
        self.reached += finding.reached
        if finding.violation:
            self.violations.append(Failure(finding.seed, *finding.violation, replay(finding.seed)))


def run_seeds(options: Options, seeds: range, jobs: int | None = None) -> Iterator[Finding]:
    jobs = min(jobs or os.cpu_count() or 1, len(seeds))
    run = partial(run_seed, options)
    if jobs <= 1:
        yield from map(run, seeds)
        return
    pool = ProcessPoolExecutor(jobs)
    try:
        for start in range(0, len(seeds), _SEEDS_PER_ROUND):
            yield from pool.map(run, seeds[start : start + _SEEDS_PER_ROUND], chunksize=4)
    finally:
        pool.shutdown(cancel_futures=True)
