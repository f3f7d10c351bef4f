"""The XML formats, told apart by their root: GraphML, Gephi's GEXF, and SNDlib's networks."""

from collections import ChainMap
from xml.etree.ElementTree import Element

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.formats.graphml import read_graphml
from ryu_bft.common.topology.formats.plain_xml import parse_xml, required
from ryu_bft.common.topology.formats.zoo import Attributes, GraphEdge, GraphNode, from_graph
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.reporting import Warn


def parse_xml_graph(text: str, name: str, warn: Warn) -> Topology:
    root = parse_xml(text)
    readers = {"gexf": _read_gexf, "network": _read_sndlib}
    return readers.get(root.tag.rpartition("}")[2], read_graphml)(root, name, warn)


def _read_gexf(root: Element, name: str, warn: Warn) -> Topology:
    graphs = root.findall("{*}graph")
    if len(graphs) != 1:
        raise InputError(f"found {len(graphs)} <graph> elements; give GEXF with exactly one")
    [graph] = graphs
    node_columns, edge_columns = _Columns(graph, "node"), _Columns(graph, "edge")
    default = graph.get("defaultedgetype")
    nodes = [
        GraphNode(required(node, "id"), node_columns.read(node), node.find("{*}nodes") is not None)
        for node in graph.iterfind(".//{*}node")
    ]
    edges = [
        GraphEdge(
            required(edge, "source"),
            required(edge, "target"),
            edge.get("type", default) == "directed",
            edge_columns.read(edge),
        )
        for edge in graph.iterfind(".//{*}edge")
    ]
    return from_graph(name, nodes, edges, warn, {})


class _Columns:
    """GEXF's declarations, which give each <attvalue> its name and default."""

    def __init__(self, graph: Element, kind: str) -> None:
        self._names: dict[str, str] = {}
        self._defaults: dict[str, str] = {}
        for column in graph.iterfind(f"{{*}}attributes[@class='{kind}']/{{*}}attribute"):
            key = required(column, "id")
            name = self._names[key] = column.get("title", key).strip().lower()
            self._defaults[name] = column.findtext("{*}default", "").strip()

    def read(self, element: Element) -> Attributes:
        values = {"label": element.get("label", "").strip()}
        for cell in element.iterfind("{*}attvalues/{*}attvalue"):
            key = cell.get("for") or required(cell, "id")
            values[self._names.get(key, key.lower())] = cell.get("value", "").strip()
        return ChainMap(values, self._defaults)


def _read_sndlib(root: Element, name: str, warn: Warn) -> Topology:
    """Its capacities are in no stated unit, and mostly yet to be bought, so they are not read."""

    def text(element: Element, path: str) -> str:
        return element.findtext(path, "").strip()

    nodes = []
    for section in root.iterfind("{*}networkStructure/{*}nodes"):
        is_map = section.get("coordinatesType") == "geographical"
        for node in section.iterfind("{*}node"):
            place = {"lon": text(node, "*/{*}x"), "lat": text(node, "*/{*}y")}
            nodes.append(GraphNode(required(node, "id"), place if is_map else {}))
    edges = [
        GraphEdge(text(link, "{*}source"), text(link, "{*}target"), False, {})
        for link in root.iterfind("{*}networkStructure/{*}links/{*}link")
    ]
    return from_graph(name, nodes, edges, warn, {})
