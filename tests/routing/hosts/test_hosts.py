"""Packets from hosts. Ryu's packet library builds them, and reads the answers."""

from itertools import count

import pytest
from msgspec.structs import replace
from ryu.lib.packet import arp, ethernet, icmpv6, ipv6, packet, vlan

from ryu_bft import CONTROLLER, Verdict
from ryu_bft.common import limits
from ryu_bft.common.messages.service import PacketIn, PortsUp, Request
from ryu_bft.common.packets import tcp_frame
from ryu_bft.routing.hosts.table import ADDRESSES_PER_HOST
from tests.routing.harness import (
    Bed,
    frame,
    is_at,
    line,
    mac,
    raw,
    ring,
    solicitation,
    who_has,
)

STRANGER = mac(900)
HOSTS_PER_PORT = 16


def syn(bed, src_mac, dst):
    hosts = bed.topology.hosts
    return tcp_frame(replace(hosts[0], mac=src_mac), hosts[dst - 1], 80)


def test_a_first_packet_sets_up_both_directions_and_idleness_frees_each():
    bed = Bed(line(3), default_bandwidth="100M", idle_seconds=7)
    assert bed.send("h1", "h3") and bed.send("h3", "h1")
    assert len(bed.steps) == 1
    assert sorted(rule.idle_seconds for rule in bed.flow_rules("s1")) == [0, 7]
    bed.expire("s1")
    assert [flow.src for flow in bed.flows().values()] == ["h3"]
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


def test_an_unknown_address_is_asked_for_everywhere_and_then_known():
    bed = Bed(ring(3))
    assert bed.reach("s1", 1, who_has("10.0.0.77", mac(1), "10.0.0.1")) == [("s2", 1), ("s3", 1)]
    assert not bed.steps
    assert bed.reach("s3", 1, is_at("10.0.0.77", STRANGER, mac(1))) == [("s1", 1)]
    assert bed.reserve("h1", "10.0.0.77", 1).path == ["s1", "s3"]


def from_stranger(dst, kind, *layers):
    return frame(ethernet.ethernet(dst, STRANGER, kind), *layers)


NOISE = {
    "routed solicitation": solicitation("fd00::2", STRANGER, "fd00::99", hop_limit=64),
    "multicast sender": who_has("10.0.0.2", "01:00:5e:00:00:01", "10.0.0.99"),
    "two tags for VLAN 0": from_stranger(
        mac(2), 0x8100, vlan.vlan(vid=0, ethertype=0x8100), vlan.vlan(vid=0)
    ),
    "LLDP": from_stranger("01:80:c2:00:00:0e", 0x88CC),
    "cut short": who_has("10.0.0.2", STRANGER, "10.0.0.99")[:41],
}


@pytest.mark.parametrize("kind", NOISE)
def test_noise_makes_no_host_no_flow_and_no_packet(kind):
    bed = Bed(ring(3))
    before = bed.machine.digest()
    assert bed.packet_in("s1", 1, NOISE[kind]) == Verdict()
    assert bed.machine.digest() == before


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
    [(switch, _, probe)] = bed.emitted
    assert packet.Packet(probe)[1].dst_ip == "10.0.0.3"
    assert bed.reach(switch, CONTROLLER, probe) == [("s1", 1), ("s2", 1)]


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
    for number in range(300):
        bed.announce("s1", 1, mac(1), f"10.1.{number // 200}.{number % 200}")
    assert bed.notices[-1].topic == "address_limit"
    assert bed.host(mac(1)).addresses[:2] == declared
    assert len(entries) == size + ADDRESSES_PER_HOST - 2


def test_a_port_that_shows_ever_new_addresses_pushes_out_only_its_own():
    bed = Bed(line(2), hosts_per_port=HOSTS_PER_PORT)
    bed.announce("s2", 1, STRANGER, "10.0.9.9")
    for number in range(100, 150):
        bed.announce("s1", 1, mac(number), f"10.0.0.{number}")
    assert len(bed.known_macs()) == 3 + HOSTS_PER_PORT
    assert bed.host(STRANGER) and bed.host(mac(149)) and not bed.host(mac(100))
    assert "s1 port 1 has its 16 hosts" in bed.notices[-1].text


def test_moving_from_port_to_port_does_not_escape_the_bound():
    bed = Bed(line(2), hosts_per_port=HOSTS_PER_PORT)
    for number in range(100, 150):
        for switch in ("s1", "s2"):
            bed.announce(switch, 1, mac(number), f"10.0.0.{number}")
    assert len(bed.known_macs()) == 2 + HOSTS_PER_PORT


def test_a_host_that_forges_addresses_fills_only_its_own_port():
    bed = Bed(line(3), default_bandwidth="2M", hosts_per_port=HOSTS_PER_PORT)
    for number in range(100, 160):
        bed.packet_in("s1", 1, syn(bed, mac(number), 3))
    assert "ignoring" in bed.notices[-1].text and len(bed.flows()) == 2 * HOSTS_PER_PORT
    assert bed.send("h2", "h3")
    bed.check()
    bed.expire("s1")
    bed.expire("s3")
    assert bed.packet_in("s1", 1, syn(bed, STRANGER, 3)).forward


def test_a_stranded_reservation_returns_with_a_host_that_had_been_forgotten():
    bed = Bed(line(3), hosts_per_port=HOSTS_PER_PORT)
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
    assert bed.reach("s1", 1, who_has("10.0.0.77", mac(1), "10.0.0.1")) == [("s2", 1)]


def test_a_port_takes_1024_hosts_by_default():
    bed = Bed(line(2))
    for number in range(1000, 2025):
        assert not bed.notices
        bed.announce("s1", 1, mac(number), f"192.168.{number >> 8}.{number & 255}")
    assert len(bed.known_macs()) == 2 + 1024 and bed.notices[0].topic == "host_limit"


def test_what_one_guards_request_costs_is_bounded_whatever_ports_it_reports():
    bed = Bed(line(3))

    def cost(body):
        outcome = bed.machine.execute([Request(next(counters), body, signer="s1")])
        bed.machine.apply(outcome)
        return outcome.size

    counters = count(1)
    assert cost(PortsUp(tuple(range(1, 1025)))) < 20_000 + limits.HISTORY_CAUSE_BYTES
    for n in range(3):
        assert cost(PacketIn(1, who_has(f"10.9.0.{n}", mac(1), "10.0.0.1"))) < 500
        assert cost(PacketIn(9, who_has("10.9.1.1", mac(50 + n), f"10.9.2.{n}"))) < 2000
        assert cost(PacketIn(1, syn(bed, mac(1), 3).replace(raw(mac(3)), raw(mac(77))))) < 500
