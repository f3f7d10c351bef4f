import subprocess
import sys
from collections import Counter

import networkx as nx
import pytest
from msgspec.structs import replace

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.validate import validate


def graph_of(topology):
    return nx.Graph((link.a, link.b) for link in topology.links)


@pytest.mark.parametrize(
    ("spec", "counts"),
    [
        ("fat-tree", (20, 32, 16)),
        ("fat-tree:6", (45, 108, 54)),
        ("internet2", (34, 42, 34)),
        ("linear:1", (1, 0, 1)),
        ("linear:300", (300, 299, 300)),
        ("ring:3", (3, 3, 3)),
    ],
)
def test_sizes(spec, counts, warnings):
    topology = load_topology(spec, warnings.append)
    assert (len(topology.switches), len(topology.links), len(topology.hosts)) == counts
    assert {link.capacity_bps for link in topology.links} <= {10**9}
    assert not warnings


def test_fat_tree_wiring():
    topology = load_topology("fat-tree")
    assert Counter(host.switch for host in topology.hosts) == {f"s{i}": 2 for i in range(1, 9)}
    graph = graph_of(topology)
    assert [len(path) for path in nx.all_shortest_paths(graph, "s1", "s2")] == [3] * 2
    assert [len(path) for path in nx.all_shortest_paths(graph, "s1", "s8")] == [5] * 4
    assert {link.delay_ms for link in topology.links} == {0}


def test_internet2_has_cities_and_fibre_delays():
    topology = load_topology("internet2")
    first = topology.links[0]
    assert topology.switches[0].label == "Sunnyvale, CA"
    assert (first.a, first.b, first.delay_ms) == ("s1", "s15", pytest.approx(503.2 * 0.005))


@pytest.mark.parametrize("spec", ["internet2", "linear:5", "ring:300"])
def test_host_i_is_on_switch_i(spec):
    for i, host in enumerate(load_topology(spec).hosts, 1):
        assert (host.name, host.switch, host.port, host.ip6) == (f"h{i}", f"s{i}", 1, f"fd00::{i}")


def test_addresses_step_over_255_and_0():
    hosts = load_topology("linear:255").hosts
    assert [hosts[i].ip for i in (0, 253, 254)] == ["10.0.0.1", "10.0.0.254", "10.0.1.1"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("fat-tree:3", "even"),
        ("fat-tree:999999998", "limit"),
        ("linear:", "such as linear:4"),
        ("single,0", "whole number from 1"),
        ("single,three", "such as single,3"),
        ("single,3,4", "too many positional arguments: single takes k"),
        ("tree,height=2", "'height': tree takes depth, fanout"),
        ("tree,99,99", "limit"),
        ("tree,1999,1", "cannot build"),
        ("torus", "torus takes x, y, n"),
        ("torus,2,2", "3x3"),
        ("singel,3", "did you mean 'single'"),
        ("linear:-1", "whole number"),
        ("linear:0", "no switches"),
        ("linear:999999999", "limit"),
        ("ring:2", "at least 3"),
        ("internet2:4", "fixed size"),
        ("fattree", "did you mean 'fat-tree'"),
        ("", "unknown topology"),
        ("absent.yaml", "no such file"),
    ],
)
def test_bad_names(spec, message):
    with pytest.raises(InputError, match=message):
        load_topology(spec)


def test_built_ins_import_no_parser():
    code = (
        "import sys; from ryu_bft.common.topology.load import load_topology;"
        "load_topology('internet2');"
        "sys.exit(bool({'yaml', 'networkx', 'mininet'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("switches", {"name": "a;reboot"}, "cannot be a name"),
        ("switches", {"name": "s1\n"}, "cannot be a name"),
        ("switches", {"name": "c1"}, "cannot be a name"),
        ("switches", {"dpid": 2}, "datapath id 2 is used 2 times"),
        ("switches", {"dpid": 0}, "dpid"),
        ("switches", {"latitude": 1.0}, "or neither"),
        ("switches", {"latitude": float("nan"), "longitude": 0.0}, "latitude"),
        ("switches", {"label": "x" * 201}, "too long"),
        ("links", {"b": "s1"}, "two different"),
        ("links", {"b": "h2"}, "no switch 'h2'"),
        ("links", {"a_port": 1}, "port s1-eth1 is used 2 times"),
        ("links", {"a_port": 0}, "ports must"),
        ("links", {"capacity_bps": 0}, "capacity"),
        ("links", {"delay_ms": float("nan")}, "delay"),
        ("hosts", {"name": "S2"}, "name s2 is used 2 times"),
        ("hosts", {"ip": "10.0.0.2"}, "used 2 times"),
        ("hosts", {"ip": "10.0.255.255"}, "host's address"),
        ("hosts", {"ip6": "fd00::1%x"}, "host's address"),
        ("hosts", {"mac": "01:00:00:00:00:01"}, "unicast"),
    ],
)
def test_validate_refuses_a_damaged_topology(part, change, message):
    topology = load_topology("ring:3")
    first, *rest = getattr(topology, part)
    with pytest.raises(InputError, match=message):
        validate(replace(topology, **{part: (replace(first, **change), *rest)}))
