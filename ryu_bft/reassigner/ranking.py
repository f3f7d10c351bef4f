"""A tight bound for few replicas, by branch and bound over how many requesters each serves.

A branch fixes the counts of the busiest replicas. `Seats` bounds what the others can add, and a
branch is cut if its counts cannot be met even by serving requesters in part.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ryu_bft.reassigner.deadline import last_report, part_way
from ryu_bft.reassigner.problem import Problem
from ryu_bft.reassigner.relaxation import Relaxation
from ryu_bft.reassigner.seats import Seats, count_seats

# A step queues at most one branch for each replica.
_MOST_STEPS = 10_000
# Of the time that is left after the first bound. The search gains less, so it may take less.
_SEARCH_SHARE = 0.7


class Ranking(NamedTuple):
    # No assignment has a lower objective.
    least: int
    # How many each replica would serve in one that comes near it.
    counts: dict[str, int]


class _Branch(NamedTuple):
    # No assignment in it has a higher sum of squares.
    bound: int
    # Each replica's number and count, from the busiest down.
    ranked: tuple[tuple[int, int], ...]
    # Of those replicas: their bits, the seats that they leave open, and their sum of squares.
    members: int
    open_seats: int
    squares: int


def best_ranking(problem: Problem, deadline: float) -> Ranking:
    """Raises `OutOfTimeError` if the deadline leaves no time for a first bound."""
    search = _Search(problem, count_seats(problem, deadline))
    # The first bound holds even if the child fails.
    with suppress(OSError):
        return last_report(search.run, part_way(deadline, _SEARCH_SHARE)) or search.first
    return search.first


class _Search:
    def __init__(self, problem: Problem, seats: Seats) -> None:
        self._problem, self._seats = problem, seats
        self._all_seats = problem.group_size * len(problem.requesters)
        self._root = _Branch(seats.others_squares[0], (), 0, self._all_seats, 0)
        self.first = self._ranking(self._root.bound, seats.crowded_counts())
        # Each branch with its parent: the highest bound first, and then the deepest.
        self._queue: list[tuple[int, int, _Branch, _Branch]] = []

    def run(self, report: Callable[[Ranking], None]) -> None:
        relaxation, reported = Relaxation(self._problem), self._root.bound
        self._enqueue(self._children(self._root), self._root)
        for _ in range(_MOST_STEPS):
            if not self._queue:
                return
            branch, parent = heapq.heappop(self._queue)[2:]
            counts, (number, lowest) = dict(branch.ranked), branch.ranked[-1]
            if branch.bound < reported:
                reported = branch.bound
                report(self._ranking(reported, self._seats.crowded_counts()))
            # Solving is dear, so only leaves are solved. The limits they teach cut other branches.
            if not branch.open_seats and relaxation.allows(counts):
                report(self._ranking(branch.bound, counts))
                return
            if relaxation.may_allow(counts, others_at_most=lowest):
                self._enqueue(self._children(branch), branch)
            if lowest > 1:
                # A lower count has no higher bound, so it need not be queued before now.
                self._enqueue([self._child(parent, number, lowest - 1)], parent)

    def _ranking(self, squares: int, counts: Mapping[int, int]) -> Ranking:
        least = 2 * (self._all_seats * len(self._problem.requesters) - squares)
        named = {name: counts.get(n, 0) for n, name in enumerate(self._problem.replicas)}
        return Ranking(max(0, least), named)

    def _enqueue(self, branches: Iterable[_Branch], parent: _Branch) -> None:
        for branch in branches:
            heapq.heappush(self._queue, (-branch.bound, -len(branch.ranked), branch, parent))

    def _children(self, parent: _Branch) -> Iterator[_Branch]:
        """Each other replica as the next busiest, with the highest count that it could have."""
        most, filled = self._seats.most, self._all_seats - parent.open_seats
        last, last_count = parent.ranked[-1] if parent.ranked else (0, self._all_seats)
        for number in range(len(self._problem.replicas)):
            if not parent.members & (bit := 1 << number):
                # Replicas with equal counts rank by number.
                in_order = last_count - (number < last)
                count = min(in_order, most[bit], most[parent.members | bit] - filled)
                if count > 0:
                    yield self._child(parent, number, count)

    def _child(self, parent: _Branch, number: int, count: int) -> _Branch:
        members, open_seats = parent.members | 1 << number, parent.open_seats - count
        squares = parent.squares + count**2
        # Nobody else serves more than `count`, so a seat passed on to them adds at most twice that.
        passed_on = self._seats.most[members] - self._all_seats + open_seats
        others = self._seats.others_squares[members] + 2 * count * passed_on
        bound = min(parent.bound, squares + others, squares + count * open_seats)
        # A square is odd just when its root is.
        bound -= (bound - self._all_seats) % 2
        return _Branch(bound, (*parent.ranked, (number, count)), members, open_seats, squares)
