"""The speed benchmarks do the work that they time. Their figures are not asserted."""

from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.packets import tcp_frame
from ryu_bft.common.topology.load import load_topology
from ryu_bft.lab.bench import size
from ryu_bft.lab.bench.tools.stand_ins import StandIns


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
