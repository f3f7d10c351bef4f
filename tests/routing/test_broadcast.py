"""The tree, and VLANs."""

import pytest
from msgspec.structs import replace
from ryu.lib.packet import ethernet, ipv4, udp

from examples.firewall import Firewall
from ryu_bft.common.messages.service import Cable, Cables, PortsUp, RulesIdle
from ryu_bft.common.packets import tcp_frame
from ryu_bft.routing.frames import tagged
from tests.routing.harness import (
    EVERYONE,
    Bed,
    frame,
    is_at,
    line,
    mac,
    ring,
    solicitation,
    who_has,
)

STRANGER = mac(900)
DHCP = frame(ethernet.ethernet(EVERYONE, STRANGER, 0x0800), ipv4.ipv4(proto=17), udp.udp(68, 67))
FLOODED = {
    "DHCP": DHCP,
    "mDNS": bytes.fromhex("01005e0000fb") + DHCP[6:],
    "wake-on-LAN": DHCP[:12] + b"\x08\x42" + bytes(46),
    "tagged": tagged(DHCP, 5),
    "ARP probe": who_has("10.0.0.99", STRANGER, "0.0.0.0"),
    "duplicate address detection": solicitation("fd00::99", STRANGER, "::"),
}
OTHERS = [("s2", 1), ("s3", 1), ("s4", 1)]


@pytest.mark.parametrize("kind", FLOODED)
def test_it_reaches_every_other_port_once_and_only_the_first_asks_the_replicas(kind):
    bed = Bed(ring(4))
    for _ in range(2):
        assert bed.reach("s1", 1, FLOODED[kind]) == OTHERS
    assert len(bed.steps) == 1 and not bed.flows()
    assert list(bed.machine.table("s1").storm_meters().values()) == [1]


def test_the_tree_follows_failures():
    bed = Bed(ring(4))
    for a, b in (("s1", "s2"), ("s3", "s4"), ("s4", "s1"), ("s2", "s3")):
        bed.set_link(a, b, up=False)
        assert bed.reach("s1", 1, DHCP) == OTHERS
        bed.set_link(a, b, up=True)


def test_no_link_joins_the_tree_until_a_switch_has_shut_the_one_that_it_replaces():
    bed = Bed(ring(4))
    assert bed.reach("s1", 1, DHCP) == OTHERS
    bed._execute("s1", PortsUp((1, 3)))
    assert bed.reach("s1", 1, DHCP) == []
    [stale] = bed.machine.table("s2").reminders
    bed._execute("s2", RulesIdle((stale,)))
    assert bed.reach("s1", 1, DHCP) == OTHERS
    bed._execute("s1", PortsUp((1, 2)))
    bed._execute("s2", RulesIdle((stale,)))
    assert bed.reach("s1", 1, DHCP) == []


def test_a_port_that_hears_a_switch_floods_nothing_and_its_host_still_finds_others():
    bed = Bed(line(3))
    bed._request("s1", Cables((Cable(1, "stray", "s3", 9),)))
    assert bed.spread("s1", 1, DHCP[:6] + bytes.fromhex("020000000001") + DHCP[12:]) == []
    [(switch, port, reply)] = bed.spread("s1", 1, who_has("10.0.0.2", mac(1), "10.0.0.1"))
    assert (switch, port, reply[6:12].hex(":")) == ("s1", 1, mac(2))
    assert bed.send("h1", "h2")
    bed._request("s1", Cables(()))
    assert bed.reach("s1", 1, DHCP) == OTHERS[:2]


def test_a_broadcast_does_not_get_round_a_subclass_that_limits_who_may_talk():
    class Open(Firewall):
        def permits_broadcast(self, tx, src):
            return True

    assert Bed(ring(4), Firewall).reach("s1", 1, DHCP) == []
    assert Bed(ring(4), Firewall).reach("s1", 1, FLOODED["ARP probe"]) == OTHERS
    assert Bed(ring(4), Open).reach("s1", 1, DHCP) == OTHERS


def test_the_same_addresses_in_two_vlans_are_two_hosts():
    bed = Bed(line(3))
    h1 = bed.topology.hosts[0]
    syn = tcp_frame(h1, replace(h1, mac=STRANGER), 80)
    places = {None: ("s2", 1), 5: ("s3", 1), 6: ("s2", 1)}
    for tag, place in places.items():
        bed.spread("s1", 1, tagged(who_has("10.5.0.2", mac(1), "10.5.0.1"), tag))
        assert bed.reach(*place, tagged(is_at("10.5.0.2", STRANGER, mac(1)), tag)) == [("s1", 1)]
    for tag, place in places.items():
        assert bed.reach("s1", 1, tagged(syn, tag)) == [place]
    assert bed.reach("s1", 1, tagged(syn, 7)) == [] and not bed.notices
    assert bed.reach("s1", 1, tagged(syn, 0)) == [("s2", 1)]
    bed.check()
    assert bed.reserve("h1%5", "10.5.0.2%5", 1).path == ["s1", "s2", "s3"]


def test_a_question_in_a_vlan_is_not_answered_for_a_host_outside_it():
    question = tagged(who_has("10.0.0.2", mac(1), "10.0.0.3"), 5)
    assert {sent for *_, sent in Bed(line(3)).spread("s1", 1, question)} == {question}
