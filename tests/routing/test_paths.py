"""Choosing paths, and booking and enforcing bandwidth."""

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_bft import IPV4, IPV6, UDP, InputError, RefusedError
from tests.routing.harness import Bed, M, line, network, ring

switch = st.integers(1, 6)
pair = st.tuples(switch, switch).filter(lambda ends: ends[0] != ends[1])
link = st.tuples(pair, st.sampled_from((10, 25, 100)), st.sampled_from((0, 0, 0.5, 3)))


@settings(max_examples=60)
@given(st.lists(link, max_size=12), st.lists(st.tuples(pair, st.integers(1, 12)), max_size=10))
def test_every_path_is_as_cheap_as_the_one_networkx_finds(links, wishes):
    bed = Bed(network(6, [(*ends, megabits, delay) for ends, megabits, delay in links]))
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(bed.machine.switches)
    for k in bed.topology.links:
        graph.add_edge(k.a, k.b, k.a_port, link=k, load=0)
        graph.add_edge(k.b, k.a, k.b_port, link=k, load=0)

    def cost(edge):
        empty = round((1 + edge["link"].delay_ms) * M)
        return empty + empty * 4 * edge["load"] // edge["link"].capacity_bps

    for (src, dst), megabits in wishes:
        roomy = nx.MultiDiGraph()
        roomy.add_nodes_from(graph)
        for a, b, edge in graph.edges(data=True):
            if edge["load"] + megabits * M <= edge["link"].capacity_bps:
                roomy.add_edge(a, b, weight=cost(edge))
        if not nx.has_path(roomy, f"s{src}", f"s{dst}"):
            why = "free" if nx.has_path(graph, f"s{src}", f"s{dst}") else "are not connected"
            with pytest.raises(RefusedError, match=why):
                bed.reserve(f"h{src}", f"h{dst}", megabits)
            continue
        hops = bed.reserve(f"h{src}", f"h{dst}", megabits).hops
        edges = [graph[a.switch][b.switch][a.out_port] for a, b in nx.utils.pairwise(hops)]
        assert sum(map(cost, edges)) == nx.dijkstra_path_length(roomy, f"s{src}", f"s{dst}")
        for edge in edges:
            edge["load"] += megabits * M
    bed.check()


def test_a_loaded_link_is_avoided_once_the_detour_is_cheaper():
    bed = Bed(ring(3))
    paths = [bed.reserve("h1", "h2", 20).path for _ in range(3)]
    assert paths == [["s1", "s2"], ["s1", "s2"], ["s1", "s3", "s2"]]


def test_each_direction_has_its_own_capacity_to_the_last_bit():
    bed = Bed(line(2))
    bed.reserve("h1", "h2", 100)
    bed.reserve("h2", "h1", 100)
    with pytest.raises(RefusedError, match="no path from h1 to h2 has 1 bit/s free"):
        bed.reserve("h1", "h2", 1 / M)


def test_parallel_links_are_booked_apart():
    bed = Bed(network(2, [(1, 2), (1, 2)]))
    assert [bed.reserve("h1", "h2", 60).hops[0].out_port for _ in range(2)] == [2, 3]
    with pytest.raises(RefusedError, match="60 Mbit/s free"):
        bed.reserve("h1", "h2", 60)


@pytest.mark.parametrize(
    ("wish", "reason"),
    [
        (("h1", "h2", 101), "no path from h1 to h2 has 101 Mbit/s free"),
        (("h1", "h3", 1), "no path from h1 to h3: s1 and s3 are not connected"),
        (("h1", "h9", 1), "there is no host 'h9'"),
        (("", "h2", 1), "there is no host ''"),
        (("h1", "10.0.0.1", 1), "are both h1"),
        (("h1", "h2", 1, None, 80), "a port needs a protocol"),
        (("h1", "h2", 0), "not a reserve or release"),
        (("h1", "h2", 1, "sctp"), "not a reserve or release"),
    ],
)
def test_a_refusal_says_why_and_leaves_nothing(wish, reason):
    bed = Bed(network(3, [(1, 2)]))
    with pytest.raises(RefusedError, match=reason):
        bed.reserve(*wish)
    assert not bed.flows()
    bed.check()


@pytest.mark.parametrize("name", ["10.0.0.2", "fd00::2", "02:00:00:00:00:02"])
def test_a_host_may_be_named_by_an_address(name):
    assert Bed(line(2)).reserve("h1", name, 1).dst == "h2"


def test_only_the_owner_or_an_administrator_releases():
    bed = Bed(line(2))
    first, second = (bed.reserve("h1", "h2", 50, caller="client1") for _ in range(2))
    with pytest.raises(RefusedError, match="belongs to client1"):
        bed.release(first, "client2")
    bed.release(first, "client1")
    bed.release(second, "admin")
    with pytest.raises(RefusedError, match="there is no flow"):
        bed.release(first)
    assert not bed.flow_rules("s1") and not bed.meters("s1")
    assert bed.reserve("h1", "h2", 100).hops


def test_reservations_on_one_path_share_a_meter_at_the_ingress():
    bed = Bed(line(3))
    first = bed.reserve("h1", "h3", 10)
    bed.reserve("h1", "h3", 5)
    assert [bed.meters(name) for name in ("s1", "s2", "s3")] == [{1: 15_000}, {}, {}]
    assert [rule.meter for rule in bed.flow_rules("s1")] == [1]
    bed.release(first)
    assert bed.meters("s1") == {1: 5000}


def test_of_two_lanes_the_first_carries_the_traffic_until_it_is_released():
    bed = Bed(ring(4))
    first, second = bed.reserve("h1", "h3", 60), bed.reserve("h1", "h3", 60)
    assert first.path != second.path
    assert bed.flow_rules("s1")[0].output == first.hops[0].out_port
    narrowed = bed.reserve("h1", "h3", 1, "udp")
    assert [bed.is_shadowed(flow) for flow in (first, second, narrowed)] == [False, True, False]
    bed.release(narrowed)
    bed.release(first)
    assert not bed.is_shadowed(first) and not bed.is_shadowed(second)
    assert bed.flow_rules("s1")[0].output == second.hops[0].out_port
    assert bed.send("h1", "h3")


def test_the_narrower_reservation_wins_for_both_ip_versions():
    bed = Bed(line(2))
    bed.send("h1", "h2")
    for narrowing in (("udp", 53), (), ("udp",)):
        bed.reserve("h1", "h2", 1, *narrowing)
    outward = [rule.match for rule in bed.flow_rules("s1") if rule.match.in_port == 1]
    assert [(match.eth_type, match.ip_proto, match.dst_port) for match in outward] == [
        *[(IPV6, UDP, 53), (IPV4, UDP, 53), (IPV6, UDP, None), (IPV4, UDP, None)],
        *[(None, None, None)] * 2,
    ]
    bed.check()


def test_a_path_claims_only_its_own_switches_and_a_refusal_all_that_mattered():
    bed = Bed(ring(5))

    def claimed():
        return {name for name in bed.machine.switches if bed.machine.version(name) > 1}

    bed.reserve("h1", "h2", 100)
    assert claimed() == {"s1", "s2"}
    with pytest.raises(RefusedError):
        bed.reserve("h4", "h2", 101)
    assert claimed() == bed.machine.switches


@pytest.mark.parametrize(
    "options",
    [{"idle_seconds": bad} for bad in (0, 1.5, "5", True)]
    + [{"default_bandwidth": bad} for bad in (0, "fast", None, [1], True)],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, InputError), match=r"idle_seconds|bandwidth"):
        Bed(line(2), **options)
