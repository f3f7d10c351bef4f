"""Control traffic on a ring of five real switches, with no controller. c1 is on s1, c2 on s3."""

import sys
from socket import inet_aton

import pytest
from ryu.lib.packet.packet_utils import checksum

from tests.lab.emulation.harness import DATAPATH, emulate, eventually, make_topology, ofp, parser

pytestmark = pytest.mark.switches

TOPOLOGY = make_topology(5, [(1, 2, 0), (2, 3, 1), (3, 4, 0), (4, 5, 2), (5, 1, 0)])
SWITCHES = [switch.name for switch in TOPOLOGY.switches]


@pytest.fixture(scope="module")
def net():
    with emulate(TOPOLOGY, {"c1": "s1", "c2": "s3"}) as emulation:
        assert not emulation.ping("c1", emulation.call("control-ip", "c2"), "-W0.2")
        for switch in SWITCHES:
            with emulation.openflow(switch) as connection:
                connection.send(b"".join(bootstrap(emulation, switch)))
                connection.barrier()
        yield emulation


def bootstrap(net, switch):
    return [bytes.fromhex(message) for message in net.call("bootstrap", switch)]


def reaches(net, source, destination):
    return eventually(lambda: net.ping(source, net.call("control-ip", destination), "-W0.3"))


def test_switches_dump_the_rules_byte_for_byte(net):
    for switch in SWITCHES:
        sent = bootstrap(net, switch)
        with net.openflow(switch) as connection:
            flows = connection.dump(parser.OFPFlowStatsRequest(DATAPATH))
            groups = connection.dump(parser.OFPGroupDescStatsRequest(DATAPATH))
        # Priority, then match and instructions; type, id and buckets.
        assert sorted((f[12:14], f[48:]) for f in flows) == sorted(
            (m[30:32], m[48:]) for m in sent if m[1] == ofp.OFPT_FLOW_MOD
        )
        assert sorted(g[2:] for g in groups) == sorted(
            m[10:] for m in sent if m[1] == ofp.OFPT_GROUP_MOD
        )


@pytest.mark.parametrize("link", TOPOLOGY.links, ids=lambda link: f"{link.a}-{link.b}")
def test_control_traffic_survives_a_cut(net, link):
    net.call("link", link.a, link.b, "down")
    for node in ("c2", *SWITCHES):
        assert len(reaches(net, "c1", node)) == 1
    assert net.transfer("s1", "c2", net.call("control-ip", "c2"), 200_000) == 200_000
    net.call("link", link.a, link.b, "up")


def test_an_ordinary_host_cannot_send_into_the_control_subnet(net):
    def echoes_received(node):
        counters = net.run(node, "nstat", "--ignore", "--noupdate", "--zeros", "IcmpInEchos")
        return int(counters.split()[-2])

    # Even with a rule that forwards whatever the host sends, and to its own switch's port.
    net.ofctl("s1", "add-flow", "priority=100,in_port=1,actions=all")
    net.run("h1", "ip", "route", "add", "10.255.0.0/16", "dev", "h1-eth0")
    for node, device in (("c2", "c2-eth0"), ("s1", "control0"), ("s1", "s1-eth1")):
        address = net.call("control-ip", node)
        mac = net.run(node, "cat", f"/sys/class/net/{device}/address").strip()
        net.run("h1", "ip", "neighbour", "replace", address, "lladdr", mac, "dev", "h1-eth0")
        before = echoes_received(node)
        net.ping("h1", address, "-W0.1")
        assert echoes_received(node) == before
        reaches(net, "c1", node)
        assert echoes_received(node) > before


def test_nor_does_posing_as_a_replica_or_hiding_behind_a_tag_get_it_there(net):
    def address(node, device):
        mac = net.run(node, "cat", f"/sys/class/net/{device}/address").strip()
        return bytes.fromhex(mac.replace(":", "")), inet_aton(net.call("control-ip", node))

    def undelivered():
        counters = net.run("c2", "nstat", "--ignore", "--noupdate", "--zeros", "UdpNoPorts")
        return int(counters.split()[-2])

    def send(node, tag=b""):
        (to_mac, to_ip), (mac, ip) = address("c2", "c2-eth0"), address("c1", "c1-eth0")
        header = bytes.fromhex("4500001c0000000040110000") + ip + to_ip
        header = header[:10] + checksum(header).to_bytes(2, "big") + header[12:]
        frame = to_mac + mac + tag + b"\x08\x00" + header + bytes.fromhex("0009000900080000")
        program = "import socket as s; r = s.socket(s.AF_PACKET, s.SOCK_RAW); "
        net.run(node, sys.executable, "-c", f"{program}r.bind(('{node}-eth0', 0)); r.send({frame})")

    net.ofctl("s1", "add-flow", "priority=100,in_port=1,actions=all")
    before = undelivered()
    for tag in ("", "81000000", "88a80000", "8100000081000000"):
        send("h1", bytes.fromhex(tag))
    # The same frame does get there from c1, and takes the same path after the others.
    send("c1")
    assert eventually(lambda: undelivered() - before) == 1
