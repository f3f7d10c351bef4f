"""The cheapest way between two switches, found while pricing as few links as possible."""

import heapq
from array import array
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

from ryu_bft.common.topology.paths import Exit

# The switches whose distances are remembered, at 8 bytes for each other switch.
_SURVEYS = 1024
_UNREACHABLE = 2**62

# What a switch's exit costs now: no less than `Exit.cost`, or None if it may not be used.
Price = Callable[[str, Exit], int | None]


class PathFinder:
    """Switches are numbered in the order of their names."""

    def __init__(self, exits: Mapping[str, Mapping[int, Exit]]) -> None:
        self._names = sorted(exits)
        self._numbers = numbers = {name: number for number, name in enumerate(self._names)}
        # For each switch, the links that lead to it, and for each its cost and where it starts.
        self._entrances = [
            [exits[link.peer][link.peer_port] for link in exits[name].values()]
            for name in self._names
        ]
        self._neighbours = [
            [(link.cost, numbers[link.peer]) for link in exits[name].values()]
            for name in self._names
        ]
        self._distances = lru_cache(maxsize=_SURVEYS)(self._survey)

    def search(self, source: str, target: str, price: Price) -> dict[str, Exit | None]:
        """For each switch that was reached, `source` if possible, its exit toward `target`.

        This is A* from the target, guided by the costs in an empty network. A link is priced only
        once no other could be better. Among equals the search goes on with the one that has come
        furthest, so it follows one of many equal paths and leaves the rest unread.
        """
        names, goal, at = self._names, self._numbers[source], self._numbers[target]
        least = self._distances(goal)
        onward: dict[str, Exit | None] = {target: None}
        # For each switch that was reached: its cost, and its unpriced entrances, the best last.
        costs: dict[int, int] = {}
        unpriced: dict[int, list[tuple[int, int, int, int]]] = {}
        # The least that a whole path can cost; the cost so far, negated; and the link.
        frontier: list[tuple[int, int, int, int, int, bool]] = []

        def offer_next(to: int) -> None:
            if unpriced[to]:
                heapq.heappush(frontier, (*unpriced[to].pop(), to, False))

        def reach(to: int, cost: int) -> None:
            costs[to] = cost
            unpriced[to] = [
                (cost + step + least[start], -cost - step, start, index)
                for index, (step, start) in enumerate(self._neighbours[to])
                if start not in costs
            ]
            unpriced[to].sort(reverse=True)
            offer_next(to)

        if at != goal:
            reach(at, 0)
        while frontier and least[at] < _UNREACHABLE:
            _, so_far, start, index, to, is_priced = heapq.heappop(frontier)
            if not is_priced:
                offer_next(to)
            if start in costs:
                continue
            link = self._entrances[to][index]
            if is_priced:
                onward[names[start]] = link
                if start == goal:
                    break
                reach(start, -so_far)
            elif (step := price(names[start], link)) is not None:
                cost = costs[to] + step
                heapq.heappush(frontier, (cost + least[start], -cost, start, index, to, True))
        return onward

    def _survey(self, source: int) -> Sequence[int]:
        """Dijkstra's algorithm, on the empty network."""
        least = [_UNREACHABLE] * len(self._names)
        least[source], queue = 0, [(0, source)]
        while queue:
            cost, switch = heapq.heappop(queue)
            for step, peer in self._neighbours[switch] if cost == least[switch] else ():
                if cost + step < least[peer]:
                    least[peer] = cost + step
                    heapq.heappush(queue, (cost + step, peer))
        return array("q", least)
