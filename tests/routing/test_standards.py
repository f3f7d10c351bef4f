"""VRRP (RFC 5798), address checks (RFC 5227, 4862), neighbour discovery (RFC 4861) and 802.1Q."""

import pytest
from msgspec.structs import replace
from ryu.lib.packet import arp, ethernet, icmpv6, ipv4, ipv6, packet

from examples.firewall import Firewall
from ryu_bft import CONTROLLER, Router, Verdict
from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Pin
from ryu_bft.common.messages.service import Cable, Cables, Upgrade
from ryu_bft.common.packets import tcp_frame
from ryu_bft.routing.frames import PROBER, tagged
from tests.routing.harness import EVERYONE, Bed, frame, is_at, line, mac, raw, solicitation, who_has

VIRTUAL, STRANGER = "00:00:5e:00:01:07", mac(900)
H1, H2, H3 = ("s1", 1), ("s2", 1), ("s3", 1)


def new():
    return Bed(line(3))


def upgraded():
    bed = Bed(line(3), level=2)
    bed._request("admin", Upgrade(levels.HIGHEST))
    return bed


@pytest.fixture(params=[new, upgraded])
def bed(request):
    return request.param()


def discovery(kind, source, body, sender, to=None, hop_limit=255, code=0):
    return frame(
        ethernet.ethernet(to or mac(1), sender, 0x86DD),
        ipv6.ipv6(nxt=58, hop_limit=hop_limit, src=source, dst="fd00::1"),
        bytes((kind, code, 0, 0)) + (body if isinstance(body, bytes) else body.serialize()),
    )


def arp_reply(address, sender, named, to=None):
    reply = arp.arp_ip(arp.ARP_REPLY, named, address, mac(1), "10.0.0.1")
    return frame(ethernet.ethernet(to or mac(1), sender, 0x0806), reply)


def advertisement(address, sender, named, to=None):
    body = icmpv6.nd_neighbor(7, address, icmpv6.nd_option_tla(hw_src=named))
    return discovery(136, address, body, sender, to)


def router_advertisement(address, sender, named, to=None):
    options = [icmpv6.nd_option_pi(), icmpv6.nd_option_sla(hw_src=named)]
    return discovery(134, address, icmpv6.nd_router_advert(options=options), sender, to)


def redirect(address, sender, to=None):
    return discovery(137, address, bytes(36), sender, to)


def data(src, dst, src_ip, dst_ip):
    return frame(ethernet.ethernet(dst, src, 0x0800), ipv4.ipv4(src=src_ip, dst=dst_ip, proto=112))


def become_master(bed, place):
    bed.reach(*place, data(VIRTUAL, "01:00:5e:00:00:12", "10.0.0.2", "224.0.0.18"))


def conflicts(bed):
    return [host.conflict for host in bed.hosts().values() if host.conflict]


gateways = pytest.mark.parametrize(
    ("says", "address"),
    [(arp_reply, "10.0.0.254"), (advertisement, "fe80::fe"), (router_advertisement, "fe80::fe")],
)


@gateways
def test_a_gateway_speaks_for_its_virtual_mac_address(bed, says, address):
    become_master(bed, H2)
    assert bed.reach(*H2, says(address, mac(2), VIRTUAL)) == [H1]
    requests = len(bed.steps)
    assert bed.reach(*H2, says(address, mac(2), VIRTUAL)) == [H1]
    assert len(bed.steps) == requests
    assert bed.reserve("h1", address, 1).dst_mac == raw(VIRTUAL)
    assert not conflicts(bed)


@gateways
def test_a_backup_takes_over_and_the_former_master_loses_its_say(bed, says, address):
    become_master(bed, H2)
    bed.reach(*H2, says(address, mac(2), VIRTUAL))
    flow = bed.reserve("h1", address, 1)
    become_master(bed, H3)
    assert bed.reach(*H3, says(address, mac(3), VIRTUAL)) == [H1]
    assert bed.flows()[flow.id].path[-1] == "s3" and not conflicts(bed)
    bed.call(encode(Pin(VIRTUAL, True)))
    assert bed.reach(*H2, says(address, mac(2), VIRTUAL)) == []
    assert bed.host(VIRTUAL).switch == "s3"


def test_a_gateway_is_heard_before_its_virtual_mac_address_is_and_is_no_rival_to_it(bed):
    assert bed.reach(*H2, arp_reply("10.0.0.254", mac(2), VIRTUAL)) == [H1]
    bed.announce(*H2, VIRTUAL, "10.0.0.254")
    bed.packet_in(*H2, arp_reply("10.0.0.254", mac(2), VIRTUAL, to=PROBER.hex(":")))
    assert bed.hosts()[VIRTUAL, None].addresses == ["10.0.0.254"] and not conflicts(bed)


@pytest.mark.parametrize(("says", "address"), [(arp_reply, "10.0.0.3"), (advertisement, "fd00::3")])
@pytest.mark.parametrize("named", [mac(3), VIRTUAL, STRANGER])
def test_naming_another_mac_address_takes_no_address_and_moves_nobody(bed, says, address, named):
    become_master(bed, H2)
    assert bed.reach(*H2, says(address, mac(2), named)) == []
    assert bed.reserve("h1", address, 1).path[-1] == "s3"


@pytest.mark.parametrize("to", [mac(1), "33:33:00:00:00:01"])
def test_a_routers_messages_are_vetted_like_any_claim(bed, to):
    genuine = router_advertisement("fe80::3", mac(3), mac(3), to)
    assert H1 in bed.reach(*H3, genuine) and H1 in bed.reach(*H3, redirect("fe80::3", mac(3), to))
    bed.call(encode(Pin("h3", True)))
    assert bed.send("h2", "h1") and bed.reach(*H2, data(mac(2), EVERYONE, "10.0.0.2", "10.0.0.255"))
    assert bed.reach(*H2, router_advertisement("fe80::3", mac(2), mac(2), to)) == []
    assert bed.reach(*H2, redirect("fe80::3", mac(2), to)) == []


def test_a_routers_messages_need_the_permission_to_broadcast():
    class Switchable(Router):
        def permits_broadcast(self, tx, src):
            return not tx.get("policy", "barred")

        def on_command(self, tx, payload):
            tx.put("policy", "barred", b"yes")
            self.disconnect(tx, self.find_host(tx, "h3"))
            return b""

    bed, sent = Bed(line(3), Switchable), router_advertisement("fe80::3", mac(3), mac(3))
    assert bed.reach(*H3, sent) == [H1]
    bed.call(b"")
    assert bed.reach(*H3, sent) == []


IGNORED = {
    "a routed solicitation": discovery(133, "fd00::99", bytes(4), STRANGER, hop_limit=254),
    "an unknown code": discovery(135, "fd00::99", icmpv6.nd_neighbor(), STRANGER, code=1),
    "a router that is not link-local": router_advertisement("fd00::99", STRANGER, STRANGER),
    "the reserved VLAN": tagged(who_has("10.0.0.1", STRANGER, "10.0.0.99"), 4095),
}


@pytest.mark.parametrize("kind", IGNORED)
def test_what_a_host_would_ignore_teaches_nothing(bed, kind):
    before = bed.machine.digest()
    assert bed.packet_in(*H2, IGNORED[kind]) == Verdict()
    assert bed.machine.digest() == before


def test_an_option_of_length_0_ends_the_search_for_the_named_mac_address(bed):
    assert bed.reach(*H2, discovery(133, "fe80::2", bytes(4) + b"\5" + bytes(15), mac(2))) == [H1]


@pytest.mark.parametrize(
    ("source", "asker"),
    [
        ("10.0.0.2", (mac(2), "10.0.0.2")),
        ("10.0.0.50", (mac(2), "10.0.0.50")),
        *((ip, (PROBER.hex(":"), "169.254.0.191")) for ip in ("10.0.0.3", "10.0.0.77", "0.0.0.0")),
    ],
)
def test_a_search_is_no_rival_to_a_host_that_checks_the_address_and_takes_none(bed, source, asker):
    bed.packet_in(*H2, data(mac(2), STRANGER, source, "10.0.0.77"))
    [(switch, _, search)] = bed.emitted
    asked = packet.Packet(search).get_protocol(arp.arp)
    assert (asked.src_mac, asked.src_ip, asked.dst_ip) == (*asker, "10.0.0.77")
    assert H1 in bed.reach(switch, CONTROLLER, search)
    bed.reach(*H1, is_at("10.0.0.77", STRANGER, asked.src_mac))
    assert bed.reserve("h2", "10.0.0.77", 1).path == ["s2", "s1"]


@pytest.mark.parametrize(
    ("check", "defence"),
    [
        (who_has("10.0.0.1", STRANGER, "0.0.0.0"), is_at("10.0.0.1", mac(1), STRANGER)),
        (
            solicitation("fd00::1", STRANGER, "::"),
            advertisement("fd00::1", mac(1), mac(1), EVERYONE),
        ),
    ],
)
def test_a_check_for_a_duplicate_reaches_the_owner_and_its_defence_comes_back(bed, check, defence):
    assert H1 in bed.reach(*H2, check) and H2 in bed.reach(*H1, defence)
    assert not bed.host(STRANGER).addresses


def test_only_the_owner_answers_a_question_to_it_alone(bed):
    """An answer in its name would deny that it is a router (RFC 4861, 7.2.5)."""
    asked = raw(mac(1)) + solicitation("fd00::1", STRANGER, "fe80::9")[6:]
    assert bed.spread(*H2, asked) == [(*H1, asked)]
    bed._request("s3", Cables((Cable(1, "stray"),)))
    asked = raw(mac(1)) + solicitation("fd00::1", mac(3), "fd00::3")[6:]
    assert bed.packet_in(*H3, asked) == Verdict()
    assert bed.emitted == [(*H1, asked)]


def test_an_answer_with_only_a_priority_reaches_a_host_that_sends_no_tags(bed):
    assert bed.reach(*H2, tagged(is_at("10.0.0.2", mac(2), mac(1)), 0xA000)) == [H1]


def test_a_flow_with_only_a_priority_counts_as_a_connection():
    bed = Bed(line(3), Firewall)
    bed.call(b"protect h1")
    h1, h2, _ = bed.topology.hosts
    assert bed.reach(*H1, tagged(tcp_frame(h1, h2, 80), 0xA000)) == [H2]
    assert bed.reach(*H2, tcp_frame(h2, h1, 80)) == [H1]
    assert bed.reach(*H3, tcp_frame(replace(h2, mac=mac(3)), h1, 80)) == []
