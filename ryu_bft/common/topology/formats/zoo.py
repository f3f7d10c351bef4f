"""What the nodes and edges of a graph file mean, by the conventions of those who write them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.draft import DEFAULT_CAPACITY_BPS, Draft
from ryu_bft.common.topology.model import Position, Topology, fibre_delay_ms
from ryu_bft.common.topology.reporting import Warn, located, some_of
from ryu_bft.common.topology.validate import MAX_LABEL_LENGTH
from ryu_bft.common.units import format_bandwidth, parse_bandwidth, parse_delay, parse_number

UNKNOWN_DISTANCE_DELAY_MS = 1.0
# A capacity below this is more likely to lack its unit than to be meant.
DOUBTFUL_BPS = 10_000

# How igraph, networkx, R and pandas write a value that is not there.
_ABSENT = {"", "nan", "-nan", "na", "n/a", "none", "null", "inf", "+inf", "infinity", "unknown"}
_KM_PER = {"km": 1, "m": 0.001, "mi": 1.609344}

Attributes = Mapping[str, str]  # by lower-case name


class GraphNode(NamedTuple):
    id: str
    attributes: Attributes
    # A box that an editor draws around other nodes. It is a switch only if an edge ends at it.
    is_group: bool = False


class GraphEdge(NamedTuple):
    source: str
    target: str
    directed: bool
    attributes: Attributes


def from_graph(
    name: str, nodes: Sequence[GraphNode], edges: Sequence[GraphEdge], warn: Warn, graph: Attributes
) -> Topology:
    """`graph` has the attributes of the whole, which may give the units of the others."""
    draft = Draft(name[:MAX_LABEL_LENGTH], warn, renames_lookalikes=True)
    ends = {end for edge in edges for end in (edge.source, edge.target)}
    nodes = [node for node in nodes if not node.is_group or node.id in ends]
    positions = _positions(nodes, warn)
    unplaced = {}
    for node, position in zip(nodes, positions, strict=True):
        label = node.attributes.get("label") or node.attributes.get("name") or node.id
        with located(f"node {node.id!r}"):
            draft.add_switch(node.id, label[:MAX_LABEL_LENGTH], position)
        if position is None:
            unplaced[node.id] = f"node {node.id} ({label[:40]})"

    cables = list(_cables(edges))
    no_speed = no_distance = 0
    for edge in cables:
        with located(f"edge from {edge.source!r} to {edge.target!r}"):
            is_placed = not (edge.source in unplaced or edge.target in unplaced)
            capacity = _capacity(edge.attributes, graph)
            delay = _delay(edge.attributes, graph, is_placed)
            if edge.source != edge.target:
                no_speed += capacity is None
                if delay is None and not is_placed:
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
    if slow := [link for link in topology.links if link.capacity_bps < DOUBTFUL_BPS]:
        warn(
            f"{len(slow)} link(s) have speeds such as {format_bandwidth(slow[0].capacity_bps)}, as "
            "a bare number is in bit/s; write 10M, or give the graph a capacity_unit such as Mbps"
        )
    if no_distance:
        warn(
            f"no coordinates for {some_of(list(unplaced.values()))}; "
            f"{no_distance} link(s) get the default delay of {UNKNOWN_DISTANCE_DELAY_MS:g} ms"
        )
    return topology


def _cables(edges: Sequence[GraphEdge]) -> Iterator[GraphEdge]:
    """A link carries both directions, so a directed edge and its opposite are one link."""
    unanswered: Counter[tuple[str, str]] = Counter()
    for edge in edges:
        if edge.directed and unanswered[edge.target, edge.source]:
            unanswered[edge.target, edge.source] -= 1
        else:
            unanswered[edge.source, edge.target] += edge.directed
            yield edge


def _positions(nodes: Sequence[GraphNode], warn: Warn) -> list[Position | None]:
    positions = []
    for node in nodes:
        latitude = _first(node.attributes, "latitude", "lat")
        longitude = _first(node.attributes, "longitude", "lon", "lng", "long")
        with located(f"node {node.id!r}: coordinates"):
            numbers = [parse_number(axis[1]) for axis in (latitude, longitude) if axis]
        positions.append(Position(*numbers) if len(numbers) == 2 else None)
    for node, position in zip(nodes, positions, strict=True):
        if position and not (abs(position.latitude) <= 90 and abs(position.longitude) <= 180):
            warn(
                f"node {node.id} is at ({position.latitude:g}, {position.longitude:g}), which is "
                "not on Earth, so all coordinates are taken for a drawing's and ignored"
            )
            return [None] * len(nodes)
    return positions


def _first(attributes: Attributes, *keys: str) -> tuple[str, str] | None:
    """The first of these keys that has a value, and the value."""
    for key in keys:
        if (value := attributes.get(key.lower(), "")).lower() not in _ABSENT:
            return key, value
    return None


def _with_unit(value: str, unit: str) -> str:
    return value + unit if value[-1] in "0123456789." else value


def _capacity(attributes: Attributes, graph: Attributes) -> int | None:
    found = _first(attributes, "LinkSpeedRaw", "capacity", "bandwidth", "LinkSpeed", "bw")
    # Editors fill a column that was left empty with zeros.
    if found is None or not found[1].strip("0."):
        return None
    key, value = found
    units = {"LinkSpeedRaw": "", "LinkSpeed": attributes.get("linkspeedunits", ""), "bw": "M"}
    with located(key):
        return parse_bandwidth(_with_unit(value, units.get(key, graph.get("capacity_unit", ""))))


def _delay(attributes: Attributes, graph: Attributes, is_placed: bool) -> float | None:
    if found := _first(attributes, "delay", "latency"):
        with located(found[0]):
            return parse_delay(_with_unit(found[1], graph.get("delay_unit", "")))
    if found := _first(attributes, "dist", "km", "length_km"):
        with located(found[0]):
            return fibre_delay_ms(_kilometres(found[1], "km"))
    # These two come in any unit and with any meaning, so coordinates are believed first.
    found = _first(attributes, "distance", "length")
    if found and ("distance_unit" in graph or not is_placed):
        with suppress(InputError):
            return fibre_delay_ms(_kilometres(found[1], graph.get("distance_unit", "km").lower()))
    return None


def _kilometres(text: str, default_unit: str) -> float:
    unit = next((unit for unit in _KM_PER if text.lower().endswith(unit)), "")
    length, unit = parse_number(text.lower().removesuffix(unit)), unit or default_unit
    if length < 0 or unit not in _KM_PER:
        raise InputError(f"{length:g} {unit[:20]} is not a length; give one in km, m or mi")
    return length * _KM_PER[unit]
