"""Who may claim which address, and what a host that lies about it can reach."""

import pytest
from msgspec.structs import replace
from ryu.lib.packet import ethernet, icmpv6, ipv6, packet

from ryu_bft import RefusedError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Pin
from ryu_bft.common.packets import tcp_frame
from ryu_bft.routing.frames import PROBER, tagged
from ryu_bft.routing.hosts.disputes import spelt
from tests.routing.harness import EVERYONE, Bed, frame, is_at, line, mac, raw, solicitation, who_has

STRANGER = mac(900)


def from_h2(source, message, to=None):
    return frame(
        ethernet.ethernet(to or mac(1), mac(2), 0x86DD),
        ipv6.ipv6(nxt=58, hop_limit=255, src=source, dst="fd00::1"),
        message,
    )


def advertisement(target):
    option = icmpv6.nd_option_tla(hw_src=mac(2))
    return icmpv6.icmpv6(136, data=icmpv6.nd_neighbor(1, target, option))


def claims(v4, v6):
    """Every way in which h2 can tell h1 that it has these addresses."""
    question = who_has("10.0.0.200", mac(2), v4)
    return {
        "ARP reply": is_at(v4, mac(2), mac(1)),
        "ARP reply to all": is_at(v4, mac(2), EVERYONE),
        "ARP question": question,
        "ARP question to one": raw(mac(1)) + question[6:],
        "announcement": who_has(v4, mac(2), v4),
        "ARP with a priority tag": tagged(question, 0),
        "advertisement": from_h2("fd00::2", advertisement(v6)),
        "advertisement to all": from_h2("fd00::2", advertisement(v6), "33:33:00:00:00:01"),
        "solicitation": solicitation("fd00::200", mac(2), v6),
        "router solicitation": from_h2(v6, icmpv6.icmpv6(133, data=icmpv6.nd_router_solicit())),
    }


@pytest.fixture
def bed():
    """With every rule on which a lie might ride."""
    bed = Bed(line(3))
    bed.send("h2", "h1")
    bed.reserve("h2", "h1", 1)
    bed.spread("s2", 1, raw(EVERYONE) + raw(mac(2)) + b"\x88\xb5")
    bed.spread("s2", 1, who_has("10.0.0.200", mac(2), "0.0.0.0"))
    bed.spread("s1", 1, tagged(who_has("10.0.0.200", mac(1), "10.0.0.1"), 0))
    return bed


@pytest.mark.parametrize("kind", claims("10.0.0.2", "fd00::2"))
def test_a_host_cannot_take_an_address_that_the_topology_gives_to_another(bed, kind):
    assert ("s1", 1) in bed.reach("s2", 1, claims("10.0.0.2", "fd00::2")[kind])
    assert bed.spread("s2", 1, claims("10.0.0.3", "fd00::3")[kind]) == [] == bed.emitted
    assert bed.hosts()[mac(3), None].addresses == ["10.0.0.3", "fd00::3"]
    assert "h2 on s2 port 1 claims" in bed.hosts()[mac(3), None].conflict
    assert bed.notices[-1].topic == "conflict"


def test_nor_behind_headers_that_a_switch_does_not_read(bed):
    lie = who_has("10.0.0.1", mac(2), "10.0.0.3")
    for hidden in (lie[:15] + b"\x06" + lie[16:], tagged(tagged(lie, 0), 0)):
        assert bed.spread("s2", 1, hidden) == []


def test_what_is_said_of_an_address_does_not_depend_on_the_version_of_python():
    assert spelt(bytes(10) + b"\xff\xff\1\2\3\4") == "::ffff:1.2.3.4"


def answer_probe(bed, switch, port, owner):
    """As a host that still has the address would."""
    *at, probe = bed.emitted.pop()
    assert at == [switch, port] and probe[:6] == raw(owner)
    bed.spread(switch, port, is_at(packet.Packet(probe)[1].dst_ip, owner, PROBER.hex(":")))


def test_an_address_changes_hands_unannounced_and_a_conflict_is_shown_for_a_while():
    bed = Bed(line(3))
    bed.spread("s2", 1, is_at("10.9.9.9", mac(2), mac(1)))
    assert bed.reach("s3", 1, is_at("10.9.9.9", mac(3), mac(1))) == [("s1", 1)]
    assert bed.reserve("h1", "10.9.9.9", 1).dst == "h3" and not bed.notices
    answer_probe(bed, "s2", 1, mac(2))
    both = "h2 on s2 port 1 and h3 on s3 port 1 both have 10.9.9.9"
    assert bed.hosts()[mac(2), None].conflict == both and not bed.emitted
    bed.expire("s2")
    assert bed.hosts()[mac(2), None].conflict is None


@pytest.mark.parametrize("is_still_there", [False, True])
def test_a_declared_host_may_change_its_mac_address_but_not_be_robbed_on_its_port(is_still_there):
    bed, claim = Bed(line(3)), is_at("10.0.0.3", STRANGER, mac(1))
    assert bed.spread("s3", 1, claim) == []
    if is_still_there:
        answer_probe(bed, "s3", 1, mac(3))
    bed.expire("s3")
    assert bed.reach("s3", 1, claim) == ([] if is_still_there else [("s1", 1)])


def test_a_clone_holds_a_mac_address_only_until_its_owner_answers():
    bed = Bed(line(3))
    flow = bed.reserve("h1", "h3", 1)
    bed.announce("s2", 1, mac(3), "10.0.0.3")
    answer_probe(bed, "s3", 1, mac(3))
    assert bed.flows()[flow.id] == flow and not bed.emitted
    assert any("is on both s3 port 1 and s2 port 1" in notice.text for notice in bed.notices)
    bed.check()


@pytest.mark.parametrize("by", ["topology", "command"])
def test_a_clone_of_a_pinned_host_takes_nothing(by):
    topology = line(3)
    h1, h2, h3 = topology.hosts
    bed = Bed(replace(topology, hosts=(h1, h2, replace(h3, pinned=by == "topology"))))
    if by == "command":
        with pytest.raises(RefusedError, match="only an administrator"):
            bed.call(encode(Pin("h3", True)), "client1")
        bed.call(encode(Pin("h3", True)))
    flow, announcement = bed.reserve("h1", "h3", 1), who_has("10.0.0.3", mac(3), "10.0.0.3")
    for sent in (announcement, tagged(announcement, 5), tcp_frame(h3, h1, 80)):
        assert bed.spread("s2", 1, sent) == []
    assert bed.flows() == {flow.id: flow} and "pinned to s3 port 1" in bed.notices[-1].text
    bed.call(encode(Pin("h3", False)))
    bed.spread("s2", 1, announcement)
    assert bed.flows()[flow.id].path == ["s1", "s2"]


def test_a_pinned_host_keeps_the_addresses_that_it_has_learned():
    bed, claim = Bed(line(3)), is_at("10.9.9.9", mac(2), mac(1))
    bed.announce("s3", 1, STRANGER, "10.9.9.9")
    bed.call(encode(Pin(STRANGER, True)))
    assert bed.spread("s2", 1, claim) == [] and bed.hosts()[STRANGER, None].conflict
    bed.call(encode(Pin(STRANGER, False)))
    assert bed.reach("s2", 1, claim) == [("s1", 1)]


def test_a_machine_with_two_links_speaks_for_both_addresses_on_each():
    topology = line(3)
    h1, h2, h3 = topology.hosts
    bed = Bed(replace(topology, hosts=(h1, h2, replace(h3, part_of="h2"))))
    assert bed.reach("s2", 1, is_at("10.0.0.3", mac(2), mac(1))) == [("s1", 1)]
    assert bed.reserve("h1", "10.0.0.3", 1).dst == "h3" and not bed.notices
