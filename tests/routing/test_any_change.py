"""After any changes to the network, mixed with all else, the router's books are right."""

from contextlib import suppress
from unittest.mock import patch

import networkx as nx
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import invariant, rule
from msgspec.structs import replace

from ryu_bft import CONTROLLER, RefusedError, View
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.network import Drain
from ryu_bft.common.messages.service import Request
from ryu_bft.routing import reconfiguration
from ryu_bft.routing.paths import fabric
from tests.routing import test_any_sequence as base
from tests.routing.changing import ChangingBed, host, link, minus, plus
from tests.routing.harness import M, mac, raw, who_has

numbers = st.integers(1, 5)
# Hosts are on ports 1 and 2 at first, so they and links come to want the same ones.
ports = st.integers(1, 6)


class ChangingNetwork(base.Network):
    def __init__(self):
        super().__init__()
        self.few_at_once = patch.object(reconfiguration, "_DRAINED_AT_ONCE", 1)
        self.few_at_once.start()
        self.bed = ChangingBed(base.TOPOLOGY, **base.OPTIONS)
        # Guards that are gone can report nothing.
        execute = self.bed._execute

        def unless_gone(caller, body):
            is_gone = caller.startswith("s") and caller not in self.bed.machine.switches
            return b"\x93\xa7Verdict\xc2\xc0" if is_gone else execute(caller, body)

        self.bed._execute = unless_gone

    def teardown(self):
        try:
            super().teardown()
        finally:
            self.few_at_once.stop()

    def apply(self, topology, is_reported=True):
        with suppress(RefusedError, InputError):
            self.bed.apply(topology) if is_reported else self.bed.change(self.bed.replan(topology))

    @rule(a=numbers, b=numbers, a_port=ports, b_port=ports, is_reported=st.booleans())
    def add_link(self, a, b, a_port, b_port, is_reported):
        topology = self.bed.topology
        taken = [h.name for h in topology.hosts if (h.switch, h.port) == (f"s{a}", a_port)]
        new = {n for n in (a, b) if f"s{n}" not in self.bed.machine.switches}
        grown = plus(minus(topology, *taken), *sorted(new), link(a, a_port, b, b_port))
        self.apply(grown, is_reported)

    @rule(index=st.integers(0, 9), megabits=st.sampled_from((None, 10, 40, 100)))
    def remove_or_resize_link(self, index, megabits):
        for old in self.bed.topology.links[index:][:1]:
            resized = [replace(old, capacity_bps=megabits * M)] if megabits else []
            self.apply(plus(minus(self.bed.topology, old), *resized))

    @rule(number=st.integers(1, 8), switch=numbers, port=st.none() | ports)
    def move_or_remove_host(self, number, switch, port):
        moved = [host(number, switch, port)] if port else []
        self.apply(plus(minus(self.bed.topology, f"h{number}"), *moved))

    @rule(switches=st.sets(st.integers(2, 5), max_size=2))
    def remove_switches(self, switches):
        self.apply(minus(self.bed.topology, *(f"s{number}" for number in switches)))

    @rule(switch=numbers, port=st.none() | ports, is_drained=st.booleans(), then=st.booleans())
    def drain(self, switch, port, is_drained, then):
        with suppress(RefusedError):
            self.bed.change(Drain(f"s{switch}", (port,) if port else (), is_drained), then)
            # The next change comes before the flows have turned.
            self.bed.change(Drain("s1", (), is_drained=not is_drained))

    @rule(rate=st.sampled_from(("1M", "2M", None)), idle=st.sampled_from((5, None)))
    def set_options(self, rate, idle):
        self.bed.set_options(broadcast_rate=rate, idle_seconds=idle)

    @rule(switch=base.switches, down=st.sets(ports, max_size=2))
    def change_ports(self, switch, down):
        self.bed.report_ports(switch, (self.bed.ports_of(switch) | {1}) - down)

    @invariant()
    def is_consistent(self):
        self.bed.check()
        for switch in ("s2", "s3", "s4", "s5"):
            if switch not in self.bed.machine.switches:
                assert not self.bed.machine.partitions[switch].entries
        for each in self.bed.hosts().values():
            assert each.switch in self.bed.machine.switches
            assert (each.switch, each.port) not in self.bed._cables
        for each in self.bed.topology.hosts:
            assert self.bed.host(each.mac).name == each.name

    @invariant()
    def a_learned_host_with_flows_is_marked_as_in_use(self):
        machine, declared = self.bed.machine, {raw(each.mac) for each in self.bed.topology.hosts}
        entries = [item for s in machine.switches for item in machine.partitions[s].entries.items()]
        counted = sum(int(value) for key, value in entries if key.startswith("flows/"))
        ends = [m for f in self.bed.flows().values() if f.hops for m in (f.src_mac, f.dst_mac)]
        assert counted == sum(end not in declared for end in ends)

    @invariant()
    def a_broadcast_gets_once_to_each_port_that_it_can(self):
        view = View(self.bed.machine.partitions)
        graph = nx.Graph((k.a, k.b) for k in self.bed.topology.links if fabric.is_up(view, k))
        graph.add_node("s1")
        joined = nx.node_connected_component(graph, "s1")
        edges = {(s, port) for s in joined for port in fabric.ports_up(view, s)}
        question = who_has("10.9.9.9", mac(99), "0.0.0.0")
        assert self.bed.reach("s1", CONTROLLER, question) == sorted(edges - set(self.bed._cables))

    def check_that_one_batch_does_the_same(self):
        batched = ChangingBed(base.TOPOLOGY, **base.OPTIONS)
        requests = [step for step in self.bed.steps if isinstance(step, Request)]
        batched.machine.apply(batched.machine.execute(requests))
        assert batched.contents() == self.bed.contents()


TestAnyChange = ChangingNetwork.TestCase
TestAnyChange.settings = settings(max_examples=20, stateful_step_count=30, phases=[Phase.generate])
