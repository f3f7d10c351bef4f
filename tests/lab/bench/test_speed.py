"""The speed benchmarks do the work that they time. Their figures are not asserted."""

from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.packets import tcp_frame
from ryu_bft.common.topology.load import load_topology
from ryu_bft.lab.bench import example, groups, size
from ryu_bft.lab.bench.tools.stand_ins import StandIns
from ryu_bft.lab.experiments.processors import Charges
from ryu_bft.lab.experiments.rows import steady_rate
from ryu_bft.lab.experiments.simulated import Simulation
from ryu_bft.lab.experiments.trial import prepare


def test_the_size_benchmark_serves_reservations_on_both_networks(monkeypatch):
    monkeypatch.setattr(size, "_ROUNDS", 1)
    monkeypatch.setattr(size, "_REQUESTS_PER_ROUND", 3)
    monkeypatch.setattr(size, "settle_heap", lambda: None)
    [row] = size.run((20,), ("linear:2", "ring:4"))
    assert row["standing"] == 20
    assert min(row["cpu_ms_at_2_switches"], row["cpu_ms_at_4_switches"]) > 0


def test_a_stand_in_switch_passes_on_only_what_it_has_a_rule_for(tmp_path):
    topology = load_topology("linear:2")
    (a, b), [link], network = topology.hosts, topology.links, StandIns(topology, tmp_path)
    frame = tcp_frame(a, b, 9)
    for switch, in_port, out in (("s1", a.port, link.a_port), ("s2", link.b_port, b.port)):
        network.send(a.name, frame)
        assert network.arrived == []
        rule = Rule(1, Match(in_port=in_port, eth_dst=frame[:6], eth_src=frame[6:12]), out)
        network._switches[switch].received(None, rule.add())
    network.send(a.name, frame)
    assert network.arrived == [frame]


def test_in_the_groups_benchmark_each_group_serves_its_own_client_even_on_one_path():
    experiment = groups.describe(7, "sbft", "backlog, shared path", 3)
    observed = Simulation(prepare(experiment), Charges()).observe()
    assert list(observed.groups.values()) == [("c1", "c2", "c3"), ("c4", "c5", "c6")]
    assert {(row.src, row.fate) for row in observed.rows} == {("h1", "done")}
    assert steady_rate(observed.rows, 1, 3) > 1.5 * groups.EXECUTIONS_PER_SECOND


def test_in_the_worked_example_the_declared_loads_leave_one_replica_for_both_clients():
    trial = example.trial_of("sbft", paper=True, has_backlog=False)
    first, second = Simulation(trial, Charges()).observe().groups.values()
    assert set(first) & set(second) == {"c3"}
