"""Where to draw each switch. Points are complex numbers: x to the right, y downwards."""

import cmath
import math
import random
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from statistics import mean
from typing import Literal

import networkx as nx

from ryu_bft.common.topology.model import Topology

Points = dict[str, complex]
Kind = Literal["map", "layers", "free"]

# Beyond this, work that is done for every pair of switches takes too long.
MAX_PAIRWISE_SWITCHES = 250
# The least distance between two switches on a map, as a share of its longer side.
MAP_CLEARANCE = 0.04
_ROUNDS = 40


@dataclass(frozen=True)
class Layout:
    """The points start at 0, and the longer side of their bounding box is 1."""

    kind: Kind
    points: Points


def lay_out(topology: Topology) -> Layout:
    if not topology.switches:
        return Layout("free", {})
    graph = nx.Graph()
    graph.add_nodes_from(switch.name for switch in topology.switches)
    graph.add_edges_from((link.a, link.b) for link in topology.links)
    if points := _on_map(topology, graph):
        return Layout("map", _fitted(points))
    if points := _in_layers(topology, graph):
        return Layout("layers", _fitted(points))
    if nx.is_tree(graph) and max(degree for _, degree in graph.degree) <= 2:
        end = next(name for name, degree in graph.degree if degree < 2)
        return Layout("free", _fitted(_in_rows(graph, end)))
    is_small = len(graph) <= MAX_PAIRWISE_SWITCHES
    return Layout("free", _fitted(_by_hops(graph) if is_small else _in_rows(graph)))


def _on_map(topology: Topology, graph: nx.Graph) -> Points:
    """Nothing, unless at least half of the switches have coordinates, and not all the same."""
    places = {
        switch.name: (switch.longitude, switch.latitude)
        for switch in topology.switches
        if switch.longitude is not None and switch.latitude is not None
    }
    if 2 * len(places) < len(graph) or len(set(places.values())) < 2:
        return {}
    # The map is cut at the widest gap, so a network that spans the Pacific stays in one piece.
    meridians = sorted(longitude for longitude, _ in places.values())
    gaps = zip([meridians[-1] - 360, *meridians[:-1]], meridians, strict=True)
    _, west = max(gaps, key=lambda gap: gap[1] - gap[0])
    squeeze = math.cos(math.radians(mean(latitude for _, latitude in places.values())))
    points = _fitted({n: complex((x - west) % 360 * squeeze, -y) for n, (x, y) in places.items()})

    centre = _centre(list(points.values()))
    for name in [name for layer in nx.bfs_layers(graph, list(places)) for name in layer]:
        if name not in points:
            points[name] = _centre([points[other] for other in graph[name] if other in points])
    points = {name: points.get(name, centre) for name in graph}
    return _spread(points) if len(points) <= MAX_PAIRWISE_SWITCHES else points


def _spread(points: Points) -> Points:
    """Nudge apart the switches that would hide each other."""
    for _ in range(_ROUNDS):
        for turn, (a, b) in enumerate(combinations(points, 2)):
            apart = points[b] - points[a]
            if abs(apart) < MAP_CLEARANCE:
                push = cmath.rect(
                    (MAP_CLEARANCE - abs(apart)) / 2, cmath.phase(apart) if apart else turn
                )
                points[a] -= push
                points[b] += push
    return points


def _in_layers(topology: Topology, graph: nx.Graph) -> Points:
    """Nothing, unless it is a tree or a Clos network: hosts below, and no link within a layer."""
    leaves = list(dict.fromkeys(host.switch for host in topology.hosts))
    layers = list(nx.bfs_layers(graph, leaves))
    level = {name: number for number, layer in enumerate(layers) for name in layer}
    if len(layers) < 2 or len(level) < len(graph):
        return {}
    if any(level[a] == level[b] for a, b in graph.edges):
        return {}
    rank = {name: number for number, name in enumerate(graph)}
    # Leaves with the same switches above them belong side by side.
    pods: dict[frozenset[str], list[str]] = defaultdict(list)
    for leaf in sorted(leaves, key=rank.__getitem__):
        pods[frozenset(graph[leaf])].append(leaf)
    order = {leaf: n for n, leaf in enumerate(leaf for pod in pods.values() for leaf in pod)}

    def key(name: str) -> tuple[float, int]:
        below = [points[other].real for other in graph[name] if other in points]
        return (round(mean(below), 9) if below else order[name]), rank[name]

    points: Points = {}
    for number, layer in enumerate(layers):
        height = -0.45 * number / (len(layers) - 1)
        for place, name in enumerate(sorted(layer, key=key)):
            points[name] = complex((place + 0.5) / len(layer), height)
    return points


def _by_hops(graph: nx.Graph) -> Points:
    """Distances follow hop counts: stress minimised pair by pair, in a seeded order."""
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    unreachable = 1 + max(max(row.values()) for row in hops.values())
    pairs = [(a, b, hops[a].get(b, unreachable)) for a, b in combinations(graph, 2)]
    points = {
        name: cmath.rect(unreachable / 2, math.tau * place / len(graph))
        for place, name in enumerate(nx.dfs_preorder_nodes(graph))
    }
    shuffle = random.Random(0).shuffle
    for done in range(_ROUNDS):
        step = unreachable**2 * (0.01 / unreachable**2) ** (done / (_ROUNDS - 1))
        shuffle(pairs)
        for a, b, wanted in pairs:
            distance, angle = cmath.polar(points[b] - points[a])
            pull = cmath.rect(min(1, step / wanted**2) * (distance - wanted) / 2, angle)
            points[a] += pull
            points[b] -= pull
    # Screens are wide, so the long axis lies flat, with the first switch on the left.
    centre = _centre(list(points.values()))
    tilt = cmath.phase(sum((point - centre) ** 2 for point in points.values())) / 2
    points = {name: (point - centre) * cmath.rect(1, -tilt) for name, point in points.items()}
    side = -1 if points[next(iter(graph))].real > 0 else 1
    return {name: side * point for name, point in points.items()}


def _in_rows(graph: nx.Graph, first: str | None = None) -> Points:
    """Back and forth in the order of a walk, which keeps many neighbours next to each other."""
    width = max(10, math.ceil(math.sqrt(2 * len(graph))))
    points = {}
    for place, name in enumerate(nx.dfs_preorder_nodes(graph, first)):
        row, column = divmod(place, width)
        points[name] = complex(width - 1 - column if row % 2 else column, row)
    return points


def _centre(points: list[complex]) -> complex:
    return sum(points) / len(points)


def _fitted(points: Points) -> Points:
    xs, ys = [p.real for p in points.values()], [p.imag for p in points.values()]
    corner, size = complex(min(xs), min(ys)), max(max(xs) - min(xs), max(ys) - min(ys))
    return {name: (point - corner) / (size or 1) for name, point in points.items()}
