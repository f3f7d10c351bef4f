"""From what a user typed to a resolved topology."""

import importlib
import json
import logging
import re
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.common.textfile import read_text
from ryu_bft.common.topology import builtin, formats
from ryu_bft.common.topology.conditions import Conditions
from ryu_bft.common.topology.draft import wants_short_macs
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
_XML_CODE_PAGE = re.compile(
    rb"""<\?xml[^>]{1,80}encoding=["'](iso-8859-(?:[1-9]|1[013-6])|latin1|windows-125[0-8])["']""",
    re.IGNORECASE,
)

_log = logging.getLogger(__name__)


def load_topology(spec: str, warn: Warn = _log.warning) -> Topology:
    """Load a built-in network (`ring:5`), a file, or a Mininet class (`file.py:name`)."""
    topology, conditions = load_for_emulation(spec, warn)
    asked = ["autoStaticArp"] * conditions.has_static_arp
    asked += ["loss, jitter, queue sizes, and what hosts' links are given"] * bool(conditions.links)
    if asked:
        warn(f"{spec}: these apply only when `ryu-bft emulate` starts from it: {'; '.join(asked)}")
    return topology


def load_for_emulation(
    spec: str, warn: Warn, has_short_macs: bool = False
) -> tuple[Topology, Conditions]:
    def warn_about_spec(message: str) -> None:
        warn(f"{spec}: {message}")

    token = wants_short_macs.set(has_short_macs)
    try:
        topology, conditions = _load(spec, warn_about_spec)
    finally:
        wants_short_macs.reset(token)
    if has_short_macs and not any(host.mac.startswith("00:00:00:") for host in topology.hosts):
        warn_about_spec("--mac has no effect, as the file states each host's MAC address")
    # A built-in network is in one piece, and need not wait for the graph library.
    if _built_in(spec):
        return topology, conditions
    largest, *cut_off = sorted(components(neighbours(topology)), key=len, reverse=True)
    if cut_off:
        warn_about_spec(
            f"the network is in {len(cut_off) + 1} parts: there is no path from {largest[0]} to "
            f"{some_of([name for part in cut_off for name in part])}; "
            "requests across a gap will be refused"
        )
    return topology, conditions


def _load(spec: str, warn: Warn) -> tuple[Topology, Conditions]:
    if match := _PYTHON_FILE.fullmatch(spec):
        from ryu_bft.common.topology.formats.mininet_script import parse_mininet

        path = Path(match["path"])
        source = read_text(path)
        with located(spec):
            return parse_mininet(source, path, match["name"], warn)
    if name := _built_in(spec):
        with located(spec):
            return builtin.build(name, spec[len(name) :], warn), Conditions()
    return _load_file(spec, warn), Conditions()


def _built_in(spec: str) -> str | None:
    name = re.split("[:,]", spec)[0]
    is_file = Path(spec).suffix.lower() in _PARSERS or _PYTHON_FILE.fullmatch(spec)
    return name if name in builtin.NAMES and not is_file else None


def _load_file(spec: str, warn: Warn) -> Topology:
    path = Path(spec)
    if path.suffix.lower() not in _PARSERS:
        remedy = suggestion(re.split("[:,]", spec)[0], builtin.NAMES)
        raise InputError(
            f"unknown topology {spec!r}; {remedy + ' Use' if remedy else 'use'} {builtin.USAGE}, "
            f"a file ending in {', '.join(_PARSERS)}, or FILE.py:NAME"
        )
    module, function = _PARSERS[path.suffix.lower()].split(":")
    parse = getattr(importlib.import_module(f"{formats.__name__}.{module}"), function)
    text = read_text(path, encoding_of=_gml_encoding if module == "gml" else _declared_encoding)
    with located(spec):
        topology: Topology = parse(text, path.stem, warn)
    return topology


def _declared_encoding(data: bytes) -> str:
    declared = _XML_CODE_PAGE.match(data)
    return declared[1].decode() if declared else json.detect_encoding(data)


def _gml_encoding(data: bytes) -> str:
    """The standard says ISO 8859-1, and yEd keeps to it. Most other tools write Unicode."""
    encoding = json.detect_encoding(data)
    return "latin-1" if encoding == "utf-8" and data.decode(errors="ignore").isascii() else encoding
