"""The bound is never above the optimum, and is nearer to it than the knapsacks alone."""

import math
import os
import time
from collections import Counter
from random import Random

import highspy
import pytest

from ryu_bft.lab.bench.assignment import random_problem
from ryu_bft.reassigner import greedy, solvers
from ryu_bft.reassigner.bounds import least_objective
from ryu_bft.reassigner.model import best_assignment
from ryu_bft.reassigner.problem import Problem, ReplicaSpec, RequesterSpec, objective
from ryu_bft.reassigner.ranking import best_ranking
from ryu_bft.reassigner.relaxation import Relaxation
from ryu_bft.reassigner.seats import count_seats

# The knapsacks alone leave 3% open on this one. A solver finds an assignment of 3,640.
HARD = random_problem(34, 13, Random(5))


def least(problem):
    return best_ranking(problem, time.monotonic() + 60).least


def least_by_knapsacks(problem):
    squares = count_seats(problem, math.inf).others_squares[0]
    return 2 * (problem.group_size * len(problem.requesters) ** 2 - squares)


def optimum(problem):
    """By the whole model alone, which knows nothing of rankings."""
    model = best_assignment(problem, {}, next(greedy.candidates(problem, {}, math.inf)), math.inf)
    result, _ = solvers.run(model, "gurobi", time.monotonic() + 60)
    return result.values and model.groups(result.values)


def test_no_assignment_is_cut_off():
    raised = 0
    for seed in range(60):
        problem = random_problem(9, 7, Random(seed))
        if groups := optimum(problem):
            bounds = least_by_knapsacks(problem), least(problem), objective(groups)
            assert list(bounds) == sorted(bounds), seed
            raised += bounds[0] < bounds[1]
    assert raised >= 10


def test_the_bound_comes_within_two_percent_where_counting_does_not():
    assert least_objective(HARD) <= least_by_knapsacks(HARD) < 0.98 * 3640 < least(HARD) <= 3640


def test_a_limit_learned_from_one_refusal_refuses_others_and_spares_what_fits():
    loads = {"light": RequesterSpec(1), "middling": RequesterSpec(5), "heavy": RequesterSpec(9)}
    problem = Problem(1, {"c1": ReplicaSpec(6), "c2": ReplicaSpec(9), "c3": ReplicaSpec(1)}, loads)
    relaxation = Relaxation(problem)
    assert relaxation.may_allow({1: 3}, others_at_most=3)
    assert not relaxation.allows({1: 3})
    assert not relaxation.may_allow({1: 3}, others_at_most=3)
    assert relaxation.allows({0: 2, 1: 1})
    assert relaxation.allows({0: 1, 1: 1, 2: 1})


@pytest.mark.parametrize("scale", [1e-7, 0.1, 1e9])
def test_a_replica_that_is_filled_to_the_brim_is_not_ruled_out(scale):
    groups = next(filter(HARD.allows, greedy.candidates(HARD, {}, math.inf)))
    requesters = {
        name: RequesterSpec(each.load * scale, each.delay_ms)
        for name, each in HARD.requesters.items()
    }
    replicas = {
        replica: ReplicaSpec(
            sum(requesters[name].load for name in groups if replica in groups[name])
        )
        for replica in HARD.replicas
    }
    problem = Problem(3, replicas, requesters, HARD.max_delay_ms)
    serving = Counter(replica for group in groups.values() for replica in group)
    assert Relaxation(problem).allows(dict(enumerate(serving[name] for name in replicas)))
    assert least(problem) <= objective(groups)


def test_the_first_bound_outlives_a_crash_of_the_search(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: os._exit(1))
    assert least(HARD) == least_by_knapsacks(HARD)
