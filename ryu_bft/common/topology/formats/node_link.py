"""JSON: the node-link form of networkx, D3 and TopoHub, or what `topology show --json` prints."""

import json
from typing import Any

import msgspec

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.formats.zoo import Attributes, GraphEdge, GraphNode, from_graph
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.reporting import Warn, invisible_cause
from ryu_bft.common.topology.validate import validate


def parse_json(text: str, name: str, warn: Warn) -> Topology:
    try:
        document = json.loads(text)
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}{invisible_cause(text)}") from None
    except RecursionError:
        raise InputError("nested too deeply; give a flat graph") from None
    if not (isinstance(document, dict) and document.keys() & {"nodes", "switches"}):
        raise InputError("expected an object with 'nodes' and 'edges', as networkx writes it")
    if "nodes" not in document:
        return _resolved(document)
    if not document.keys() & {"edges", "links"}:
        raise InputError("there are 'nodes', but neither 'edges' nor 'links'; add one")

    nodes = [
        GraphNode(_key(node.get("id", number)), _attributes(node))
        for number, node in enumerate(_objects(document, "nodes"))
    ]
    directed = document.get("directed") is True
    edges = [
        GraphEdge(_key(edge.get("source")), _key(edge.get("target")), directed, _attributes(edge))
        for edge in (*_objects(document, "edges"), *_objects(document, "links"))
    ]
    graph = document.get("graph")
    return from_graph(
        name, nodes, edges, warn, _attributes(graph) if isinstance(graph, dict) else {}
    )


def _resolved(document: dict[str, Any]) -> Topology:
    try:
        topology = msgspec.convert(document, Topology)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(
            f"{error}; JSON with 'switches' must be as `ryu-bft topology show --json` prints it"
        ) from None
    validate(topology)
    return topology


def _objects(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = document.get(key, [])
    if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise InputError(f"{key}: expected a list of objects")
    return entries


def _key(value: object) -> str:
    """networkx allows tuples as ids, and writes them as lists."""
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str | int | float) for part in parts):
        raise InputError("each node needs an 'id', and each edge a 'source' and a 'target'")
    return ",".join(map(str, parts))


def _attributes(entry: dict[str, Any]) -> Attributes:
    return {
        key.lower(): str(value).strip()
        for key, value in entry.items()
        if isinstance(value, str | int | float)
    }
