"""GraphML, read with defusedxml so that no entity is ever expanded or fetched."""

import io
from collections import ChainMap
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from ryu_bft.errors import InputError
from ryu_bft.topology.model import Topology
from ryu_bft.topology.reporting import Warn
from ryu_bft.topology.zoo import Attributes, Edge, Node, from_graph

MAX_DEPTH = 32
MAX_ELEMENTS = 500_000


def parse_graphml(text: str, name: str, warn: Warn) -> Topology:
    root = _parse_xml(text)
    graphs = root.findall(".//{*}graph")
    if len(graphs) != 1:
        raise InputError(f"found {len(graphs)} <graph> elements; give GraphML with one flat graph")
    [graph] = graphs
    if graph.find("{*}hyperedge") is not None:
        raise InputError("a <hyperedge> cannot be a link; replace it with a node and edges")

    node_keys, edge_keys = _Keys(root, "node"), _Keys(root, "edge")
    directed = "true" if graph.get("edgedefault") == "directed" else "false"
    nodes = [Node(_required(node, "id"), node_keys.read(node)) for node in graph.findall("{*}node")]
    edges = [
        Edge(
            _required(edge, "source"),
            _required(edge, "target"),
            edge.get("directed", directed) in ("true", "1"),
            edge_keys.read(edge),
        )
        for edge in graph.findall("{*}edge")
    ]
    return from_graph(name, nodes, edges, warn)


class _Keys:
    """The <key> declarations for nodes or for edges, which give <data> its names and defaults."""

    def __init__(self, root: Element, kind: str) -> None:
        self._names: dict[str, str] = {}
        self._defaults: dict[str, str] = {}
        for key in root.findall("{*}key"):
            if key.get("for", "all") in (kind, "all"):
                key_id = _required(key, "id")
                name = self._names[key_id] = key.get("attr.name", key_id).strip().lower()
                if default := key.findtext("{*}default", "").strip():
                    self._defaults[name] = default

    def read(self, element: Element) -> Attributes:
        values = {}
        if drawn_label := element.findtext(".//{*}NodeLabel", "").strip():  # as yEd writes it
            values["label"] = drawn_label
        for data in element.findall("{*}data"):
            key_id = _required(data, "key")
            if value := (data.text or "").strip():
                values[self._names.get(key_id, key_id.lower())] = value
        return ChainMap(values, self._defaults)


def _parse_xml(text: str) -> Element:
    depth = elements = 0
    events = ElementTree.iterparse(io.StringIO(text.lstrip()), ("start", "end"), forbid_dtd=True)
    try:
        for event, _ in events:
            depth += 1 if event == "start" else -1
            elements += event == "start"
            if depth > MAX_DEPTH:
                raise InputError(f"nested more than {MAX_DEPTH} levels deep; give a flat graph")
            if elements > MAX_ELEMENTS:
                raise InputError(f"more than {MAX_ELEMENTS:,} elements; use a smaller file")
    except DefusedXmlException:
        raise InputError(
            "XML entities and document types are refused; remove the <!DOCTYPE> declaration"
        ) from None
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"not valid XML: {error}") from None
    root: Element = events.root
    return root


def _required(element: Element, attribute: str) -> str:
    if value := element.get(attribute, "").strip():
        return value
    raise InputError(f"a <{element.tag.rpartition('}')[2]}> has no {attribute!r}; add one")
