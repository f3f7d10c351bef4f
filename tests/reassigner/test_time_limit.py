"""What comes back when time runs out or a solver fails. The benchmark does the timing."""

import os
import time
from random import Random

import highspy
import pytest

from ryu_bft.common.errors import RyuBftError
from ryu_bft.lab.bench.assignment import random_problem
from ryu_bft.reassigner import solvers
from ryu_bft.reassigner.model import best_assignment
from ryu_bft.reassigner.problem import Problem, ReplicaSpec, RequesterSpec, objective
from ryu_bft.reassigner.solve import nearest, solve

PROBLEM = random_problem(34, 13, Random(1))
# Any three of the four fit on one replica.
SMALL = Problem(
    1, {"c1": ReplicaSpec(3), "c2": ReplicaSpec(3)}, {name: RequesterSpec(1) for name in "wxyz"}
)


@pytest.mark.timeout(60)
def test_a_solver_that_ignores_the_clock_is_stopped(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: time.sleep(600))
    assert PROBLEM.allows(solve(PROBLEM, solver="highs", time_limit=0.5).groups)


@pytest.mark.timeout(60)
def test_what_it_found_before_it_was_stopped_is_kept(monkeypatch):
    run = highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: (run(highs), time.sleep(600)))
    even = {"w": ["c1"], "x": ["c1"], "y": ["c2"], "z": ["c2"]}
    model = best_assignment(SMALL, {}, even, deadline=time.monotonic() + 60)
    result, _ = solvers.run(model, "highs", time.monotonic() + 3)
    assert (objective(even), objective(model.groups(result.values))) == (16, 12)


def test_with_no_time_the_greedy_answer_comes_with_a_gap():
    solution = solve(PROBLEM, time_limit=0)
    assert (solution.solver, solution.optimal) == ("greedy", False)
    assert PROBLEM.allows(solution.groups)
    assert 0 < solution.gap < 0.5


def test_with_no_time_the_nearest_assignment_still_has_full_groups():
    assert {len(group) for group in nearest(PROBLEM, {}, 0).groups.values()} == {3}


def test_a_crashed_solver_is_an_error_except_for_the_nearest_assignment(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: os._exit(1))
    monkeypatch.setattr(solvers, "_gurobi", solvers._highs)
    with pytest.raises(RyuBftError, match="HiGHS failed"):
        solve(SMALL, time_limit=60)
    assert SMALL.allows(nearest(SMALL, {}, 60).groups)
