"""Walks packets through the bootstrap messages, as decoded by os-ken's parser."""

import struct
from ipaddress import IPv4Address, IPv4Network
from itertools import permutations

import networkx as nx
import pytest
from msgspec.structs import replace

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.placement import place_replicas
from ryu_bft.deployment.bootstrap import bootstrap_messages
from ryu_bft.deployment.control_plan import plan_endpoints
from tests.lab.emulation.harness import decode, make_topology, ofp, parser

MAX_HOPS = 200
# Parallel links, a triangle, a link with no alternative, and a switch that is cut off.
ODD = make_topology(6, [(1, 2, 1), (1, 2, 2), (2, 3, 1), (3, 4, 1), (4, 2, 5), (4, 5, 1)])


class Model:
    def __init__(self, topology, replicas):
        self.topology = topology
        places = place_replicas(topology, replicas)
        placement = {f"c{n}": switch for n, switch in enumerate(places, 1)}
        self.endpoints = list(plan_endpoints(topology, placement).values())
        self.pairs = [(a, b) for a, b in permutations(self.endpoints, 2) if a.talks_to(b)]
        self.cables = {}
        for link in topology.links:
            self.cables[link.a, link.a_port] = link, (link.b, link.b_port)
            self.cables[link.b, link.b_port] = link, (link.a, link.a_port)
        self.groups, self.flows = {}, {}
        self.messages = bootstrap_messages(topology, self.endpoints)
        for switch, messages in self.messages.items():
            for message in messages:
                self._install(switch, message)

    def _install(self, switch, raw):
        if raw[1] == ofp.OFPT_GROUP_MOD:
            command, kind, group = struct.unpack_from("!HBxI", raw, 8)
            assert (command, kind) == (ofp.OFPGC_ADD, ofp.OFPGT_FF)
            first = parser.OFPBucket.parser(raw, 16)
            self.groups[switch, group] = first, parser.OFPBucket.parser(raw, 16 + first.len)
            return
        flow = decode(raw)
        assert (flow.xid, flow.table_id, flow.cookie, flow.flags, flow.command) == (0,) * 5
        match = dict(flow.match.items())
        target = match["ipv4_dst"]
        subnet = IPv4Network("/".join(target) if isinstance(target, tuple) else target)
        assert subnet.subnet_of(IPv4Network("10.255.0.0/16"))
        if not flow.instructions:
            assert flow.priority == 0xF000
            return
        assert flow.priority > 0xF000
        rules = self.flows.setdefault((switch, match["in_port"], match["vlan_vid"]), {})
        assert subnet not in rules
        rules[subnet] = flow.instructions[0].actions

    def walk(self, source, destination, failed=()):
        """The links that a packet crosses, or None if it is dropped."""
        (switch, in_port), vlan, crossed = (source.switch, source.port), 0, []
        address = IPv4Address(destination.ip)

        def is_up(port):
            return self.cables.get((switch, port), [None])[0] not in failed

        for _ in range(MAX_HOPS):
            rules = self.flows.get((switch, in_port, vlan), {})
            actions = next((a for subnet, a in rules.items() if address in subnet), None)
            if actions and actions[0].type == ofp.OFPAT_GROUP:
                buckets = self.groups[switch, actions[0].group_id]
                actions = next((b.actions for b in buckets if is_up(b.watch_port)), None)
            if not actions:
                return None
            *edits, output = actions
            for edit in edits:
                vlan = edit.value if edit.type == ofp.OFPAT_SET_FIELD else 0
            port = in_port if output.port == ofp.OFPP_IN_PORT else output.port
            if output.port == in_port or not is_up(port):
                return None
            if (switch, port) not in self.cables:
                assert (switch, port, vlan) == (destination.switch, destination.port, 0)
                return crossed
            link, (switch, in_port) = self.cables[switch, port]
            crossed.append(link)
        raise AssertionError(f"a loop from {source.name} to {destination.name}")

    def graph(self, failed=()):
        graph = nx.MultiGraph()
        graph.add_nodes_from(switch.name for switch in self.topology.switches)
        for link in set(self.topology.links) - set(failed):
            graph.add_edge(link.a, link.b, weight=link.delay_ms)
        return graph

    def check_delivery(self, failed):
        parts = nx.connected_components(self.graph(failed))
        part = {switch: n for n, switches in enumerate(parts) for switch in switches}
        for a, b in self.pairs:
            delivered = self.walk(a, b, failed) is not None
            assert delivered == (part[a.switch] == part[b.switch]), (a.name, b.name, failed)


@pytest.fixture(scope="module", params=[("internet2", 10), ("fat-tree", 4), ("ring:5", 4), None])
def model(request):
    if request.param is None:
        return Model(ODD, 3)
    name, replicas = request.param
    return Model(load_topology(name), replicas)


def test_paths_have_the_least_delay(model):
    best = dict(nx.all_pairs_dijkstra_path_length(model.graph()))
    for a, b in model.pairs:
        if b.switch in best[a.switch]:
            delay = sum(link.delay_ms for link in model.walk(a, b))
            assert delay == pytest.approx(best[a.switch][b.switch], abs=0.01)


def test_any_link_may_fail_where_another_path_exists(model):
    for link in model.topology.links:
        model.check_delivery({link})


def test_any_switch_may_fail_where_another_path_exists(model):
    for switch in model.topology.switches:
        model.check_delivery({k for k in model.topology.links if switch.name in (k.a, k.b)})


def test_no_two_failures_make_a_loop(model):
    diverted = 0
    for a, b in model.pairs[:: 1 + len(model.pairs) // 100]:
        for first in model.walk(a, b) or ():
            for second in model.walk(a, b, {first}) or ():
                model.walk(a, b, {first, second})
                diverted += 1
    assert diverted


def test_only_links_and_control_ports_are_let_in(model):
    trusted = {*model.cables, *((e.switch, e.port) for e in model.endpoints)}
    assert {(switch, port) for switch, port, _ in model.flows} <= trusted
    assert not trusted & {(host.switch, host.port) for host in model.topology.hosts}


def test_groups_come_first_and_tables_stay_small(model):
    for messages in model.messages.values():
        kinds = [message[1] for message in messages]
        assert kinds == sorted(kinds, key=[ofp.OFPT_GROUP_MOD, ofp.OFPT_FLOW_MOD].index)
        assert len(messages) < 300


@pytest.mark.parametrize(
    ("topology", "placement", "message"),
    [
        (ODD, {"c1": "s9"}, "not a switch"),
        (ODD, {"h1": "s1"}, "named like replica h1"),
        (replace(ODD, hosts=(replace(ODD.hosts[0], ip="10.255.3.1"),)), {}, "give it another"),
    ],
)
def test_a_plan_that_cannot_work_is_refused(topology, placement, message):
    with pytest.raises(InputError, match=message):
        plan_endpoints(topology, placement)
