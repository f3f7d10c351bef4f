"""Whatever a parser is given, it returns a valid topology or raises InputError."""

import json
import re

import msgspec
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.formats.gml import parse_gml
from ryu_bft.common.topology.formats.graphml import parse_graphml
from ryu_bft.common.topology.formats.native import parse_toml, parse_yaml
from ryu_bft.common.topology.formats.node_link import parse_json
from ryu_bft.common.topology.formats.xml_graphs import parse_xml_graph
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.validate import validate

SAMPLES = {
    parse_yaml: """
        switches: {a: &p {latitude: 1, longitude: 2}, b: {<<: *p, dpid: 7, label: "x"}}
        links: [[a, b], {a: a, b: b, capacity: 1G, km: 5}]
        hosts: {h1: a, h2: {switch: b, ip: 10.0.0.9},
          r: {pinned: true, gateway: 10.1.0.2, links: [a, {switch: b, ip: 10.1.0.1/24, port: 9}]}}
    """,
    parse_toml: """
        switches = { a = { latitude = 1, longitude = 2 }, b = { dpid = 7, label = "x" } }
        links = [["a", "b"], { a = "a", b = "b", capacity = "1G", delay = 5 }]
    """,
    parse_gml: """graph [ directed 1
        node [ id 0 label "x" Latitude 1 Longitude 2 ] node [ id 1 Latitude 3 Longitude 4 ]
        edge [ source 0 target 1 LinkSpeedRaw 5 dist 3 ] ]
    """,
    parse_graphml: """<?xml version="1.0" encoding="utf-8"?><graphml>
        <key id="k" attr.name="Latitude"><default>1</default></key><graph>
        <node id="0"><data key="lon">2</data></node><node id="1"/>
        <edge source="0" target="1"><data key="capacity">5</data></edge></graph></graphml>
    """,
    parse_xml_graph: """<gexf><graph defaultedgetype="directed"><attributes class="edge">
        <attribute id="0" title="length"><default>1</default></attribute></attributes>
        <nodes><node id="0" label="x"/><node id="1"/></nodes><edges><edge source="0" target="1">
        <attvalues><attvalue for="0" value="5"/></attvalues></edge></edges></graph></gexf>
    """,
    parse_json: """{"directed": true, "graph": {"delay_unit": "ms"},
        "nodes": [{"id": 0, "name": "x", "lat": 1, "lon": 2}, {"id": [1, 2]}],
        "edges": [{"source": 0, "target": [1, 2], "delay": 5, "bw": 3}]}
    """,
}
AWKWARD = [
    *["", "0", "-1", "1e999", "nan", "9" * 5000, "0x" + "f" * 5000, "null", "true", "a", "b", "c1"],
    *["\\ud800", "&#xD800;", "&#99999999;", "²", "!!binary", "2020-01-01", *"[]{}<>\"'&*:#\n"],
]
KEYS = ["name", "a", "b", "label", "latitude", "longitude", "dpid", "capacity", "km", "switch"]
values = st.recursive(
    st.sampled_from(AWKWARD) | st.integers() | st.floats() | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=6,
)
each_parser = pytest.mark.parametrize("parse", SAMPLES)


def check(parse, text):
    try:
        topology = parse(text, "name", lambda _: None)
    except InputError:
        return
    validate(topology)
    assert msgspec.json.decode(msgspec.json.encode(topology), type=Topology) == topology


@each_parser
def test_the_samples_are_valid(parse):
    assert len(parse(SAMPLES[parse], "name", lambda _: None).switches) == 2


@each_parser
@given(text=st.text())
def test_any_text(parse, text):
    check(parse, text)


@each_parser
@settings(max_examples=300)
@given(data=st.data())
def test_damaged_samples(parse, data):
    tokens = re.findall(r"\w+|\s+|.", SAMPLES[parse])
    replacements = st.sampled_from(AWKWARD) | st.sampled_from(tuple(tokens)) | st.text(max_size=3)
    for _ in range(data.draw(st.integers(1, 3))):
        tokens[data.draw(st.integers(0, len(tokens) - 1))] = data.draw(replacements)
    check(parse, "".join(tokens))


@given(st.sampled_from(["name", "defaults", "switches", "links", "hosts"]), values)
def test_any_shape_of_section(section, value):
    document = {"switches": ["a", "b"], section: value}
    check(parse_yaml, json.dumps(document))
    check(parse_toml, tomli_w.dumps(document))
