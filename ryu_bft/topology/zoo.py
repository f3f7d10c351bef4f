"""What the nodes and edges of a GraphML or GML file mean, by the Topology Zoo's conventions."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ryu_bft.topology.draft import DEFAULT_CAPACITY_BPS, Draft
from ryu_bft.topology.geography import Position
from ryu_bft.topology.model import Topology
from ryu_bft.topology.reporting import Warn, located, some_of
from ryu_bft.units import format_bandwidth, parse_bandwidth, parse_delay, parse_number

UNKNOWN_DISTANCE_DELAY_MS = 1.0

Attributes = Mapping[str, str]  # by lower-case name


class Node(NamedTuple):
    id: str
    attributes: Attributes


class Edge(NamedTuple):
    source: str
    target: str
    directed: bool
    attributes: Attributes


def from_graph(name: str, nodes: Sequence[Node], edges: Sequence[Edge], warn: Warn) -> Topology:
    draft = Draft(name, warn)
    unplaced = {}
    for node in nodes:
        with located(f"node {node.id!r}"):
            label = node.attributes.get("label") or node.attributes.get("name") or node.id
            position = _position(node.attributes)
            draft.add_switch(node.id, label, position)
        if position is None:
            unplaced[node.id] = f"node {node.id} ({label})"

    cables = list(_cables(edges))
    no_speed = no_distance = 0
    for edge in cables:
        with located(f"edge from {edge.source!r} to {edge.target!r}"):
            capacity, delay = _capacity(edge.attributes), _delay(edge.attributes)
            if edge.source != edge.target:
                no_speed += capacity is None
                if delay is None and (edge.source in unplaced or edge.target in unplaced):
                    no_distance += 1
                    delay = UNKNOWN_DISTANCE_DELAY_MS
            draft.add_link(edge.source, edge.target, capacity, delay)

    topology = draft.resolve()
    if len(cables) < len(edges):
        warn(
            f"{len(edges) - len(cables)} pair(s) of opposite directed edges became one link each, "
            "with the speed and delay of the pair's first edge"
        )
    if no_speed:
        warn(
            f"{no_speed} of {len(topology.links)} links have no speed; "
            f"they get the default of {format_bandwidth(DEFAULT_CAPACITY_BPS)}"
        )
    if no_distance:
        warn(
            f"no coordinates for {some_of(list(unplaced.values()))}; "
            f"{no_distance} link(s) get the default delay of {UNKNOWN_DISTANCE_DELAY_MS:g} ms"
        )
    return topology


def _cables(edges: Sequence[Edge]) -> Iterator[Edge]:
    """A link carries both directions, so a directed edge and its opposite are one link."""
    unanswered: Counter[tuple[str, str]] = Counter()
    for edge in edges:
        if edge.directed and unanswered[edge.target, edge.source]:
            unanswered[edge.target, edge.source] -= 1
        else:
            unanswered[edge.source, edge.target] += edge.directed
            yield edge


def _position(attributes: Attributes) -> Position | None:
    latitude = attributes.get("latitude") or attributes.get("lat")
    longitude = attributes.get("longitude") or attributes.get("lon")
    if not latitude or not longitude:
        return None
    with located("coordinates"):
        return Position(parse_number(latitude), parse_number(longitude))


def _capacity(attributes: Attributes) -> int | None:
    for key in ("LinkSpeedRaw", "capacity", "bandwidth"):
        if speed := attributes.get(key.lower()):
            with located(key):
                return parse_bandwidth(speed)
    speed, unit = attributes.get("linkspeed"), attributes.get("linkspeedunits", "")
    with located("LinkSpeed"):
        return parse_bandwidth(speed + unit) if speed else None


def _delay(attributes: Attributes) -> float | None:
    delay = attributes.get("delay")
    return parse_delay(delay) if delay else None
