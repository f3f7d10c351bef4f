"""From what a user typed to a resolved topology."""

import importlib
import logging
import re
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.common.textfile import read_text
from ryu_bft.common.topology import builtin
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.paths import components, neighbours
from ryu_bft.common.topology.reporting import Warn, located, some_of, suggestion

# Imported on demand, so that a built-in network never waits for a parser.
_PARSERS = {
    ".gexf": "xml_graphs:parse_xml_graph",
    ".gml": "gml:parse_gml",
    ".graphml": "graphml:parse_graphml",
    ".json": "node_link:parse_json",
    ".toml": "native:parse_toml",
    ".xml": "xml_graphs:parse_xml_graph",
    ".yaml": "native:parse_yaml",
    ".yml": "native:parse_yaml",
}
_PYTHON_FILE = re.compile(r"(?P<path>.+?\.py)(?::(?P<name>.*))?", re.IGNORECASE)

_log = logging.getLogger(__name__)


def load_topology(spec: str, warn: Warn = _log.warning) -> Topology:
    """Load a built-in network (`ring:5`), a file, or a Mininet class (`file.py:name`)."""

    def warn_about_spec(message: str) -> None:
        warn(f"{spec}: {message}")

    topology = _load(spec, warn_about_spec)
    largest, *cut_off = sorted(components(neighbours(topology)), key=len, reverse=True)
    if cut_off:
        warn_about_spec(
            f"the network is in {len(cut_off) + 1} parts: there is no path from {largest[0]} to "
            f"{some_of([name for part in cut_off for name in part])}; "
            "requests across a gap will be refused"
        )
    return topology


def _load(spec: str, warn: Warn) -> Topology:
    name, colon, argument = spec.partition(":")
    if name in builtin.NAMES:
        with located(spec):
            return builtin.build(name, argument if colon else None, warn)
    if match := _PYTHON_FILE.fullmatch(spec):
        from ryu_bft.common.topology.from_mininet import parse_mininet

        path = Path(match["path"])
        source = read_text(path)
        with located(spec):
            return parse_mininet(source, path, match["name"], warn)

    path = Path(spec)
    if path.suffix.lower() not in _PARSERS:
        remedy = suggestion(name, builtin.NAMES)
        raise InputError(
            f"unknown topology {spec!r}; {remedy + ' Use' if remedy else 'use'} {builtin.USAGE}, "
            f"a file ending in {', '.join(_PARSERS)}, or FILE.py:NAME"
        )
    # The GML standard prescribes ISO 8859-1, and yEd and older tools keep to it.
    text = read_text(path, fallback="latin-1" if path.suffix.lower() == ".gml" else None)
    module, function = _PARSERS[path.suffix.lower()].split(":")
    parse = getattr(importlib.import_module(f"ryu_bft.common.topology.{module}"), function)
    with located(spec):
        topology: Topology = parse(text, path.stem, warn)
    return topology
