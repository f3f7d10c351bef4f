from collections import Counter
from itertools import combinations

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from ryu_bft.common.topology.draft import Draft
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.paths import delays_ms
from ryu_bft.common.topology.placement import place_replicas


@st.composite
def topologies(draw):
    names = [f"s{i + 1}" for i in range(draw(st.integers(1, 8)))]
    switch = st.sampled_from(names)
    draft = Draft("random", warn=lambda _: None)
    for name in names:
        draft.add_switch(name)
    for a, b, delay in draw(st.lists(st.tuples(switch, switch, st.integers(0, 9)), max_size=14)):
        draft.add_link(a, b, delay_ms=delay / 4)
    return draft.resolve()


def graph_of(topology):
    graph = nx.MultiGraph()
    graph.add_nodes_from(switch.name for switch in topology.switches)
    graph.add_weighted_edges_from((link.a, link.b, link.delay_ms) for link in topology.links)
    return graph


def worst_cut_off(topology, replicas):
    """The most switches that one failed link or switch leaves with no replica."""
    graph = graph_of(topology)
    damaged = [nx.restricted_view(graph, [node], []) for node in graph]
    damaged += [nx.restricted_view(graph, [], [edge]) for edge in graph.edges]
    return max(
        sum(len(part) for part in nx.connected_components(rest) if part.isdisjoint(replicas))
        for rest in damaged
    )


@given(topologies())
def test_delays_match_networkx(topology):
    assert delays_ms(topology) == dict(nx.all_pairs_dijkstra_path_length(graph_of(topology)))


@given(topologies(), st.integers(0, 20))
def test_replicas_are_shared_out_evenly(topology, count):
    placed = Counter(place_replicas(topology, count))
    loads = [placed[switch.name] for switch in topology.switches]
    assert sum(loads) == placed.total() == count
    assert max(loads) - min(loads) <= 1


def test_fat_tree_replicas_take_pods_in_turn_and_stay_on_leaves():
    topology = replace(load_topology("fat-tree"), name="known by its shape")
    assert " ".join(place_replicas(topology, 10)) == "s1 s3 s5 s7 s2 s4 s6 s8 s1 s3"


def test_a_ring_is_divided_evenly():
    positions = [int(name[1:]) for name in place_replicas(load_topology("ring:12"), 4)]
    assert [position - positions[0] for position in positions] == [0, 3, 6, 9]


@pytest.mark.parametrize("count", [4, 7, 10, 13])
def test_no_single_failure_cuts_an_internet2_switch_off(count):
    topology = load_topology("internet2")
    assert worst_cut_off(topology, place_replicas(topology, count)) == 0
    assert worst_cut_off(topology, [f"s{i + 1}" for i in range(count)]) > 0


def test_coverage_matches_exhaustive_search_on_a_network_with_a_spur_and_an_island(load):
    topology = load(
        "net.yaml",
        """
        switches: [a, b, c, d, e, f, g, h]
        links: [[a, b], [b, c], [c, a], [c, d], [d, e], [e, f], [g, h]]
        """,
    )
    for count in (2, 3, 4):
        best = min(worst_cut_off(topology, choice) for choice in combinations("abcdefgh", count))
        assert worst_cut_off(topology, place_replicas(topology, count)) == best
