"""The cheapest way between two switches, found while pricing as few links as possible."""

import heapq
from array import array
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

from ryu_bft.common.topology.paths import Exit

# The switches whose distances are remembered, at 8 bytes for each other switch.
_SURVEYS = 1024
# The rankings that are remembered, at about 150 bytes for each link of one switch.
_RANKINGS = 512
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
        self._ranked = lru_cache(maxsize=_RANKINGS)(self._rank)

    def search(self, source: str, target: str, price: Price) -> dict[str, Exit | None]:
        """For each switch that was reached, `source` if possible, its exit toward `target`.

        This is A* from the target, guided by the costs in an empty network. A link is priced only
        once no other could be better. Among equals the search goes on with the one that has come
        furthest, so it follows one of many equal paths and leaves the rest unread.
        """
        names, goal, at = self._names, self._numbers[source], self._numbers[target]
        least, entrances = self._distances(goal), self._entrances
        onward: dict[str, Exit | None] = {target: None}
        if at == goal or least[at] == _UNREACHABLE:
            return onward
        # For each switch that was reached: its cost, and its unpriced entrances, the best first.
        costs, unpriced = {at: 0}, {at: iter(self._ranked(goal, at))}
        # The least that a whole path can cost; the cost so far, negated; and the link.
        frontier: list[tuple[int, int, int, int, int, bool]] = []

        def offer_next(to: int) -> None:
            for whole, so_far, start, index in unpriced[to]:
                if start not in costs:
                    cost = costs[to]
                    heapq.heappush(frontier, (whole + cost, so_far - cost, start, index, to, False))
                    return

        offer_next(at)
        while frontier:
            _, so_far, start, index, to, is_priced = heapq.heappop(frontier)
            if not is_priced:
                offer_next(to)
            if start in costs:
                continue
            link = entrances[to][index]
            if is_priced:
                onward[names[start]] = link
                if start == goal:
                    break
                costs[start], unpriced[start] = -so_far, iter(self._ranked(goal, start))
                offer_next(start)
            elif (step := price(names[start], link)) is not None:
                cost = costs[to] + step
                heapq.heappush(frontier, (cost + least[start], -cost, start, index, to, True))
        return onward

    def _rank(self, source: int, to: int) -> Sequence[tuple[int, int, int, int]]:
        """The entrances of `to`, in the frontier's order if it had cost nothing to reach."""
        least, neighbours = self._distances(source), enumerate(self._neighbours[to])
        return sorted((step + least[start], -step, start, i) for i, (step, start) in neighbours)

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
