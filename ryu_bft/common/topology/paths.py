"""Distances between switches. networkx is imported on use: replicas and guards never need it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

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
    reach = distances(graph)
    return {
        source: {name: round(float(delay), 6) for name, delay in reach(source).items()}
        for source in graph
    }


def components(graph: Mapping[str, Iterable[str]]) -> list[list[str]]:
    """The switches of each connected part, in the order of the topology."""
    import networkx as nx

    order = {name: number for number, name in enumerate(graph)}
    parts = nx.connected_components(nx.from_dict_of_lists(graph))
    return [sorted(part, key=order.__getitem__) for part in parts]


def neighbours(topology: Topology) -> dict[str, dict[str, float]]:
    """The delay from each switch to each neighbour, over the quickest of parallel links."""
    graph: dict[str, dict[str, float]] = {switch.name: {} for switch in topology.switches}
    for link in topology.links:
        delay = min(link.delay_ms, graph[link.a].get(link.b, link.delay_ms))
        graph[link.a][link.b] = graph[link.b][link.a] = delay
    return graph


def distances(graph: Mapping[str, Mapping[str, float]]) -> Callable[[str], dict[str, float]]:
    """From any one switch to all that it reaches, nearest first."""
    import networkx as nx

    weighted = nx.DiGraph()
    weighted.add_nodes_from(graph)
    weighted.add_weighted_edges_from((a, b, cost) for a in graph for b, cost in graph[a].items())
    return partial(nx.single_source_dijkstra_path_length, weighted)
