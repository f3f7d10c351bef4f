"""GraphML, with the groups, labels and arrows of yEd."""

from collections import ChainMap
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.formats.plain_xml import parse_xml, required
from ryu_bft.common.topology.formats.zoo import Attributes, GraphEdge, GraphNode, from_graph
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.reporting import Warn


def parse_graphml(text: str, name: str, warn: Warn) -> Topology:
    return read_graphml(parse_xml(text), name, warn)


def read_graphml(root: Element, name: str, warn: Warn) -> Topology:
    tops = root.findall("{*}graph") or root.findall(".//{*}graph")[:1]
    if len(tops) != 1:
        raise InputError(f"found {len(tops)} <graph> elements; give GraphML with exactly one")
    node_keys, edge_keys = _Keys(root, "node"), _Keys(root, "edge")
    hyperedge_keys = _Keys(root, "hyperedge")
    nodes, edges, hubs = [], [], 0
    for graph in _with_nested(tops[0]):
        default = "true" if graph.get("edgedefault") == "directed" else "false"
        for node in graph.findall("{*}node"):
            is_group = node.find("{*}graph") is not None or "yfiles.foldertype" in node.attrib
            nodes.append(GraphNode(required(node, "id"), node_keys.read(node), is_group))
        for edge in graph.findall("{*}edge"):
            directed = edge.get("directed", default) in ("true", "1") and not _is_plain_line(edge)
            ends = required(edge, "source"), required(edge, "target")
            edges.append(GraphEdge(*ends, directed, edge_keys.read(edge)))
        for hyperedge in graph.findall("{*}hyperedge"):
            members = [required(end, "node") for end in hyperedge.findall("{*}endpoint")]
            attributes = hyperedge_keys.read(hyperedge)
            if len(members) == 2:
                edges.append(GraphEdge(members[0], members[1], False, attributes))
            elif members:
                hubs += 1
                nodes.append(GraphNode(f"hyperedge {hubs}", {}))
                edges += (GraphEdge(nodes[-1].id, member, False, attributes) for member in members)
    if hubs:
        warn(f"{hubs} hyperedge(s) became a switch each")
    return from_graph(name, nodes, edges, warn, _Keys(root, "graph").read(tops[0]))


def _with_nested(graph: Element) -> Iterator[Element]:
    yield graph
    for inner in graph.findall("*/{*}graph"):
        yield from _with_nested(inner)


def _is_plain_line(edge: Element) -> bool:
    """yEd calls every graph directed. What the user drew shows in the arrows."""
    arrows = edge.find(".//{*}Arrows")
    return arrows is not None and arrows.get("source") == arrows.get("target") == "none"


class _Keys:
    """The <key> declarations for one kind of element, which give <data> its names and defaults."""

    def __init__(self, root: Element, kind: str) -> None:
        self._names: dict[str, str] = {}
        self._defaults: dict[str, str] = {}
        for key in root.findall("{*}key"):
            if key.get("for", "all") in (kind, "all"):
                key_id = required(key, "id")
                name = self._names[key_id] = key.get("attr.name", key_id).strip().lower()
                if default := key.findtext("{*}default", "").strip():
                    self._defaults[name] = default

    def read(self, element: Element) -> Attributes:
        values = {}
        if drawn_label := _drawn_label(element):
            values["label"] = drawn_label
        for data in element.findall("{*}data"):
            key_id = required(data, "key")
            if value := (data.text or "").strip():
                values[self._names.get(key_id, key_id.lower())] = value
        return ChainMap(values, self._defaults)


def _drawn_label(element: Element) -> str:
    """As yEd writes it, on the desktop or in a browser."""
    for data in element.findall("{*}data"):
        drawn = [
            label.text
            for tag in ("NodeLabel", "Label.Text")
            for label in data.iterfind(f".//{{*}}{tag}")
        ]
        drawn += [label.get("Text") for label in data.iterfind(".//{*}Label")]
        if text := next((text.strip() for text in drawn if text and text.strip()), ""):
            return text
    return ""
