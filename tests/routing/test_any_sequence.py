"""After anything at all, switches hold exactly what the flows imply, and nothing is overbooked."""

from collections import Counter
from contextlib import suppress
from unittest.mock import patch

import networkx as nx
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from msgspec.structs import replace

from ryu_bft import CONTROLLER, Refusal, RefusedError, View, check_determinism
from ryu_bft.applications import Router
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import Request
from ryu_bft.common.packets import tcp_frame
from ryu_bft.routing.paths import fabric
from ryu_bft.routing.rerouting import jobs
from ryu_bft.state.transaction import Batch
from tests.routing.harness import Bed, M, mac, network, raw, who_has

LINKS = [(1, 2), (1, 2, 40, 1), (2, 3), (3, 4, 50, 0), (4, 1), (2, 4, 30, 2)]
TOPOLOGY = network(4, LINKS)
OPTIONS = {"default_bandwidth": "10M", "hosts_per_port": 2}
switches = st.sampled_from(("s1", "s2", "s3", "s4"))
# The first four are declared hosts.
macs = st.integers(1, 8).map(mac)


class Network(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.small_steps = patch.object(jobs, "FLOWS_PER_STEP", 2)
        self.small_steps.start()
        self.bed = Bed(TOPOLOGY, **OPTIONS)

    @rule(
        src=macs,
        dst=macs,
        megabits=st.sampled_from((5, 30, 60)),
        narrowing=st.sampled_from(((), (), ("tcp",), ("udp",), ("udp", 53), ("udp", 54))),
    )
    def reserve(self, src, dst, megabits, narrowing):
        with suppress(RefusedError):
            self.bed.reserve(src, dst, megabits, *narrowing)

    @precondition(lambda self: self.bed.flows())
    @rule(index=st.integers(0, 9))
    def release(self, index):
        flows = list(self.bed.flows().values())
        self.bed.release(flows[index % len(flows)])

    @rule(src=macs, dst=macs, elsewhere=st.none() | switches)
    def packet(self, src, dst, elsewhere):
        known, host = self.bed.host(src), TOPOLOGY.hosts[0]
        switch = elsewhere or (known.switch if known else "s1")
        self.bed.packet_in(switch, 1, tcp_frame(replace(host, mac=src), replace(host, mac=dst), 80))

    @rule(switch=switches, down=st.sets(st.integers(1, 5), max_size=2))
    def change_ports(self, switch, down):
        self.bed.report_ports(switch, {1, *self.bed.router.fabric.exits[switch]} - down)

    @rule(switch=switches)
    def lose_switch(self, switch):
        self.bed.report_ports(switch, ())

    @rule(switch=switches)
    def expire(self, switch):
        self.bed.expire(switch)

    @invariant()
    def is_consistent(self):
        self.bed.check()
        assert len(self.bed.known_macs()) <= 4 + 4 * 2

    @invariant()
    def a_learned_host_with_flows_is_marked_as_in_use(self):
        declared, counted = {raw(host.mac) for host in TOPOLOGY.hosts}, Counter()
        for switch in self.bed.machine.switches:
            for key, value in self.bed.machine.partitions[switch].entries.items():
                if key.startswith("flows/"):
                    counted[raw(key[6:])] += int(value)
        ends = [m for f in self.bed.flows().values() if f.hops for m in (f.src_mac, f.dst_mac)]
        assert counted == Counter(end for end in ends if end not in declared)

    @invariant()
    def no_stranded_flow_would_fit(self):
        tx = Batch(self.bed.machine.partitions, self.bed.machine.switches)
        for flow in self.bed.flows().values():
            if not flow.hops:
                with pytest.raises(Refusal):
                    self.bed.router._flows(tx).place(flow)

    @invariant()
    def a_broadcast_gets_once_to_each_port_that_it_can(self):
        view = View(self.bed.machine.partitions)
        graph = nx.Graph((k.a, k.b) for k in TOPOLOGY.links if fabric.is_up(view, k))
        graph.add_node("s1")
        joined = nx.node_connected_component(graph, "s1")
        wanted = sorted((switch, 1) for switch in joined if 1 in fabric.ports_up(view, switch))
        assert self.bed.reach("s1", CONTROLLER, who_has("10.9.9.9", mac(99), "0.0.0.0")) == wanted

    def teardown(self):
        try:
            self.check_that_one_batch_does_the_same()
        finally:
            self.small_steps.stop()

    def check_that_one_batch_does_the_same(self):
        serial, batched = self.bed.machine, Bed(TOPOLOGY, **OPTIONS).machine
        requests = [step for step in self.bed.steps if isinstance(step, Request)]
        outcome = batched.execute(requests)
        batched.apply(outcome)
        for result in outcome.results:
            receipt = serial.receipt((result.requester, result.counter))
            assert (result.status, result.payload) == (receipt.status, receipt.payload)
        assert contents(batched) == contents(serial)


def contents(machine):
    return [(each.name, each.entries, each.table) for each in machine.partitions.freeze()]


TestAnySequence = Network.TestCase
TestAnySequence.settings = settings(
    max_examples=60, stateful_step_count=30, phases=[Phase.generate]
)


def test_the_router_is_deterministic():
    def script(bed):
        for src in range(1, 5):
            for dst in range(1, 5):
                bed.send(f"h{src}", f"h{dst}")
        bed.call(encode(Reserve("h1", "h3", 60 * M)))
        bed.set_link("s1", "s2", up=False)
        bed.packet_in("s3", 1, who_has("10.0.0.77", mac(1), "10.0.0.1"))
        bed.expire("s2")
        bed.query(b"flows")

    check_determinism(Router, script, TOPOLOGY)
