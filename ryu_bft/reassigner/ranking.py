"""A tight bound for few replicas, from trying every way to rank them by how many they serve.

The objective falls as the sum of the squares of those counts rises. Under any ranking that sum is
highest if each replica in turn serves all it can, and a knapsack limits what any set can serve.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ryu_bft.reassigner.deadline import before
from ryu_bft.reassigner.problem import TOLERANCE, Problem

# A table has an entry for each set of replicas, at the number that has their bits.
MOST_REPLICAS = 16
Table = NDArray[np.int64]


class Ranking(NamedTuple):
    # No assignment has a lower objective.
    least: int
    # How many each replica would serve in one that reached it.
    counts: dict[str, int]


def best_ranking(problem: Problem, deadline: float) -> Ranking:
    names, requesters = list(problem.replicas), len(problem.requesters)
    most = _most_served(problem, deadline)
    # For each set: the highest sum of squares if it ranks first, and who then ranks last in it.
    squares, last = np.full_like(most, -1), np.zeros_like(most)
    squares[0] = 0
    for sets, number in before(deadline, _smallest_first(len(names))):
        rest = sets ^ 1 << number
        total = squares[rest] + (most[sets] - most[rest]) ** 2
        is_better = total > squares[sets]
        squares[sets[is_better]], last[sets[is_better]] = total[is_better], number
    counts, ranked = {}, len(most) - 1
    while ranked:
        others = ranked ^ 1 << int(last[ranked])
        counts[names[last[ranked]]], ranked = int(most[ranked] - most[others]), others
    least = 2 * (problem.group_size * requesters**2 - int(squares[-1]))
    return Ranking(max(0, least), counts)


def _most_served(problem: Problem, deadline: float) -> Table:
    """The seats in groups that each set can fill: the lightest first, as far as they reach it."""
    bits = {name: 1 << number for number, name in enumerate(problem.replicas)}
    sets, sizes = np.arange(1 << len(bits)), _sizes(len(bits))
    most, room = np.zeros_like(sets), np.zeros(len(sets))
    for name, bit in bits.items():
        room[sets & bit > 0] += problem.room(name) * (1 + 1e-9) + 2 * TOLERANCE
    lightest_first = sorted(problem.requesters.items(), key=lambda item: item[1].load)
    for name, requester in before(deadline, lightest_first):
        reach = sum(bits[replica] for replica in problem.in_reach(name))
        seats = np.minimum(sizes[sets & reach], problem.group_size)
        if requester.load > TOLERANCE:
            seats = np.clip(np.floor(room / requester.load), 0, seats).astype(np.int64)
            room -= seats * requester.load
        most += seats
    # One replica cannot use the room that others have left over.
    for some, number in _smallest_first(len(bits)):
        most[some] = np.minimum(most[some], most[some ^ 1 << number] + most[1 << number])
    return most


def _sizes(replicas: int) -> Table:
    return np.array([each.bit_count() for each in range(1 << replicas)])


def _smallest_first(replicas: int) -> Iterator[tuple[Table, int]]:
    """For each size and each replica, the sets of that size that hold it."""
    sizes = _sizes(replicas)
    for size in range(1, replicas + 1):
        sets = np.flatnonzero(sizes == size)
        for number in range(replicas):
            yield sets[sets >> number & 1 == 1], number
