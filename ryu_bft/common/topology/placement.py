"""Where replicas sit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import networkx as nx

from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.paths import distances, neighbours

MAX_CANDIDATES = 200
MAX_IMPROVEMENT_ROUNDS = 5
HOP_US = 10  # makes the hop count decide where links have no delay
NEAREST_WEIGHT = 3  # against 1 for the second nearest; equal weights would place replicas in pairs


def place_replicas(topology: Topology, count: int) -> list[str]:
    """The switch of each replica. No switch gets a second before every eligible one has a first."""
    if leaves := _fat_tree_leaves(topology):
        return list(islice(cycle(leaves), count))
    names = [switch.name for switch in topology.switches]
    rounds, rest = divmod(count, len(names))
    chosen = _Coverage(topology, rest).search() if rest else []
    return names * rounds + sorted(chosen, key=names.index)


def _fat_tree_leaves(topology: Topology) -> list[str]:
    """One leaf of each pod in turn, or nothing if the network is not shaped like a fat tree."""
    graph = neighbours(topology)
    with_hosts = {host.switch for host in topology.hosts}
    pods = defaultdict(list)
    for switch, uplinks in graph.items():
        if switch in with_hosts:
            pods[frozenset(uplinks)].append(switch)
    k = len(pods)
    if 4 * len(graph) != 5 * k * k or any(
        not len(uplinks) == len(leaves) == k / 2 for uplinks, leaves in pods.items()
    ):
        return []
    return [leaf for turn in zip(*pods.values(), strict=True) for leaf in turn]


def _parts_after_each_failure(graph: nx.Graph) -> Iterator[list[set[str]]]:
    """With no failure first. Only the loss of a cut vertex calls for a new search."""
    whole, cuts = list(nx.connected_components(graph)), set(nx.articulation_points(graph))
    yield whole
    for failed in graph:
        if failed in cuts:
            yield list(nx.connected_components(nx.restricted_view(graph, [failed], [])))
        else:
            yield [part - {failed} for part in whole if part != {failed}]


class _Coverage:
    """A greedy choice, improved by moving one replica at a time.

    First it minimises the switches that the worst single failure cuts off from every replica, then
    the delay from each switch to its nearest replica and to the one it would fall back on. Only
    switch failures are tried: a link's failure cuts off no more than that of one of its ends.
    """

    def __init__(self, topology: Topology, count: int) -> None:
        self._count = count
        graph = {
            switch: {other: round(delay * 1000) + HOP_US for other, delay in adjacent.items()}
            for switch, adjacent in neighbours(topology).items()
        }
        names = list(graph)
        samples = min(len(names), max(MAX_CANDIDATES, count))
        self._candidates = [names[i * len(names) // samples] for i in range(samples)]

        reach = dict(zip(self._candidates, map(distances(graph), self._candidates), strict=True))
        unreachable = 2 * max(max(row.values()) for row in reach.values()) + HOP_US
        self._nowhere = [unreachable] * len(names)
        self._delays = {
            source: [row.get(name, unreachable) for name in names] for source, row in reach.items()
        }
        self._parts_by_failure = list(_parts_after_each_failure(nx.from_dict_of_lists(graph)))

    def search(self) -> list[str]:
        chosen: list[str] = []
        for _ in range(self._count):
            scores = self._scores(chosen, count_every_failure=True)
            chosen.append(min(scores, key=scores.__getitem__))
        for _ in range(MAX_IMPROVEMENT_ROUNDS):
            before = list(chosen)
            for i, current in enumerate(before):
                scores = self._scores(chosen[:i] + chosen[i + 1 :], count_every_failure=False)
                chosen[i] = min([current, *scores], key=scores.__getitem__)
            if chosen == before:
                break
        return chosen

    def _scores(
        self, others: Sequence[str], count_every_failure: bool
    ) -> dict[str, tuple[int, int, float]]:
        """How good each switch would be for one more replica; lower is better.

        Counting every failure leads the greedy choice past steps that leave the worst one as it is.
        """
        cut_off = [
            unserved
            for parts in self._parts_by_failure
            if (unserved := [part for part in parts if part.isdisjoint(others)])
        ]
        rows = [self._nowhere, self._nowhere, *(self._delays[other] for other in others)]
        nearest, fallback = zip(
            *(sorted(column)[:2] for column in zip(*rows, strict=True)), strict=True
        )
        scores = {}
        for candidate in self._candidates:
            if candidate not in others:
                stranded = [sum(len(p) for p in parts if candidate not in p) for parts in cut_off]
                own = self._delays[candidate]
                new_nearest = sum(map(min, own, nearest))
                new_fallback = sum(map(min, map(max, own, nearest), fallback))
                scores[candidate] = (
                    max(stranded, default=0),
                    sum(stranded) if count_every_failure else 0,
                    NEAREST_WEIGHT * new_nearest + new_fallback,
                )
        return scores
