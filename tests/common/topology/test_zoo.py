"""GraphML and GML. Each oddity is written in both, and must mean the same in both."""

import html
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.load import load_topology

ZOO = Path(__file__).with_name("zoo")

PARIS = {"label": "Paris", "Latitude": 48.857, "Longitude": 2.352}
LONDON = {"label": "London", "Latitude": 51.507, "Longitude": -0.128}
FAST = {"LinkSpeedRaw": 1e10}


def graphml(nodes, edges, directed=False):
    def data(attributes):
        return "".join(
            f'<data key="d{key}">{html.escape(str(value))}</data>'
            for key, value in attributes.items()
        )

    names = {name for attributes in (*nodes, *(edge[2] for edge in edges)) for name in attributes}
    return "\n".join(
        [
            '<?xml version="1.0" encoding="utf-8"?>',
            '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">',
            *(f'<key id="d{name}" attr.name="{name}"/>' for name in sorted(names)),
            f'<graph edgedefault="{"directed" if directed else "undirected"}">',
            *(f'<node id="{i}">{data(node)}</node>' for i, node in enumerate(nodes)),
            *(f'<edge source="{a}" target="{b}">{data(rest)}</edge>' for a, b, rest in edges),
            "</graph></graphml>",
        ]
    )


def gml(nodes, edges, directed=False):
    def data(attributes):
        return " ".join(
            f'{key} "{html.escape(value)}"' if isinstance(value, str) else f"{key} {value}"
            for key, value in attributes.items()
        )

    return "\n".join(
        [
            f'# a "comment [\ngraph [ directed {int(directed)}',
            *(f"node [ id {i} {data(node)} ]" for i, node in enumerate(nodes)),
            *(f"edge [ source {a} target {b} {data(rest)} ]" for a, b, rest in edges),
            "]",
        ]
    )


@pytest.fixture(params=[graphml, gml])
def graph(request, load):
    def graph(nodes, edges, directed=False, encoding="utf-8"):
        text = request.param(nodes, edges, directed)
        return load(f"net.{request.param.__name__}", text, encoding)

    return graph


def test_speed_delay_and_hosts(graph, warnings):
    topology = graph([PARIS, LONDON], [(0, 1, FAST)])
    [link] = topology.links
    assert (link.a, link.b, link.capacity_bps) == ("s1", "s2", 10**10)
    assert link.delay_ms == pytest.approx(344 * 0.005, rel=0.01)
    assert [(host.name, host.switch) for host in topology.hosts] == [("h1", "s1"), ("h2", "s2")]
    assert not warnings


@pytest.mark.parametrize(
    "speed", [{"LinkSpeed": "2.5", "LinkSpeedUnits": "G"}, {"bandwidth": "2500 Mbit/s"}]
)
def test_other_ways_to_give_a_speed(graph, speed):
    [link] = graph([PARIS, LONDON], [(0, 1, speed | {"delay": "7ms"})]).links
    assert (link.capacity_bps, link.delay_ms) == (2.5e9, 7)


def test_missing_speed(graph, warnings):
    assert graph([PARIS, LONDON], [(0, 1, {})]).links[0].capacity_bps == 10**9
    assert "1 of 1 links have no speed; they get the default of 1 Gbit/s" in warnings[0]


def test_missing_coordinates(graph, warnings):
    assert graph([PARIS, {"label": "Atlantis"}], [(0, 1, FAST)]).links[0].delay_ms == 1
    assert "(Atlantis); 1 link(s) get the default delay of 1 ms" in warnings[0]


def test_parallel_edges_of_no_length_between_equal_labels(graph, warnings):
    topology = graph([PARIS, PARIS], [(0, 1, FAST), (1, 0, FAST), (0, 1, FAST)])
    assert [(s.name, s.label) for s in topology.switches] == [("s1", "Paris"), ("s2", "Paris")]
    assert [(link.a_port, link.delay_ms) for link in topology.links] == [(2, 0), (3, 0), (4, 0)]
    assert not warnings


def test_self_loop(graph, warnings):
    assert len(graph([PARIS, LONDON], [(0, 0, {}), (0, 1, FAST)]).links) == 1
    [warning] = warnings
    assert "dropped 1 self-loop(s), at Paris" in warning


def test_disconnected(graph, warnings):
    assert len(graph([PARIS, LONDON, PARIS], [(0, 1, FAST)]).switches) == 3
    assert "2 parts: there is no path from s1 to s3" in warnings[0]


def test_opposite_directed_edges_are_one_link(graph, warnings):
    edges = [(0, 1, FAST), (1, 0, FAST), (1, 0, FAST)]
    assert len(graph([PARIS, LONDON], edges, directed=True).links) == 2
    assert "1 pair(s)" in warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_labels_stay_text(graph, encoding):
    label = '<script> Łódź & "x" [#1]'
    assert graph([{"label": label}], [], encoding=encoding).switches[0].label == label


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        ([], [], "no switches"),
        ([PARIS], [(0, 7, {})], "edge from '0' to '7': there is no switch '7'"),
        ([PARIS | {"Latitude": "north"}], [], "node '0': coordinates: 'north' is not a number"),
        ([PARIS, LONDON], [(0, 1, {"LinkSpeedRaw": -1})], "LinkSpeedRaw: '-1' is not a bandwidth"),
    ],
)
def test_bad_graphs(graph, nodes, edges, message):
    with pytest.raises(InputError, match=message):
        graph(nodes, edges)


def test_graphml_key_defaults_named_nodes_and_drawn_labels(load):
    topology = load(
        "net.graphml",
        """<graphml xmlns:y="urn:example:drawing">
        <key id="k" for="edge" attr.name="capacity"><default>5M</default></key>
        <graph><edge source="west" target="east"/><node id="west"/>
        <node id="east"><data key="g"><y:NodeLabel>Far East</y:NodeLabel></data></node>
        </graph></graphml>""",
    )
    assert [(s.name, s.label) for s in topology.switches] == [
        ("west", "west"),
        ("east", "Far East"),
    ]
    assert topology.links[0].capacity_bps == 5e6


@pytest.mark.parametrize("entity", ['"expanded"', 'SYSTEM "neighbour.txt"'])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_refused(load, entity, encoding):
    text = f'<!DOCTYPE g [<!ENTITY e {entity}>]><graphml><graph><node id="&e;"/></graph></graphml>'
    with pytest.raises(InputError, match=r"entities .* are refused"):
        load("net.graphml", text, encoding)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.graphml", "<graphml><graph>", "not valid XML"),
        ("a.graphml", "<html/>", "found 0 <graph>"),
        ("a.graphml", "<graphml><graph><node/></graph></graphml>", "<node> has no 'id'"),
        pytest.param("a.graphml", "<a>" * 100_000, "nested", id="deep-xml"),
        ("a.gml", "graph [\nnode [ id 0", "line 2: .* never closed"),
        ("a.gml", 'graph [\n\nlabel "x ]', "line 3: .* quotation mark"),
        ("a.gml", "graph [ node [ ] ]", "this node has no 'id'"),
        ("a.gml", "graph [ node [ id 0 ] node [ id 0 ] ]", "declared twice"),
        pytest.param("a.gml", "a [ " * 100_000, "nested", id="deep-gml"),
    ],
)
def test_bad_syntax(load, name, text, message):
    with pytest.raises(InputError, match=message):
        load(name, text)


@pytest.mark.parametrize(
    ("name", "switches", "links"),
    [
        ("Heanet", 7, 13),
        ("HiberniaIreland", 8, 8),
        ("Nsfcnet", 10, 10),
    ],
)
def test_zoo_networks_match_networkx(name, switches, links):
    path = ZOO / f"{name}.graphml"
    topology, oracle = load_topology(str(path)), nx.read_graphml(path)
    assert len(topology.switches) == len(topology.hosts) == switches
    assert len(topology.links) == links
    assert [s.label for s in topology.switches] == [label for _, label in oracle.nodes("label")]
    names = {node: f"s{i}" for i, node in enumerate(oracle, 1)}
    assert Counter((frozenset((x.a, x.b)), x.capacity_bps) for x in topology.links) == Counter(
        (frozenset((names[a], names[b])), speed)
        for a, b, speed in oracle.edges(data="LinkSpeedRaw", default=10**9)
        if a != b
    )


def test_a_zoo_networks_gml_equals_its_graphml():
    assert load_topology(f"{ZOO}/Heanet.gml") == load_topology(f"{ZOO}/Heanet.graphml")
