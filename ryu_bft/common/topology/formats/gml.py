"""GML. networkx is not used here: it refuses the Zoo's undeclared parallel edges."""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.formats.zoo import GraphEdge, GraphNode, from_graph
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.reporting import Warn

MAX_DEPTH = 32
MAX_BLOCKS = 200_000

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"#]+')
_KEY = re.compile(r"[^\W\d][\w.:/()-]*")
_REFERENCE = re.compile(r"&#?\w{1,32};")


@dataclass
class _Block:
    """`key [ ... ]`, with keys in lower case."""

    key: str
    line: int
    values: dict[str, str] = field(default_factory=dict)
    children: list["_Block"] = field(default_factory=list)

    def blocks(self, key: str) -> list["_Block"]:
        return [child for child in self.children if child.key == key]

    def required(self, key: str) -> str:
        if value := self.values.get(key):
            return value
        raise InputError(f"line {self.line}: this {self.key} has no {key!r}; add one")


def parse_gml(text: str, name: str, warn: Warn) -> Topology:
    file = _parse_blocks(text)
    graphs = file.blocks("graph")
    if len(graphs) != 1:
        raise InputError(f"found {len(graphs)} 'graph [ ... ]' blocks; give GML with exactly one")
    [graph] = graphs
    is_yed = file.values.get("creator", "").lower().startswith("yfiles")
    nodes = [
        GraphNode(node.required("id"), node.values, is_group=node.values.get("isgroup") == "1")
        for node in graph.blocks("node")
    ]
    edges = []
    for edge in graph.blocks("edge"):
        directed = edge.values.get("directed", graph.values.get("directed")) == "1"
        # yEd calls every graph directed. What the user drew shows in the arrows.
        if is_yed and not any(_has_arrow(drawing) for drawing in edge.blocks("graphics")):
            directed = False
        edges.append(
            GraphEdge(edge.required("source"), edge.required("target"), directed, edge.values)
        )
    return from_graph(name, nodes, edges, warn, graph.values)


def _has_arrow(drawing: _Block) -> bool:
    arrows = (drawing.values.get(key, "none") for key in ("sourcearrow", "targetarrow", "arrow"))
    return any(arrow != "none" for arrow in arrows)


def _parse_blocks(text: str) -> _Block:
    unfinished = [_Block("file", 1)]
    blocks = 0
    tokens = _tokens(text)
    for line, key in tokens:
        if key == "]" and len(unfinished) > 1:
            unfinished.pop()
            continue
        if not _KEY.fullmatch(key):
            raise InputError(f"line {line}: not valid GML: expected a key, found {key[:40]!r}")
        _, value = next(tokens, (line, "]"))
        if value == "]":
            raise InputError(f"line {line}: not valid GML: {key[:40]!r} has no value")
        if value != "[":
            unfinished[-1].values[key.lower()] = _unquote(value)
            continue
        block = _Block(key.lower(), line)
        unfinished[-1].children.append(block)
        unfinished.append(block)
        blocks += 1
        if len(unfinished) > MAX_DEPTH:
            raise InputError(f"line {line}: nested more than {MAX_DEPTH} levels deep")
        if blocks > MAX_BLOCKS:
            raise InputError(f"more than {MAX_BLOCKS:,} blocks; use a smaller file")
    if len(unfinished) > 1:
        raise InputError(f"line {unfinished[-1].line}: not valid GML: this [ is never closed")
    return unfinished[0]


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    line, counted = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", counted, match.start())
        counted = match.start()
        if match[0] == '"':
            raise InputError(f"line {line}: not valid GML: this quotation mark is never closed")
        if not match[0].startswith("#"):
            yield line, match[0]


def _unquote(token: str) -> str:
    # Only complete references: html.unescape alone would find a © in "R&copying".
    return _REFERENCE.sub(lambda reference: html.unescape(reference[0]), token.strip('"')).strip()
