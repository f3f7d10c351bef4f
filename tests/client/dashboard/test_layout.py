from itertools import combinations

import pytest

from ryu_bft.client.dashboard.layout import MAP_CLEARANCE, lay_out
from ryu_bft.common.topology import builtin
from ryu_bft.common.topology.model import Link, Switch, Topology


def named(name, size=None):
    return builtin.build(name, f":{size}" if size else "", print)


def placed(places, links=()):
    switches = (Switch(name, name, n, *place) for n, (name, place) in enumerate(places.items(), 1))
    return Topology("test", tuple(switches), tuple(Link(*ends, 1, 1, 1, 0) for ends in links), ())


def closest(points):
    return min(abs(a - b) for a, b in combinations(points.values(), 2))


def test_internet2_is_a_map_with_room_for_every_switch():
    topology = named("internet2")
    layout = lay_out(topology)
    at = {switch.label: layout.points[switch.name] for switch in topology.switches}
    assert layout.kind == "map"
    assert at["Seattle"].real < at["Denver"].real < at["Chicago"].real < at["Boston"].real
    assert at["Seattle"].imag < at["Denver"].imag < at["Miami"].imag
    assert closest(layout.points) > 0.9 * MAP_CLEARANCE


@pytest.mark.parametrize("k", [4, 6])
def test_a_fat_tree_has_cores_on_top_and_each_pod_in_one_piece(k):
    topology = named("fat-tree", str(k))
    layout = lay_out(topology)
    rows = {}
    for switch in sorted(topology.switches, key=lambda each: layout.points[each.name].real):
        rows.setdefault(layout.points[switch.name].imag, []).append(switch.label.split())
    cores, aggregation, leaves = (rows[y] for y in sorted(rows))
    assert layout.kind == "layers"
    assert {label[0] for label in cores} == {"core"}
    for row, role in ((aggregation, "aggregation"), (leaves, "leaf")):
        assert [label[1:3] for label in row] == [
            [str(1 + n // (k // 2)), role] for n in range(len(row))
        ]


def test_a_line_is_flat_and_in_order():
    points = list(lay_out(named("linear", "6")).points.values())
    assert points == sorted(points, key=lambda point: point.real)
    assert max(point.imag for point in points) == 0


def test_a_ring_is_round():
    points = lay_out(named("ring", "9")).points.values()
    radii = [abs(point - sum(points) / 9) for point in points]
    assert max(radii) < 1.1 * min(radii)


def test_a_map_across_the_date_line_stays_in_one_piece():
    places = {"tokyo": (36, 140), "hawaii": (21, -158), "seattle": (48, -122)}
    tokyo, hawaii, seattle = lay_out(placed(places)).points.values()
    assert tokyo.real < hawaii.real < seattle.real


def test_a_switch_without_coordinates_goes_between_its_neighbours():
    topology = placed({"a": (0, 0), "b": (), "c": (0, 10)}, ["ab", "bc"])
    assert lay_out(topology).points == pytest.approx({"a": 0, "b": 0.5, "c": 1})


@pytest.mark.parametrize(
    "topology",
    [
        named("ring", "300"),
        named("ring", "12"),
        named("fat-tree", "2"),
        placed({"a": (1, 1), "b": (1, 1), "c": (1, 1)}, ["ab"]),
        placed({"a": (1, 1), "b": (1, 1), "c": (5, 5), "d": (), "e": ()}, ["ad"]),
    ],
    ids=["large", "ring", "narrow tree", "all in one place", "some in one place"],
)
def test_every_switch_has_a_place_of_its_own_and_keeps_it(topology):
    points = lay_out(topology).points
    assert points.keys() == {switch.name for switch in topology.switches}
    assert all(0 <= p.real <= 1 and 0 <= p.imag <= 1 for p in points.values())
    assert closest(points) > 0.02
    assert lay_out(topology).points == points


def test_one_switch():
    assert lay_out(named("linear", "1")).points == {"s1": 0}
