"""Packets from hosts. Ryu's packet library builds them, and reads the answers."""

import pytest
from msgspec.structs import replace
from ryu.lib.packet import arp, ethernet, icmpv6, ipv4, ipv6, packet, udp, vlan

from ryu_bft import CONTROLLER, Verdict
from ryu_bft.packets import tcp_frame
from ryu_bft.routing.hosts import ADDRESSES_PER_HOST, HOSTS_PER_PORT
from tests.routing.harness import EVERYONE, Bed, frame, line, mac, ring, who_has

STRANGER = mac(900)


def solicitation(target, sender_mac, sender_ip, hop_limit=255):
    return frame(
        ethernet.ethernet("33:33:ff:00:00:02", sender_mac, 0x86DD),
        ipv6.ipv6(nxt=58, hop_limit=hop_limit, src=sender_ip, dst="ff02::1:ff00:2"),
        icmpv6.icmpv6(135, data=icmpv6.nd_neighbor(dst=target)),
    )


def syn(bed, src_mac, dst):
    hosts = bed.topology.hosts
    return tcp_frame(replace(hosts[0], mac=src_mac), hosts[dst - 1], 80)


def test_a_first_packet_sets_up_both_directions_and_idleness_frees_each():
    bed = Bed(line(3), default_bandwidth="100M", idle_seconds=7)
    assert bed.send("h1", "h3") and bed.send("h3", "h1")
    assert len(bed.steps) == 1
    assert sorted(rule.idle_seconds for rule in bed.flow_rules("s1")) == [0, 7]
    assert not bed.send("h1", "h2")
    bed.expire("s1")
    assert [flow.src for flow in bed.flows().values()] == ["h3"]
    assert bed.send("h1", "h2")
    bed.check()


def test_a_reservation_never_expires():
    bed = Bed(line(2))
    flow = bed.reserve("h1", "h2", 1)
    assert bed.send("h1", "h2") and bed.send("h2", "h1")
    bed.expire("s1")
    bed.expire("s2")
    assert list(bed.flows()) == [flow.id]


@pytest.mark.parametrize("narrowing", [(), ("tcp",), ("tcp", 80)])
def test_a_packet_that_overtakes_its_rules_goes_on_and_teaches_nothing(narrowing):
    bed = Bed(line(3))
    assert bed.packet_in("s2", 2, syn(bed, mac(1), 3)) == Verdict()
    bed.reserve("h1", "h3", 1, *narrowing)
    assert bed.packet_in("s2", 2, syn(bed, mac(1), 3)).forward
    assert not bed.packet_in("s2", 3, syn(bed, mac(1), 3)).forward
    assert bed.host(mac(1)).switch == "s1"


def test_arp_is_answered_as_its_owner_would():
    bed = Bed(ring(3))
    verdict = bed.packet_in("s1", 1, who_has("10.0.0.2", mac(1), "10.0.0.1"))
    expected = arp.arp_ip(arp.ARP_REPLY, mac(2), "10.0.0.2", mac(1), "10.0.0.1")
    assert verdict.reply.ljust(60, b"\0") == frame(
        ethernet.ethernet(mac(1), mac(2), 0x0806), expected
    )
    assert not (verdict.forward or bed.emitted or bed.flows())


def test_neighbour_discovery_is_answered_as_its_owner_would():
    verdict = Bed(ring(3)).packet_in("s1", 1, solicitation("fd00::2", mac(1), "fe80::1"))
    solicited_override = 3
    body = icmpv6.nd_neighbor(solicited_override, "fd00::2", icmpv6.nd_option_tla(hw_src=mac(2)))
    assert verdict.reply == frame(
        ethernet.ethernet(mac(1), mac(2), 0x86DD),
        ipv6.ipv6(nxt=58, hop_limit=255, src="fd00::2", dst="fe80::1"),
        icmpv6.icmpv6(136, data=body),
    )


def test_an_unknown_address_is_asked_for_at_edge_ports_only_and_then_known():
    bed = Bed(ring(3))
    question = who_has("10.0.0.77", mac(1), "10.0.0.1")
    assert bed.packet_in("s1", 1, question) == Verdict()
    assert bed.emitted == [("s2", 1, question), ("s3", 1, question)]
    reply = arp.arp_ip(arp.ARP_REPLY, STRANGER, "10.0.0.77", mac(1), "10.0.0.1")
    answer = frame(ethernet.ethernet(mac(1), STRANGER, 0x0806), reply)
    bed.packet_in("s3", 1, answer)
    assert bed.emitted[2:] == [("s1", 1, answer)]
    assert bed.reserve("h1", "10.0.0.77", 1).path == ["s1", "s3"]


def from_stranger(dst, kind, *layers):
    return frame(ethernet.ethernet(dst, STRANGER, kind), *layers)


NOISE = {
    "DHCP": from_stranger(EVERYONE, 0x0800, ipv4.ipv4(proto=17), udp.udp(68, 67)),
    "mDNS": from_stranger("01:00:5e:00:00:fb", 0x0800, ipv4.ipv4(proto=17), udp.udp(1, 5353)),
    "router solicitation": from_stranger(
        "33:33:00:00:00:02",
        0x86DD,
        ipv6.ipv6(nxt=58),
        icmpv6.icmpv6(133, data=icmpv6.nd_router_solicit()),
    ),
    "duplicate address detection": solicitation("fd00::99", STRANGER, "::"),
    "routed solicitation": solicitation("fd00::2", STRANGER, "fd00::99", hop_limit=64),
    "ARP probe": who_has("10.0.0.99", STRANGER, "0.0.0.0"),
    "multicast sender": who_has("10.0.0.2", "01:00:5e:00:00:01", "10.0.0.99"),
    "ARP for a group": who_has("224.0.0.1", mac(1), "10.0.0.1"),
    "solicitation for a group": solicitation("ff02::1", mac(1), "fd00::1"),
    "tagged": from_stranger(mac(2), 0x8100, vlan.vlan(vid=5), ipv4.ipv4()),
    "LLDP": from_stranger("01:80:c2:00:00:0e", 0x88CC),
    "cut short": who_has("10.0.0.2", STRANGER, "10.0.0.99")[:41],
}


@pytest.mark.parametrize("kind", NOISE)
def test_noise_makes_no_host_no_flow_and_no_packet(kind):
    bed = Bed(ring(3))
    before = bed.machine.digest()
    assert bed.packet_in("s1", 1, NOISE[kind]) == Verdict()
    assert bed.machine.digest() == before


def test_switches_send_up_only_untagged_unicast_and_address_resolution():
    for rule in Bed(ring(3)).rules("s1"):
        match = rule.match
        assert rule.output == CONTROLLER and match.untagged
        assert match.unicast or match.eth_type == 0x0806 or match.icmpv6_type == 135


def test_a_host_that_moves_takes_its_flows_along():
    bed = Bed(line(3))
    flow = bed.reserve("h1", "h3", 10)
    bed.send("h3", "h1")
    bed.report_ports("s2", [1, 2, 3, 9])
    bed.announce("s2", 9, mac(3), "10.0.0.3")
    assert bed.flows()[flow.id].hops[-1].out_port == 9
    assert not bed.flow_rules("s3")
    bed.check()


def test_a_host_that_left_in_silence_is_looked_for():
    bed = Bed(line(3))
    bed.set_link("h3", "s3", up=False)
    assert not bed.send("h1", "h3")
    [(switch, port, probe)] = bed.emitted
    assert (switch, port, packet.Packet(probe)[1].dst_ip) == ("s2", 1, "10.0.0.3")


def test_an_address_passes_between_learned_hosts_but_never_from_a_declared_one():
    bed = Bed(line(3))
    bed.announce("s2", 1, STRANGER, "10.0.0.3")
    assert bed.reserve("h1", "10.0.0.3", 1).dst == "h3"
    for owner in (STRANGER, mac(901)):
        bed.announce("s2", 1, owner, "10.0.0.50")
        assert bed.reserve("h1", "10.0.0.50", 1).dst == owner
    assert bed.host(STRANGER).addresses == ()


def test_a_host_keeps_its_declared_addresses_and_a_few_more():
    bed = Bed(line(2))
    declared, entries = bed.host(mac(1)).addresses, bed.machine.partitions["#hosts"].entries
    size = len(entries)
    for number in range(100, 130):
        bed.announce("s1", 1, mac(1), f"10.0.0.{number}")
    assert bed.host(mac(1)).addresses[:2] == declared
    assert len(entries) == size + ADDRESSES_PER_HOST - 2


def test_a_port_that_shows_ever_new_addresses_pushes_out_only_its_own():
    bed = Bed(line(2))
    bed.announce("s2", 1, STRANGER, "10.0.9.9")
    for number in range(100, 150):
        bed.announce("s1", 1, mac(number), f"10.0.0.{number}")
    assert len(bed.known_macs()) == 3 + HOSTS_PER_PORT
    assert bed.host(STRANGER) and bed.host(mac(149)) and not bed.host(mac(100))


def test_moving_from_port_to_port_does_not_escape_the_bound():
    bed = Bed(line(2))
    for number in range(100, 150):
        for switch in ("s1", "s2"):
            bed.announce(switch, 1, mac(number), f"10.0.0.{number}")
    assert len(bed.known_macs()) == 2 + HOSTS_PER_PORT


def test_a_host_that_forges_addresses_cannot_book_a_whole_link():
    bed = Bed(line(3), default_bandwidth="2M")
    for number in range(100, 160):
        bed.packet_in("s1", 1, syn(bed, mac(number), 3))
    assert bed.send("h2", "h3")
    bed.check()
    bed.expire("s1")
    bed.expire("s3")
    assert bed.packet_in("s1", 1, syn(bed, STRANGER, 3)).forward


def test_a_stranded_reservation_returns_with_a_host_that_had_been_forgotten():
    bed = Bed(line(3))
    bed.announce("s3", 1, STRANGER, "10.0.9.9")
    flow = bed.reserve("h1", STRANGER, 1)
    bed.set_link("s2", "s3", up=False)
    for number in range(100, 100 + HOSTS_PER_PORT):
        bed.announce("s3", 1, mac(number), f"10.0.0.{number}")
    assert not bed.host(STRANGER)
    bed.announce("s2", 1, STRANGER, "10.0.9.9")
    assert bed.flows()[flow.id].path == ["s1", "s2"]


@pytest.mark.parametrize("port", [0, 0xFF00, 2**32 - 1])
def test_an_impossible_port_from_one_guard_harms_nobody(port):
    bed = Bed(line(2))
    bed.report_ports("s2", [1, 2, port])
    bed.announce("s2", port, mac(1), "10.0.0.1")
    assert bed.host(mac(1)).switch == "s1"
    bed.packet_in("s1", 1, who_has("10.0.0.77", mac(1), "10.0.0.1"))
    assert [sent[:2] for sent in bed.emitted] == [("s2", 1)]
