"""How many seats in groups each set of replicas can fill, and what that says of the objective.

The objective falls as the sum of the squares of the replicas' counts rises. Ranked from busiest to
idlest, they reach the highest sum if each in turn serves all it can, which a knapsack limits.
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


class Seats(NamedTuple):
    most: list[int]
    # If a set ranks first and fills its most: the highest sum of squares that the others add,
    others_squares: list[int]
    # and the busiest of them then.
    successor: list[int]

    def crowded_counts(self) -> dict[int, int]:
        """The counts that give the highest sum, by the replicas' numbers."""
        counts, ranked = {}, 0
        while ranked < len(self.most) - 1:
            number = self.successor[ranked]
            counts[number] = self.most[ranked | 1 << number] - self.most[ranked]
            ranked |= 1 << number
        return counts


def count_seats(problem: Problem, deadline: float) -> Seats:
    most = _most_served(problem, deadline)
    squares, successor = np.full_like(most, -1), np.zeros_like(most)
    squares[-1] = 0
    for sets, number in before(deadline, list(_smallest_first(len(problem.replicas)))[::-1]):
        ahead = sets ^ 1 << number
        total = squares[sets] + (most[sets] - most[ahead]) ** 2
        is_better = total > squares[ahead]
        squares[ahead[is_better]], successor[ahead[is_better]] = total[is_better], number
    return Seats(most.tolist(), squares.tolist(), successor.tolist())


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
