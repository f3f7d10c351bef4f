"""How quickly each solver gives a feasible assignment, and how near the optimum it is."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

from ryu_bft.reassigner.problem import Problem, Replica, Requester
from ryu_bft.reassigner.solve import solve
from ryu_bft.reassigner.solvers import SOLVER_NAMES, UnavailableError

# Requesters, replicas, and the seconds allowed.
SIZES = ((34, 13, 1.0), (340, 13, 10.0))


@dataclass(frozen=True)
class Row:
    size: str
    solver: str
    limit_s: float
    took_s: float | None
    objective: int | None
    gap: float | None


def random_problem(requesters: int, replicas: int, random: Random) -> Problem:
    """Groups of 3 fill 70% of the capacity, and each requester reaches 4 in 5 replicas."""
    loads = [random.randint(10, 100) for _ in range(requesters)]
    shares = [random.uniform(1, 3) for _ in range(replicas)]
    capacities = [round(3 * sum(loads) / 0.7 * share / sum(shares)) for share in shares]
    names = [f"c{number + 1}" for number in range(replicas)]
    return Problem(
        group_size=3,
        max_delay_ms=20,
        replicas={name: Replica(each) for name, each in zip(names, capacities, strict=True)},
        requesters={
            f"s{number + 1}": Requester(load, {name: random.uniform(0, 25) for name in names})
            for number, load in enumerate(loads)
        },
    )


def run() -> Iterator[Row]:
    for requesters, replicas, limit in SIZES:
        problem, size = (
            random_problem(requesters, replicas, Random(1)),
            f"{requesters} x {replicas}",
        )
        for solver in SOLVER_NAMES:
            started = time.monotonic()
            try:
                solution = solve(problem, solver=solver, time_limit=limit)
            except UnavailableError:
                yield Row(size, solver, limit, None, None, None)
                continue
            took = round(time.monotonic() - started, 2)
            assert problem.allows(solution.groups)
            yield Row(size, solver, limit, took, solution.objective, solution.gap)
