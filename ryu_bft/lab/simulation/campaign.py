"""Many seeds, on all cores."""

import gc
import os
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from ryu_bft.lab.simulation.options import Options
from ryu_bft.lab.simulation.scenario import Finding, run_seed

_SEEDS_PER_ROUND = 2000
# Objects between two collections. A seed makes little garbage until it ends.
_GARBAGE = 100_000

# A campaign without violations means little unless it got to these.
REACH = {
    "decided_fast": "fast path",
    "decided_by_confirm": "CONFIRM",
    "decided_by_word": "decision learned from peers",
    "rejected": "rejecting run",
    "epoch_closed": "closing",
    "carried": "run carried by closing",
    "batched": "request batched by closing",
    "applied_by_word": "outcome applied on a witness's word",
    "stepped_in": "a member that stood by stepping in",
    "took_over": "execution in place of a group",
    "executed_in_vain": "early execution spoilt",
    "parts_fetched": "run fetched by digest",
    "view_changed": "view change",
    "checkpointed": "checkpoint",
    "state_fetched": "state fetched",
    "rejoined": "rejoin after a lost disk",
    "convicted": "conviction",
    "reassigned": "reassignment",
    "repaired": "repair after a wrong outcome",
    "upgraded": "change of level",
    "amended": "change of replicas, f, a or protocol",
    "replanned": "change of topology",
    "drained": "drain",
    "handed_over": "reservation watched while it moved",
    "muted": "member muted",
    "hosted": "hosted app",
    "copy_rebuilt": "copy of the app rebuilt",
    "copies_differ": "copies that differ",
    "input_skipped": "input skipped",
    "app_restored": "app restored from a snapshot",
    "app_restarted": "app started afresh",
    "clock_stepped": "step of a wall clock",
    "gateway": "gateway",
    "conspired": "liars in several roles",
}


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

    def document(self) -> dict[str, object]:
        return vars(self) | {
            "replicas": dict(sorted(self.replicas.items())),
            "reached": {event: self.reached[event] for event in REACH},
        }


def run_seeds(options: Options, seeds: range, jobs: int | None = None) -> Iterator[Finding]:
    jobs = min(jobs or os.cpu_count() or 1, len(seeds[:_SEEDS_PER_ROUND]))
    run = partial(run_seed, options)
    if jobs <= 1:
        yield from map(run, seeds)
        return
    pool = ProcessPoolExecutor(jobs, initializer=gc.set_threshold, initargs=(_GARBAGE,))
    try:
        for start in range(0, len(seeds), _SEEDS_PER_ROUND):
            yield from pool.map(run, seeds[start : start + _SEEDS_PER_ROUND], chunksize=4)
    finally:
        pool.shutdown(cancel_futures=True)
