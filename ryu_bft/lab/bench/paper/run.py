"""Measures whatever the directory lacks, and then writes the plots and the verdicts."""

import multiprocessing
import os
import signal
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path

import msgspec

from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.messages.service import Assignment
from ryu_bft.lab.bench.paper.costs import Costs, measure_costs
from ryu_bft.lab.bench.paper.design import EXPERIMENTS, SOURCES, Design, Point, Source
from ryu_bft.lab.bench.paper.groups import kept_assignment
from ryu_bft.lab.bench.paper.plots import draw_all
from ryu_bft.lab.bench.paper.points import measure, simulate
from ryu_bft.lab.bench.paper.report import VERDICTS_FILE, Report, as_markdown
from ryu_bft.lab.bench.paper.results import (
    SUMMARY_FILE,
    WINDOWS_FILE,
    load_results,
    read_saved,
)
from ryu_bft.lab.bench.paper.verdicts import judge
from ryu_bft.lab.bench.paper.windows import Window
from ryu_bft.lab.experiments.environment import hardware
from ryu_bft.lab.experiments.files import write_whole
from ryu_bft.lab.experiments.real import Emulator

COSTS_FILE = "costs.json"
# A point, and the numbers of the windows that one start of its cluster gives.
Task = tuple[Point, range]


class Evaluation:
    def __init__(self, directory: Path, design: Design, progress: Callable[[str], None]) -> None:
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make {directory}: {error.strerror}; change --out") from None
        self._directory = directory
        self._design = design
        self._progress = progress
        self._settings = f"The {design}, on {hardware()}"
        self._results = load_results(directory, self._settings)
        self._failures: list[str] = []
        self._started = time.monotonic()
        self._done = self._due = 0

    def measure(self, experiments: Sequence[int], sources: Sequence[Source]) -> None:
        """Real points need the sandbox. Each run covers all, so a slow hour favours no point."""
        design = self._design
        due: dict[Source, list[Task]] = {source: [] for source in SOURCES}
        for source in sources:
            tasks = product(design.runs(), design.wanted(experiments, source))
            due[source] = [(p, run) for run, p in tasks if not self._results.has(source, p, run)]
        self._due = sum(map(len, due.values()))
        kept = len(self._results.points())
        self._progress(f"{self._due} runs to make; {self._directory} has some of {kept} points")
        if due["simulated"]:
            self._simulate(due["simulated"])
        with closing(Emulator()) as emulator:
            for point, run in due["real"]:
                self._emulate(emulator, point, run)

    def report(self) -> Report:
        """On all that the directory holds, from this run or an earlier one."""
        design, results, directory = self._design, self._results, self._directory
        verdicts = [
            judge(number, source, design, results)
            for number in EXPERIMENTS
            for source in SOURCES
            if any(results.windows(source, point) for point in design.points(number))
        ]
        requests: Counter[str] = Counter()
        problems = list(self._failures)
        for source, point in results.points():
            requests[source] += sum(window.requests for window in results.windows(source, point))
            if unserved := results.unserved(source, point):
                problems.append(f"{_name(source, point)}: {unserved} requests were not served")
        results.save(directory, self._settings)
        files = [directory / name for name in (VERDICTS_FILE, SUMMARY_FILE, WINDOWS_FILE)]
        files += draw_all(directory, design, results)
        costs = read_saved(self._directory / COSTS_FILE, Costs)
        report = Report(self._settings, verdicts, requests, problems, costs, [*map(str, files)])
        write_whole(directory / VERDICTS_FILE, as_markdown(report, design, results))
        return report

    def _simulate(self, tasks: Sequence[Task]) -> None:
        work = partial(_simulate, self._design, self._costs())
        workers = min(len(tasks), len(os.sched_getaffinity(0)))
        # The longest go first, so that no processor idles at the end.
        tasks = sorted(tasks, key=lambda task: -task[0].setup.replicas)
        jobs = [(p, run, kept_assignment(p.setup, self._directory)) for p, run in tasks]
        # This process alone acts on Ctrl-C.
        deaf = signal.SIGINT, signal.SIG_IGN
        with multiprocessing.get_context("spawn").Pool(workers, signal.signal, deaf) as pool:
            for windows in pool.imap_unordered(work, jobs):
                self._keep(windows)

    def _emulate(self, emulator: Emulator, point: Point, run: range) -> None:
        """A cluster that fails costs only its own point, which is tried again on resuming."""
        assignment = kept_assignment(point.setup, self._directory)
        try:
            self._keep(measure("real", emulator.observe, point, run, assignment, self._design))
        except RyuBftError as error:
            self._failures.append(f"real {point.setup} failed: {error}")
            self._progress(self._failures[-1])

    def _keep(self, windows: list[Window]) -> None:
        results, key = self._results, (windows[0].source, windows[0].point)
        results.add(windows)
        results.save(self._directory, self._settings)
        self._done += 1
        minutes, seconds = divmod(round(time.monotonic() - self._started), 60)
        response, cpu = results.estimate(*key, "response_ms"), results.estimate(*key, "cpu")
        assert cpu is not None
        self._progress(
            f"[{self._done}/{self._due} {minutes}:{seconds:02}] {_name(*key)}: "
            f"{f'{response} ms' if response else 'no accepting run'}, CPU {cpu.mean:.0%}"
        )

    def _costs(self) -> Costs:
        """A resumed run keeps the costs that its first simulated points were charged."""
        has_begun = any(source == "simulated" for source, _ in self._results.points())
        if has_begun and (costs := read_saved(self._directory / COSTS_FILE, Costs)):
            return costs
        if has_begun:
            raise InputError(f"{self._directory / COSTS_FILE} is missing; use another --out")
        self._progress("measuring this machine's costs for the simulator")
        points = self._design.wanted(EXPERIMENTS, "simulated")
        costs = measure_costs(sorted({point.setup.topology for point in points}))
        text = msgspec.json.format(msgspec.json.encode(costs)).decode()
        write_whole(self._directory / COSTS_FILE, f"{text}\n")
        return costs


def _simulate(design: Design, costs: Costs, job: tuple[Point, range, Assignment]) -> list[Window]:
    return simulate(*job, design, costs)


def _name(source: Source, point: Point) -> str:
    return f"{source} {point.setup}, {point.rate:g} requests/s"
