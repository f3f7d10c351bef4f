"""Our bytes are Ryu's bytes."""

import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st
from ryu.ofproto import ofproto_parser, ofproto_protocol
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

from ryu_bft import CONTROLLER, IPV4, IPV6, TCP, UDP, Match, Rule
from ryu_bft.common import limits
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.service import Update
from ryu_bft.common.openflow import channel, rules, table, wire
from ryu_bft.common.openflow.table import Table

DATAPATH = ofproto_protocol.ProtocolDesc(ofp.OFP_VERSION)
ports, frames = st.integers(1, 0xFEFF), st.binary(min_size=14, max_size=128)
macs, ips = (st.none() | st.binary(min_size=size, max_size=size) for size in (6, 4))
transport_ports = st.none() | st.integers(0, 65535)
link_layer = {"in_port": st.none() | ports, "eth_src": macs, "untagged": st.booleans()}


def matches_with(**fields):
    unicast = st.builds(Match, unicast=st.just(True), **link_layer, **fields)
    return unicast | st.builds(Match, eth_dst=macs, **link_layer, **fields)


transport = {
    "ip_proto": st.sampled_from((TCP, UDP)),
    "src_port": transport_ports,
    "dst_port": transport_ports,
}
matches = st.one_of(
    matches_with(eth_type=st.none() | st.integers(0x600, 0xFFFF)),
    matches_with(eth_type=st.just(IPV4), ipv4_src=ips, ipv4_dst=ips, **transport),
    matches_with(eth_type=st.just(IPV6), **transport),
    matches_with(eth_type=st.just(IPV6), ip_proto=st.just(58), icmpv6_type=st.integers(0, 255)),
)
any_rule = st.builds(
    Rule,
    st.integers(0, 0xEFFF),
    matches,
    st.none() | st.just(CONTROLLER) | ports,
    st.none() | st.integers(1, 0xFFFF),
    st.integers(0, 2**32),
)


def serialised(message):
    message.set_xid(0)
    message.serialize()
    return bytes(message.buf)


def ryu_match(match):
    layer4 = "tcp" if match.ip_proto == TCP else "udp"
    unicast = ("00:00:00:00:00:00", "01:00:00:00:00:00") if match.unicast else None
    fields = {
        "in_port": match.in_port,
        "eth_dst": match.eth_dst.hex(":") if match.eth_dst else unicast,
        "eth_src": match.eth_src and match.eth_src.hex(":"),
        "eth_type": match.eth_type,
        "vlan_vid": ofp.OFPVID_NONE if match.untagged else None,
        "ip_proto": match.ip_proto,
        "ipv4_src": match.ipv4_src and socket.inet_ntoa(match.ipv4_src),
        "ipv4_dst": match.ipv4_dst and socket.inet_ntoa(match.ipv4_dst),
        f"{layer4}_src": match.src_port,
        f"{layer4}_dst": match.dst_port,
        "icmpv6_type": match.icmpv6_type,
    }
    return parser.OFPMatch(**{name: value for name, value in fields.items() if value is not None})


def ryu_output(port):
    return parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER if port == CONTROLLER else 0)


@given(any_rule)
def test_flow_mods(rule):
    instructions = [parser.OFPInstructionMeter(rule.meter)] if rule.meter else []
    if rule.output:
        actions = [ryu_output(rule.output)]
        instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
    shared = {"priority": rule.priority, "out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
    shared["match"] = ryu_match(rule.match)
    add = parser.OFPFlowMod(DATAPATH, rule.idle_seconds, instructions=instructions, **shared)
    assert rule.add() == serialised(add)
    key, is_set = table.effect_of(rule.add())
    delete = parser.OFPFlowMod(DATAPATH, command=ofp.OFPFC_DELETE_STRICT, **shared)
    assert table.removal(key) == serialised(delete)
    assert is_set and table.effect_of(table.removal(key)) == (key, False)
    assert Rule.decode(rule.add()) == rule


@pytest.mark.parametrize(
    ("level", "bps", "kbps", "burst"),
    [
        (1, 1, 1, 64),
        (1, 1001, 2, 64),
        (1, 10**7, 10_000, 1000),
        (1, 10**15, 2**32 - 1, 429_496_729),
        (2, 1, 1, 640),
        (2, 10**7, 10_000, 2500),
    ],
)
def test_meter_mods(level, bps, kbps, burst):
    flags, bands = ofp.OFPMF_KBPS | ofp.OFPMF_BURST, [parser.OFPMeterBandDrop(kbps, burst)]
    add = parser.OFPMeterMod(DATAPATH, ofp.OFPMC_ADD, flags, 7, bands)
    assert rules.meter_add(7, bps, level) == serialised(add)
    assert rules.meter_delete(7) == serialised(parser.OFPMeterMod(DATAPATH, ofp.OFPMC_DELETE, 0, 7))


@given(ports, frames)
def test_packet_outs(port, frame):
    out = parser.OFPPacketOut(DATAPATH, ofp.OFP_NO_BUFFER, CONTROLLER, [ryu_output(port)], frame)
    assert wire.packet_out(port, frame) == serialised(out)
    assert wire.parse_packet_out(bytes(out.buf)) == (port, frame)


@given(ports, frames, st.integers(0, 2**63 - 1))
def test_packet_ins_which_ryu_only_reads(port, frame, cookie):
    raw = wire.packet_in(port, frame, cookie)
    read = ofproto_parser.msg(DATAPATH, *ofproto_parser.header(raw), raw)
    assert isinstance(read, parser.OFPPacketIn)
    assert (read.match["in_port"], read.data, read.cookie) == (port, frame, cookie)
    assert (read.total_len, read.buffer_id) == (len(frame), ofp.OFP_NO_BUFFER)
    assert wire.parse_packet_in(raw) == (port, frame)


@pytest.mark.parametrize(
    "rule",
    [
        Rule(1, Match(eth_src=b"short")),
        Rule(1, Match(in_port=0)),
        Rule(1, Match(ip_proto=TCP)),
        Rule(1, Match(eth_type=IPV6, ipv4_dst=bytes(4))),
        Rule(1, Match(eth_type=IPV4, dst_port=80)),
        Rule(1, Match(eth_type=IPV4, ip_proto=58, icmpv6_type=135)),
        Rule(1, Match(), output=ofp.OFPP_FLOOD),
        Rule(-1, Match()),
    ],
)
def test_a_rule_that_a_switch_would_reject_is_never_encoded(rule):
    with pytest.raises(ValueError, match=r"needs?|must|bytes|not an Open vSwitch port"):
        rule.add()


@pytest.mark.parametrize(
    "message",
    [
        parser.OFPFlowMod(DATAPATH, command=ofp.OFPFC_DELETE, priority=1),
        parser.OFPFlowMod(DATAPATH, command=ofp.OFPFC_MODIFY, priority=1),
        parser.OFPFlowMod(DATAPATH, table_id=3, priority=1),
        parser.OFPFlowMod(DATAPATH, priority=0xF000),
        parser.OFPMeterMod(DATAPATH, command=0x100),
        parser.OFPGroupMod(DATAPATH),
        parser.OFPRoleRequest(DATAPATH, ofp.OFPCR_ROLE_MASTER, 1),
        parser.OFPTableMod(DATAPATH, 0, 0),
    ],
)
def test_an_update_may_hold_nothing_else(message):
    with pytest.raises(MalformedError):
        table.effect_of(serialised(message))


def test_a_tables_hash_follows_its_version_and_contents_not_its_history():
    first, second = Rule(1, Match(), 1, meter=3).add(), Rule(1, Match(), 2).add()
    held = Table()
    held.advance([first])
    held.advance([second])
    assert held.digest() == Table(2, [second]).digest()
    assert held.digest() not in (Table(1, [second]).digest(), Table(2, [first]).digest())
    assert not held.metered


def test_an_update_survives_the_channel():
    update = Update("s1", 4, False, (rules.meter_add(1, 1000), Rule(1, Match()).add()))
    seal = Seal("s1", 4, False, update.digest, signer="c1", signature=bytes(64))
    buffer = bytearray(channel.to_openflow(SealedUpdate(seal, update)))
    reader = channel.ReplicaReader("c1", "s1")
    read = [reader.read(raw) for raw in iter(lambda: wire.take_message(buffer), None)]
    assert read == [None, None, SealedUpdate(seal, update)]


@pytest.mark.parametrize("piece", [1, 7, 100, 10_000])
def test_a_link_gives_the_same_updates_however_its_bytes_are_cut(piece):
    updates = [Update("s1", n, False, (Rule(n, Match()).add(),) * n) for n in (3, 0, 1, 2)]
    stream = b"".join(map(channel.to_openflow, updates))
    reader, buffer, read = channel.ReplicaReader("c1", "s1"), bytearray(), []
    for start in range(0, len(stream), piece):
        buffer += stream[start : start + piece]
        while raw := reader.take(buffer):
            read.append(reader.read(raw))
    assert list(filter(None, read)) == updates


def test_an_endless_update_of_tiny_messages_is_bounded_by_the_memory_it_takes(monkeypatch):
    monkeypatch.setattr(limits, "UPDATE_BYTES", 6400)
    reader = channel.ReplicaReader("c1", "s1")
    reader.read(channel.to_openflow(channel.UpdateHeader(1, False, 2**62, b"")))
    with pytest.raises(MalformedError, match="more than"):
        for _ in range(200):
            reader.read(wire.message(wire.Type.HELLO))
