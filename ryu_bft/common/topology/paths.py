"""Distances between switches."""

import heapq
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ryu_bft.common.topology.model import Topology


@dataclass(frozen=True, slots=True)
class Exit:
    """One direction of a link, seen from the switch that it leaves."""

    port: int
    peer: str
    peer_port: int
    capacity: int
    cost: int


def delays_ms(topology: Topology) -> dict[str, dict[str, float]]:
    """The shortest one-way delay between switches. Pairs with no path are absent."""
    graph = neighbours(topology)
    return {
        source: {name: round(delay, 6) for name, delay in distances(graph, source).items()}
        for source in graph
    }


def components(graph: Mapping[str, Iterable[str]], without: str | None = None) -> list[list[str]]:
    """The switches of each connected part, once the switch `without` has failed."""
    parts = []
    seen = {without}
    for start in graph:
        if start not in seen:
            seen.add(start)
            part = [start]
            for switch in part:
                for neighbour in graph[switch]:
                    if neighbour not in seen:
                        seen.add(neighbour)
                        part.append(neighbour)
            parts.append(part)
    return parts


def neighbours(topology: Topology) -> dict[str, dict[str, float]]:
    """The delay from each switch to each neighbour, over the quickest of parallel links."""
    graph: dict[str, dict[str, float]] = {switch.name: {} for switch in topology.switches}
    for link in topology.links:
        delay = min(link.delay_ms, graph[link.a].get(link.b, link.delay_ms))
        graph[link.a][link.b] = graph[link.b][link.a] = delay
    return graph


def distances(graph: Mapping[str, Mapping[str, float]], source: str) -> dict[str, float]:
    """Dijkstra's algorithm."""
    settled: dict[str, float] = {}
    queue = [(0.0, source)]
    while queue:
        distance, name = heapq.heappop(queue)
        if name not in settled:
            settled[name] = distance
            for neighbour, weight in graph[name].items():
                if neighbour not in settled:
                    heapq.heappush(queue, (distance + weight, neighbour))
    return settled
