"""Choosing paths, and booking and enforcing bandwidth."""

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_bft import IPV4, IPV6, UDP, InputError, RefusedError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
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

    for port, ((src, dst), megabits) in enumerate(wishes, 1):
        roomy = nx.MultiDiGraph()
        roomy.add_nodes_from(graph)
        for a, b, edge in graph.edges(data=True):
            if edge["load"] + megabits * M <= edge["link"].capacity_bps:
                roomy.add_edge(a, b, weight=cost(edge))
        if not nx.has_path(roomy, f"s{src}", f"s{dst}"):
            why = "free" if nx.has_path(graph, f"s{src}", f"s{dst}") else "are not connected"
            with pytest.raises(RefusedError, match=why):
                bed.reserve(f"h{src}", f"h{dst}", megabits, "tcp", port)
            continue
        hops = bed.reserve(f"h{src}", f"h{dst}", megabits, "tcp", port).hops
        edges = [graph[a.switch][b.switch][a.out_port] for a, b in nx.utils.pairwise(hops)]
        assert sum(map(cost, edges)) == nx.dijkstra_path_length(roomy, f"s{src}", f"s{dst}")
        for edge in edges:
            edge["load"] += megabits * M
    bed.check()


def test_a_loaded_link_is_avoided_once_the_detour_is_cheaper():
    bed = Bed(ring(3))
    paths = [bed.reserve("h1", "h2", 20, "tcp", port).path for port in (1, 2, 3)]
    assert paths == [["s1", "s2"], ["s1", "s2"], ["s1", "s3", "s2"]]


def test_each_direction_has_its_own_capacity_to_the_last_bit():
    bed = Bed(line(2))
    bed.reserve("h1", "h2", 100)
    bed.reserve("h2", "h1", 100)
    with pytest.raises(RefusedError, match="no path from h1 to h2 has 1 bit/s free"):
        bed.reserve("h1", "h2", 1 / M)


def test_parallel_links_are_booked_apart():
    bed = Bed(network(2, [(1, 2), (1, 2)]))
    assert [bed.reserve("h1", "h2", 60, kind).hops[0].out_port for kind in ("tcp", "udp")] == [2, 3]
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
    assert [bed.meters(name) for name in ("s1", "s2", "s3")] == [{2: 15_000}, {}, {}]
    assert [rule.meter for rule in bed.flow_rules("s1")] == [2]
    bed.release(first)
    assert bed.meters("s1") == {2: 5000}


def test_reservations_with_one_match_take_one_path_and_carry_their_sum():
    bed = Bed(ring(4))
    first, second = bed.reserve("h1", "h3", 30), bed.reserve("h1", "h3", 30)
    assert first.hops == second.hops and list(bed.meters("s1").values()) == [60_000]
    assert not bed.is_shadowed(second)
    with pytest.raises(RefusedError, match="50 Mbit/s free beside the 60 Mbit/s of the same"):
        bed.reserve("h1", "h3", 50)
    bed.check()


def test_they_move_together_to_a_path_with_room_for_their_sum():
    bed = Bed(ring(4))
    first = bed.reserve("h1", "h3", 30)
    bed.reserve("h2", "h3", 60)
    second = bed.reserve("h1", "h3", 30)
    assert first.path == ["s1", "s2", "s3"]
    assert bed.flows()[first.id].path == second.path == ["s1", "s4", "s3"]
    bed.check()


def test_learned_flows_yield_to_a_reservation_and_go_on_as_best_effort():
    bed = Bed(line(3), default_bandwidth="40M")
    assert bed.send("h1", "h2") and bed.send("h1", "h3")
    half = bed.reserve("h1", "h2", 50, "udp")
    assert sorted(f.bandwidth_bps for f in bed.flows().values() if f.src == "h1") == [
        0,
        40 * M,
        50 * M,
    ]
    assert sorted(bed.meters("s1").values()) == [45_000, 50_000]
    bed.check()
    rest = bed.reserve("h1", "h2", 50, "udp")
    assert bed.send("h1", "h3") and sorted(bed.meters("s1").values()) == [5000, 100_000]
    bed.check()
    bed.release(half)
    bed.release(rest)
    assert not bed.meters("s1")
    bed.check()


def test_new_hosts_talk_across_a_link_that_is_fully_booked():
    bed = Bed(line(3))
    bed.reserve("h1", "h2", 100)
    bed.reserve("h2", "h1", 100)
    assert bed.send("h1", "h3") and bed.send("h3", "h1")
    assert [flow.bandwidth_bps for flow in bed.flows().values() if not flow.reserved] == [0, 0]
    bed.check()


def test_fragments_share_the_meter_of_one_port_and_get_the_sum_of_several():
    bed = Bed(line(2))

    def meters():
        rules = [r for r in bed.flow_rules("s1") if r.match.eth_type == IPV4]
        return {rule.match.dst_port: rule.meter for rule in rules}

    first = bed.reserve("h1", "h2", 1, "udp", 53)
    assert meters()[0] == meters()[53]
    second = bed.reserve("h1", "h2", 2, "udp", 54)
    assert bed.meters("s1")[meters()[0]] == 3000
    bed.release(first)
    assert meters()[0] == meters()[54]
    wide = bed.reserve("h1", "h2", 10)
    assert bed.meters("s1")[meters()[0]] == 12_000
    bed.release(second)
    bed.release(wide)
    assert not bed.flow_rules("s1") and not bed.meters("s1")


@pytest.mark.parametrize("depth", [1, 500, 980, 3000])
def test_a_command_with_a_surplus_element_is_refused_however_deep(depth):
    good = encode(Reserve("h1", "h2", M))
    nested = b"\x91" * depth + b"\xc0"
    for payload in (bytes([good[0] + 1]) + good[1:] + nested, good[:-1] + nested, nested):
        with pytest.raises(RefusedError, match="not a reserve or release"):
            Bed(line(2)).call(payload)


def test_the_narrower_reservation_wins_for_both_ip_versions():
    bed = Bed(line(2))
    bed.send("h1", "h2")
    for narrowing in (("udp", 53), (), ("udp",)):
        bed.reserve("h1", "h2", 1, *narrowing)
    outward = [rule.match for rule in bed.flow_rules("s1") if rule.match.in_port == 1]
    assert [(match.eth_type, match.ip_proto, match.dst_port) for match in outward] == [
        *[(IPV6, UDP, 53), (IPV4, UDP, 53), (IPV6, UDP, 0), (IPV4, UDP, 0), (IPV6, 44, None)],
        *[(IPV6, 44, None), (IPV6, UDP, None), (IPV4, UDP, None)],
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
        bed.reserve("h2", "h4", 101)
    assert claimed() == bed.machine.switches


@pytest.mark.parametrize(
    "options",
    [{"idle_seconds": bad} for bad in (0, 1.5, "5", True)]
    + [{"hosts_per_port": bad} for bad in (0, 1.5, "5", True, 10**6)]
    + [{"broadcast_rate": bad} for bad in (0, "fast", [1])]
    + [{"default_bandwidth": bad} for bad in (0, "fast", None, [1], True)],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, InputError), match=r"idle_seconds|bandwidth|hosts_per_port"):
        Bed(line(2), **options)
