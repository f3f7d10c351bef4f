"""Graph files in the style of the editors, libraries and collections that write them."""

import json

import msgspec
import networkx as nx
import pytest

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.load import load_topology
from tests.common.topology.test_zoo import LONDON, PARIS, graph  # noqa: F401


def joined(topology):
    labels = {switch.name: switch.label for switch in topology.switches}
    return sorted("-".join(sorted((labels[link.a], labels[link.b]))) for link in topology.links)


def test_drawing_coordinates_are_ignored_and_the_length_gives_the_delay(graph, warnings):  # noqa: F811
    nodes = [{"lon": 28, "lat": 24}, {"lon": 451, "lat": 201}, {"lon": 3, "lat": 4}]
    topology = graph(nodes, [(0, 1, {"dist": 200}), (0, 2, {})])
    assert [link.delay_ms for link in topology.links] == [1, 1]
    assert {switch.latitude for switch in topology.switches} == {None}
    assert "node 1 is at (201, 451), which is not on Earth" in warnings[0]


@pytest.mark.parametrize(
    ("nodes", "edge", "delay_ms"),
    [
        ([PARIS, LONDON], {"dist": 1000}, 5),
        ([PARIS, LONDON], {"dist": 0}, 0),
        ([PARIS, PARIS], {"length": 1000}, 0),
        ([{}, {}], {"length": 600}, 3),
        ([{}, {}], {"distance": "400 m"}, 0.002),
        ([{}, {}], {"length": "long"}, 1),
        ([{}, {}], {"latency": "10 ms", "dist": 9}, 10),
        ([{"lat": "NaN", "lon": "NaN"}, {}], {"delay": "NaN", "capacity": "0.0"}, 1),
    ],
)
def test_ways_to_give_a_delay_or_none(graph, nodes, edge, delay_ms):  # noqa: F811
    [link] = graph(nodes, [(0, 1, edge)]).links
    assert (link.delay_ms, link.capacity_bps) == (delay_ms, 10**9)


def test_a_speed_that_seems_to_lack_its_unit_is_pointed_out(graph, warnings):  # noqa: F811
    graph([PARIS, LONDON], [(0, 1, {"capacity": 100})])
    assert "such as 100 bit/s, as a bare number is in bit/s" in warnings[0]


@pytest.mark.parametrize("suffix", ["gml", "graphml", "gexf", "json"])
def test_what_networkx_writes(tmp_path, suffix):
    drawn = nx.MultiGraph(capacity_unit="Mbps")
    drawn.add_edges_from([("Köln", "a"), ("a", "Köln"), ("a", "A")], capacity=10, dist=200.0)
    path = tmp_path / f"net.{suffix}"
    if suffix == "json":
        path.write_text(json.dumps(nx.node_link_data(drawn, edges="edges")))
    else:
        getattr(nx, f"write_{suffix}")(drawn, path)
    topology = load_topology(str(path))
    assert joined(topology) == ["A-a", "Köln-a", "Köln-a"]
    # GEXF has no place for a graph's own attributes.
    capacity = 10 if suffix == "gexf" else 10**7
    assert {(link.capacity_bps, link.delay_ms) for link in topology.links} == {(capacity, 1)}


def test_yed_graphml_with_groups_and_lines_without_arrows(load):
    def node(key, label, inner=""):
        drawing = f"<y:ShapeNode><y:NodeLabel>{label}</y:NodeLabel></y:ShapeNode>"
        inner = inner and f'<graph edgedefault="directed">{inner}</graph>'
        return f'<node id="{key}"><data key="d">{drawing}</data>{inner}</node>'

    def line(a, b):
        arrows = '<y:PolyLineEdge><y:Arrows source="none" target="none"/></y:PolyLineEdge>'
        return f'<edge source="{a}" target="{b}"><data key="e">{arrows}</data></edge>'

    rack = node("n1::n1", "rack", node("n1::n1::n0", "c"))
    room = node("n1", "room", node("n1::n0", "b") + rack + line("n1::n0", "n1::n1::n0"))
    text = f"""<!DOCTYPE graphml SYSTEM "graphml.dtd"><graphml xmlns:y="urn:example:drawing">
        <graph edgedefault="directed">{node("n0", "a")}{room}
        {line("n0", "n1::n0")}{line("n1::n0", "n0")}{line("n0", "n1::n1")}</graph></graphml>"""
    topology = load("net.graphml", text)
    assert sorted(switch.label for switch in topology.switches) == ["a", "b", "c", "rack"]
    assert joined(topology) == ["a-b", "a-b", "a-rack", "b-c"]


def test_yed_gml_in_latin_1_with_a_group(load):
    text = """Creator "yFiles" graph [ hierarchic 1 directed 1
        node [ id 0 label "Köln" gid 2 graphics [ x 3.0 fill "#FFCC00" ] ]
        node [ id 1 label "b" ] node [ id 2 label "room" isGroup 1 ]
        edge [ source 0 target 1 graphics [ fill "#000000" ] ]
        edge [ source 1 target 0 graphics [ fill "#000000" ] ] ]"""
    topology = load("net.gml", text, "latin-1")
    assert (len(topology.switches), joined(topology)) == (2, ["Köln-b", "Köln-b"])


def test_damaged_utf_8_is_not_taken_for_latin_1(load):
    text = 'graph [ node [ id 0 label "Köln" ] ] #'.encode().decode("latin-1") + "\xff"
    with pytest.raises(InputError, match="not UTF-8"):
        load("net.gml", text, "latin-1")


def test_gephi_gml_says_of_each_edge_whether_it_is_directed(load):
    edges = "edge [ source 0 target 1 directed 0 ] edge [ source 1 target 0 directed 0 ]"
    text = f"graph [ directed 1 node [ id 0 Eigenvector-Centrality 1 ] node [ id 1 ] {edges} ]"
    assert len(load("net.gml", text).links) == 2


def test_a_hyperedge_becomes_a_link_or_a_switch(load, warnings):
    nodes = "".join(f'<node id="{key}"/>' for key in "abc")
    ends = ["".join(f'<endpoint node="{key}"/>' for key in keys) for keys in ("ab", "abc")]
    hyperedges = "".join(f"<hyperedge>{each}</hyperedge>" for each in ends)
    topology = load("net.graphml", f"<graphml><graph>{nodes}{hyperedges}</graph></graphml>")
    assert joined(topology) == ["a-b", "a-hyperedge 1", "b-hyperedge 1", "c-hyperedge 1"]
    assert "1 hyperedge(s) became a switch" in warnings[0]


def test_sndlib(load):
    nodes = "".join(
        f'<node id="{at["label"]}"><coordinates><x>{at["Longitude"]}</x>'
        f"<y>{at['Latitude']}</y></coordinates></node>"
        for at in (PARIS, LONDON)
    )
    ends = "<source>Paris</source><target>London</target>"
    text = f"""<network xmlns="urn:example:network"><networkStructure>
        <nodes coordinatesType="geographical">{nodes}</nodes><links><link>{ends}</link></links>
        </networkStructure><demands><demand>{ends}</demand></demands></network>"""
    [link] = load("net.xml", text).links
    assert link.delay_ms == pytest.approx(344 * 0.005, rel=0.01)


def test_what_show_prints_loads_again(load):
    original = load_topology("internet2")
    assert load("net.json", msgspec.json.encode(original).decode()) == original


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", "expected an object"),
        ('{"nodes": [{"id": 1}]}', "neither 'edges' nor 'links'"),
        ('{"nodes": [1], "edges": []}', "nodes: expected a list of objects"),
        ('{"nodes": [{"id": 1}], "links": [{"source": 1}]}', "a 'source' and a 'target'"),
        ('{"switches": ["s1"]}', "topology show --json"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_bad_json(load, text, message):
    with pytest.raises(InputError, match=f"net.json: .*{message}"):
        load("net.json", text)


def test_xml_may_declare_a_code_page(load):
    text = """<?xml version="1.0" encoding="ISO-8859-2"?>
    <graphml><graph edgedefault="undirected"><node id="Łódź"/></graph></graphml>"""
    assert load("net.graphml", text, "iso-8859-2").switches[0].label == "Łódź"
