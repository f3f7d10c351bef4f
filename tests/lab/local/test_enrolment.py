"""The topology of a local cluster follows its switches and their probes."""

from hypothesis import given
from hypothesis import strategies as st

from ryu_bft.client.survey import CableStatus
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.validate import validate
from ryu_bft.lab.local.enrolment import with_cables, with_switches

EMPTY = Topology("local", (), (), ())
THREE = with_switches(EMPTY, {1, 2, 3}, ())


def hears(switch, port, peer, peer_port, state="stray"):
    return CableStatus(switch, port, state, peer, peer_port, peer is not None, "")


def cable(a, a_port, b, b_port):
    return [hears(a, a_port, b, b_port), hears(b, b_port, a, a_port)]


def links(topology):
    return sorted(map(ends_of, topology.links))


@given(st.sets(st.integers(1, 2**64 - 1) | st.integers(1, 9).map(lambda n: n << 32), min_size=1))
def test_any_datapath_ids_make_a_valid_topology(dpids):
    topology = with_switches(EMPTY, dpids, ())
    validate(topology)
    assert {switch.dpid for switch in topology.switches} == dpids


def test_a_switch_that_is_gone_takes_its_links_along_but_the_last_waits_for_another():
    wired = with_cables(THREE, cable("s1", 1, "s2", 1) + cable("s2", 2, "s3", 1))
    assert links(with_switches(wired, {1, 2}, {3})) == [(("s1", 1), ("s2", 1))]
    last = with_switches(wired, (), {1, 2, 3})
    assert [switch.name for switch in last.switches] == ["s1"]
    assert [switch.name for switch in with_switches(last, {7}, {1}).switches] == ["s7"]


def test_one_guard_s_word_makes_no_link():
    assert not with_cables(THREE, [hears("s1", 1, "s2", 1)]).links


def test_a_link_stays_while_it_is_down_and_goes_when_its_port_is_put_to_another_use():
    wired = with_cables(THREE, cable("s1", 1, "s2", 1))
    assert with_cables(wired, [hears("s1", 1, None, None, "down")]) == wired
    assert not with_cables(wired, [hears("s1", 1, None, None, "silent")]).links
    assert links(with_cables(wired, cable("s1", 1, "s3", 4))) == [(("s1", 1), ("s3", 4))]
