"""Solving within a time limit, and explaining when there is no solution."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass

from ryu_bft.common.errors import RyuBftError
from ryu_bft.reassigner import greedy, solvers
from ryu_bft.reassigner.bounds import least_objective
from ryu_bft.reassigner.deadline import OutOfTimeError, part_way
from ryu_bft.reassigner.model import best_assignment, least_violation, nearest_to
from ryu_bft.reassigner.problem import TOLERANCE, Groups, Infeasible, Problem, moves, objective
from ryu_bft.reassigner.ranking import Ranking, best_ranking
from ryu_bft.reassigner.seats import MOST_REPLICAS

# The rest of the time limit is for checking the answer.
_SEARCH_SHARE = 0.9
# Of the time that is left, for the two steps before the whole model is solved.
_RANKING_SHARE, _TANGENT_SHARE = 0.5, 0.9
_NO_RESULT = solvers.SolverResult(None, -math.inf, "greedy")
_TOO_LATE = "time ran out before a solver could start"


@dataclass(frozen=True)
class Solution:
    groups: dict[str, list[str]]
    objective: int
    optimal: bool
    solver: str
    # The optimum is at most this share below `objective`. None for a nearest assignment.
    gap: float | None
    moved: int
    why: str


def solve(
    problem: Problem,
    *,
    solver: str | None = None,
    time_limit: float = 10.0,
    current: Groups | None = None,
) -> Solution:
    """Raises `Infeasible`, or `RyuBftError` if time runs out before any assignment is found."""
    deadline = time.monotonic() + _SEARCH_SHARE * time_limit
    current = current or {}
    _rule_out_quickly(problem)

    def rank(groups: Groups) -> tuple[bool, int, int]:
        return not problem.allows(groups), objective(groups), moves(groups, current)

    floor = least_objective(problem)
    best = min(greedy.candidates(problem, current, deadline), key=rank)
    if len(problem.replicas) <= MOST_REPLICAS and rank(best)[:2] != (False, floor):
        with suppress(OutOfTimeError):
            ranking = best_ranking(problem, part_way(deadline, _RANKING_SHARE))
            floor = max(floor, ranking.least)
            best = min(best, _near(ranking, problem, best, solver, deadline), key=rank)
    try:
        model = best_assignment(problem, current, best, deadline)
        model.floor = floor
        result, why = solvers.run(model, solver, deadline)
    except OutOfTimeError:
        result, why = _NO_RESULT, _TOO_LATE
    if result.values:
        best = min(model.groups(result.values), best, key=rank)
    if not problem.allows(best):
        if result.bound == math.inf:
            raise Infeasible(_missing_capacity(problem, result.solver, deadline))
        raise RyuBftError(
            f"found neither an assignment nor a proof that none exists in {time_limit:g} s; "
            "allow more time"
        )
    # The objective is even, and moves add less than 1 to the solver's bound.
    value = objective(best)
    least = 2 * math.ceil((min(value, max(floor, result.bound)) - 1) / 2 + 1e-9)
    gap = max(0.0, 1 - least / value) if value else 0.0
    groups = _in_order(problem, best)
    return Solution(
        groups, value, gap == 0, result.solver, round(gap, 4), moves(best, current), why
    )


def _near(
    ranking: Ranking, problem: Problem, start: Groups, solver: str | None, deadline: float
) -> Groups:
    deadline = part_way(deadline, _TANGENT_SHARE)
    model = nearest_to(ranking.counts, problem, start, deadline)
    result, _ = solvers.run(model, solver, deadline)
    return model.groups(result.values) if result.values else start


def nearest(problem: Problem, current: Groups, time_limit: float) -> Solution:
    """Full groups, or everyone if there are too few, with the least overload and excess delay."""
    deadline = time.monotonic() + _SEARCH_SHARE * time_limit
    groups, result, why = _least_violation(problem, current, None, deadline, strict_delay=False)
    ordered = _in_order(problem, groups)
    return Solution(
        ordered, objective(groups), False, result.solver, None, moves(groups, current), why
    )


def _least_violation(
    problem: Problem, current: Groups, solver: str | None, deadline: float, strict_delay: bool
) -> tuple[Groups, solvers.SolverResult, str]:
    starts = greedy.candidates(problem, current, deadline)
    start = min(starts, key=lambda groups: (problem.violation(groups), moves(groups, current)))
    try:
        model = least_violation(problem, current, start, deadline, strict_delay)
        result, why = solvers.run(model, solver, deadline)
    except (OutOfTimeError, RyuBftError) as error:
        return start, _NO_RESULT, str(error) or _TOO_LATE
    return model.groups(result.values) if result.values else start, result, why


def _rule_out_quickly(problem: Problem) -> None:
    size = problem.group_size
    if len(problem.replicas) < size:
        raise Infeasible(
            f"groups of {size} need {size} replicas, and there are {len(problem.replicas)}"
        )
    for name, requester in problem.requesters.items():
        near = problem.in_reach(name)
        if len(near) < size:
            raise Infeasible(
                f"{name} needs {size} replicas, but has {len(near)} within "
                f"{problem.max_delay_ms:g} ms; raise max_delay_ms, or move a replica nearer"
            )
        rooms = sorted((problem.room(replica) for replica in near), reverse=True)[:size]
        if missing := sum(max(0.0, requester.load - room) for room in rooms):
            able = sum(room >= requester.load for room in rooms)
            raise Infeasible(
                f"{name} needs {size} replicas with room for its load of {requester.load:g}, but "
                f"has {able} in reach; at least {missing:g} more capacity is needed"
            )
    needed = size * sum(requester.load for requester in problem.requesters.values())
    available = sum(map(problem.room, problem.replicas))
    if needed > available + TOLERANCE:
        raise Infeasible(
            f"groups of {size} need a capacity of {needed:g} in all, and the replicas have "
            f"{available:g}; at least {needed - available:g} is missing"
        )


def _missing_capacity(problem: Problem, solver: str, deadline: float) -> str:
    groups, _, _ = _least_violation(problem, {}, solver, deadline, strict_delay=True)
    more = ", ".join(f"{amount:g} on {name}" for name, amount in problem.overloads(groups).items())
    return f"the loads do not pack into the replicas in reach; more capacity would do: {more}"


def _in_order(problem: Problem, groups: Groups) -> dict[str, list[str]]:
    return {
        requester: [replica for replica in problem.replicas if replica in groups[requester]]
        for requester in problem.requesters
    }
