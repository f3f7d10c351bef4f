"""How quickly each solver gives a feasible assignment, and how near the optimum it is."""

import time
from collections.abc import Iterator
from contextlib import suppress
from random import Random
from statistics import median

from ryu_bft.reassigner.problem import Problem, ReplicaSpec, RequesterSpec
from ryu_bft.reassigner.solve import Solution, solve
from ryu_bft.reassigner.solvers import SOLVER_NAMES, UnavailableError

# Requesters, replicas, the seconds allowed, and how many problems.
SIZES = ((34, 13, 1.0, 11), (340, 13, 10.0, 1))


def random_problem(requesters: int, replicas: int, random: Random) -> Problem:
    """Groups of 3 fill 70% of the capacity, and each requester reaches 4 in 5 replicas."""
    loads = [random.randint(10, 100) for _ in range(requesters)]
    shares = [random.uniform(1, 3) for _ in range(replicas)]
    capacities = [round(3 * sum(loads) / 0.7 * share / sum(shares)) for share in shares]
    names = [f"c{number + 1}" for number in range(replicas)]
    return Problem(
        group_size=3,
        max_delay_ms=20,
        replicas={name: ReplicaSpec(each) for name, each in zip(names, capacities, strict=True)},
        requesters={
            f"s{number + 1}": RequesterSpec(load, {name: random.uniform(0, 25) for name in names})
            for number, load in enumerate(loads)
        },
    )


def run() -> Iterator[dict[str, object]]:
    for requesters, replicas, limit, count in SIZES:
        problems = [random_problem(requesters, replicas, Random(n + 1)) for n in range(count)]
        for solver in SOLVER_NAMES:
            runs = []
            with suppress(UnavailableError):
                # The first call loads the solver's library.
                solve(problems[0], solver=solver, time_limit=1)
                runs = [_timed(problem, solver, limit) for problem in problems]
            gaps = [solution.gap or 0.0 for _, solution in runs]
            yield {
                "size": f"{requesters} x {replicas}",
                "solver": solver,
                "limit_s": limit,
                "took_s": max((seconds for seconds, _ in runs), default=None),
                # These two are of the first problem.
                "objective": runs[0][1].objective if runs else None,
                "gap": runs[0][1].gap if runs else None,
                "problems": len(runs),
                "median_gap": median(gaps) if runs else None,
                "worst_gap": max(gaps, default=None),
            }


def _timed(problem: Problem, solver: str, limit: float) -> tuple[float, Solution]:
    started = time.monotonic()
    solution = solve(problem, solver=solver, time_limit=limit)
    took = round(time.monotonic() - started, 2)
    assert problem.allows(solution.groups)
    return took, solution
