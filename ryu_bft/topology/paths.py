"""Distances between switches."""

import heapq
from collections.abc import Mapping
from typing import TypeVar

from ryu_bft.topology.model import Topology

Weight = TypeVar("Weight", int, float)


def delays_ms(topology: Topology) -> dict[str, dict[str, float]]:
    """The shortest one-way delay between switches. Pairs with no path are absent."""
    graph = neighbours(topology)
    return {
        source: {name: round(delay, 6) for name, delay in distances(graph, {source: 0.0}).items()}
        for source in graph
    }


def components(topology: Topology) -> list[list[str]]:
    """The switches of each connected part."""
    graph = neighbours(topology)
    parts: list[list[str]] = []
    seen: set[str] = set()
    for switch in graph:
        if switch not in seen:
            parts.append(list(distances(graph, {switch: 0.0})))
            seen.update(parts[-1])
    return parts


def neighbours(topology: Topology) -> dict[str, dict[str, float]]:
    """The delay from each switch to each neighbour, over the quickest of parallel links."""
    graph: dict[str, dict[str, float]] = {switch.name: {} for switch in topology.switches}
    for link in topology.links:
        delay = min(link.delay_ms, graph[link.a].get(link.b, link.delay_ms))
        graph[link.a][link.b] = graph[link.b][link.a] = delay
    return graph


def distances(
    graph: Mapping[str, Mapping[str, Weight]], starts: Mapping[str, Weight]
) -> dict[str, Weight]:
    """Dijkstra's algorithm, from the nearest of several starts, each with its initial distance."""
    settled: dict[str, Weight] = {}
    queue = sorted((distance, name) for name, distance in starts.items())
    while queue:
        distance, name = heapq.heappop(queue)
        if name not in settled:
            settled[name] = distance
            for neighbour, weight in graph[name].items():
                if neighbour not in settled:
                    heapq.heappush(queue, (distance + weight, neighbour))
    return settled
