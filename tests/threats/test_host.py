"""What a host cannot do, whatever it sends."""

from random import Random

import pytest
from msgspec.structs import replace

from ryu_bft.common import packets
from ryu_bft.routing import frames
from ryu_bft.routing.frames import PROBER, tagged
from tests.routing.harness import EVERYONE, Bed, is_at, line, mac, raw, ring, solicitation, who_has

ADDRESSES = bytes([10, 0, 0, 3]), bytes.fromhex("fd00" + "00" * 13 + "03")


def lies(sender):
    advertisement = as_advertisement(solicitation("fd00::3", sender, "fd00::2"))
    return [
        is_at("10.0.0.3", sender, mac(1)),
        is_at("10.0.0.3", sender, PROBER.hex(":")),
        who_has("10.0.0.1", sender, "10.0.0.3"),
        solicitation("fd00::1", sender, "fd00::3"),
        advertisement,
    ]


def as_advertisement(question):
    return question[:54] + bytes([packets.ADVERTISEMENT]) + question[55:]


def garbled(sent, random):
    changed = bytearray(sent)
    for _ in range(random.randint(0, 2)):
        changed[random.randrange(len(changed))] = random.choice([0, 1, 2, 3, 58, 255])
    for _ in range(random.choice([0, 0, 1, 2])):
        changed = bytearray(tagged(bytes(changed), random.choice([0, 0, 0xE000, 5])))
    return bytes(changed)


def with_h3_pinned(topology):
    hosts = (replace(host, pinned=host.name == "h3") for host in topology.hosts)
    return replace(topology, hosts=tuple(hosts))


def test_no_garbled_claim_gives_it_a_declared_address_or_tells_another_host_so():
    bed, random, passed = Bed(line(3)), Random(0), 0
    for _ in range(300):
        sent = garbled(random.choice(lies(random.choice([mac(2), mac(900)]))), random)
        if raw(mac(3)) == sent[6:12]:
            continue
        for *_, heard in bed.spread("s2", 1, sent):
            passed += 1
            frame = frames.parse(heard)
            assert not (frame and frame.claim and not frame.vlan) or (
                frame.packet.ip_src not in ADDRESSES
            )
    assert passed and bed.host(mac(3)).addresses == ADDRESSES


def test_borrowing_a_mac_address_for_a_while_does_not_inherit_its_ip_address():
    bed = Bed(line(3))
    bed.announce("s2", 1, mac(3), "10.0.0.3")
    for _ in range(2):
        assert bed.reach("s2", 1, is_at("10.0.0.3", mac(900), mac(1))) == []
        for switch in ("s2", "s3"):
            bed.expire(switch)
    assert bed.host(mac(3)).addresses == ADDRESSES


def test_no_garbled_frame_in_a_pinned_hosts_name_moves_it_or_its_flows():
    bed, random = Bed(with_h3_pinned(line(3))), Random(0)
    host, flow = bed.host(mac(3)), bed.reserve("h1", "h3", 1)
    for _ in range(200):
        sent = garbled(random.choice(lies(mac(3))), random)
        heard = bed.spread("s2", 1, sent)
        assert sent[6:12] != host.mac or not heard
    assert (bed.host(mac(3)), bed.flows()[flow.id]) == (host, flow)


@pytest.mark.parametrize("target", [EVERYONE, "01:00:5e:00:00:01", mac(901), PROBER.hex(":")])
def test_no_frame_comes_out_of_a_port_twice_whoever_it_claims_to_be_from(target):
    """`spread` also fails on a loop, and on a frame that the replicas would get back for ever."""
    bed = Bed(ring(4))
    for source in (mac(1), mac(3), mac(900), EVERYONE, PROBER.hex(":")):
        plain = raw(target) + raw(source) + b"\x88\xb5" + bytes(46)
        question = raw(target) + who_has("10.9.9.9", source, "10.8.8.8")[6:]
        for sent in (plain, question, tagged(plain, 0), tagged(question, 7)) * 2:
            ports = bed.reach("s1", 1, sent)
            assert len(ports) == len(set(ports))


def test_no_truncated_frame_crashes_the_router():
    """The test bed raises whatever the application raises."""
    bed = Bed(line(3))
    whole = [*lies(mac(2)), packets.tcp_frame(*bed.topology.hosts[1:], 80)]
    for sent in (*whole, *(tagged(each, 0) for each in whole)):
        for length in range(len(sent)):
            verdict = bed.packet_in("s2", 1, sent[:length])
            assert length >= 14 or not (verdict.forward or verdict.reply)
