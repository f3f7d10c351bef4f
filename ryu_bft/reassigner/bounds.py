"""What counting alone says about the best assignment, with no solver."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate

from ryu_bft.reassigner.problem import TOLERANCE, Problem, spread


def most_that_fit(loads: Iterable[float], room: float) -> int:
    return bisect_right(list(accumulate(sorted(loads))), room + TOLERANCE)


def least_objective(problem: Problem) -> int:
    """No assignment does better than one that crowds requesters onto the roomiest replicas.

    `spread` is concave, so the objective is least when, for every j, the j busiest replicas
    serve as many as any j could: the lightest requesters, each at most once a replica.
    """
    loads = sorted(requester.load for requester in problem.requesters.values())
    rooms = sorted(map(problem.room, problem.replicas), reverse=True)
    least = served = 0
    for count, room in enumerate(accumulate(rooms), start=1):
        if count <= problem.group_size:
            totals = list(accumulate(load for load in loads for _ in range(count)))
        serving = bisect_right(totals, room + count * TOLERANCE) - served
        least += spread(serving, len(loads))
        served += serving
    return max(0, least)
