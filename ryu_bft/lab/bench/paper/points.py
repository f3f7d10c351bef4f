"""Measuring one start of a point's cluster."""

from collections.abc import Callable

from msgspec.structs import replace

from ryu_bft.common.messages.service import Assignment
from ryu_bft.lab.bench.paper.costs import FREE, Costs
from ryu_bft.lab.bench.paper.design import Design, Point, Source
from ryu_bft.lab.bench.paper.windows import Window, cut_into_windows
from ryu_bft.lab.bench.paper.workload import trial_of
from ryu_bft.lab.experiments.rows import Observations
from ryu_bft.lab.experiments.simulated import Simulation
from ryu_bft.lab.experiments.trial import Trial


def measure(
    source: Source,
    observe: Callable[[Trial], Observations],
    point: Point,
    run: range,
    assignment: Assignment,
    design: Design,
) -> list[Window]:
    trial = trial_of(source, point, run, assignment, design)
    windows = cut_into_windows(source, point, run, trial.edges, observe(trial))
    if not any(link.delay_ms for link in trial.topology.links):
        return [replace(window, link_ms=0.0) for window in windows]
    free = cut_into_windows(source, point, run, trial.edges, Simulation(trial, FREE).observe())
    return [replace(a, link_ms=b.response_ms) for a, b in zip(windows, free, strict=True)]


def simulate(
    point: Point, run: range, assignment: Assignment, design: Design, costs: Costs
) -> list[Window]:
    def observe(trial: Trial) -> Observations:
        return Simulation(trial, costs.on(point.setup.topology)).observe()

    return measure("simulated", observe, point, run, assignment, design)
