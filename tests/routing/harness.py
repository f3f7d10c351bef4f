"""Small networks, and a router to drive."""

from collections import Counter

from ryu.lib.packet import arp, ethernet, packet

from ryu_bft import CONTROLLER, IPV4, IPV6, TCP, UDP, Match, Router, Testbed, Topology
from ryu_bft.messages.base import encode
from ryu_bft.routing.flows import decode_flow
from ryu_bft.routing.records import FLOWS_QUERY, SHADOWED_QUERY, Release, Reserve
from ryu_bft.state.transaction import View
from ryu_bft.topology.model import Host, Link, Switch

M = 10**6
EVERYONE = "ff:ff:ff:ff:ff:ff"


def network(count, links):
    """Host hI is on port 1 of sI. A link is (a, b), then perhaps its Mbit/s and its ms."""
    numbers, used, built = range(1, count + 1), Counter(), []
    for link in links:
        a, b, megabits, delay = (*link, *(100, 0)[len(link) - 2 :])
        used.update((a, b))
        built.append(Link(f"s{a}", f"s{b}", used[a] + 1, used[b] + 1, megabits * M, delay))
    switches = (Switch(f"s{i}", f"s{i}", i) for i in numbers)
    hosts = (Host(f"h{i}", f"s{i}", 1, mac(i), f"10.0.0.{i}", f"fd00::{i:x}") for i in numbers)
    return Topology("test", tuple(switches), tuple(built), tuple(hosts))


def line(count):
    return network(count, [(i, i + 1) for i in range(1, count)])


def ring(count):
    return network(count, [(i, i % count + 1) for i in range(1, count + 1)])


def mac(number):
    return f"02:00:00:00:{number >> 8:02x}:{number & 255:02x}"


def raw(address):
    return bytes.fromhex(address.replace(":", ""))


def frame(*layers):
    built = packet.Packet(protocols=list(layers))
    built.serialize()
    return bytes(built.data)


def who_has(target, sender_mac, sender_ip):
    question = arp.arp_ip(arp.ARP_REQUEST, sender_mac, sender_ip, mac(0), target)
    return frame(ethernet.ethernet(EVERYONE, sender_mac, 0x0806), question)


class Bed(Testbed):
    def __init__(self, topology, **options):
        super().__init__(Router, topology, **options)
        self.router = self.machine.application

    def reserve(self, src, dst, megabits, *narrowing, caller="admin"):
        command = Reserve(src, dst, round(megabits * M), *narrowing)
        return decode_flow(self.call(encode(command), caller))

    def release(self, flow, caller="admin"):
        return self.call(encode(Release(flow.id)), caller)

    def flows(self):
        return {flow.id: flow for flow in map(decode_flow, self.machine.query(FLOWS_QUERY))}

    def is_shadowed(self, flow):
        return bool(self.machine.query(SHADOWED_QUERY + flow.id.encode()))

    def announce(self, switch, port, address, ip):
        return self.packet_in(switch, port, who_has(ip, address, ip))

    def host(self, address):
        return self.router.hosts.by_mac(View(self.machine.partitions), raw(address))

    def known_macs(self):
        return [key for key in self.machine.partitions["#hosts"].entries if key.startswith("mac/")]

    def flow_rules(self, switch):
        return [rule for rule in self.rules(switch) if rule.output != CONTROLLER]

    def meters(self, switch):
        """Each meter's rate in kbit/s."""
        entries = self.machine.table(switch).entries.items()
        return {
            int.from_bytes(key[1:], "big"): int.from_bytes(mod[20:24], "big")
            for key, mod in entries
            if key.startswith(b"M")
        }

    def check(self):
        """The switches hold what the flows imply and no more, and the books are right."""
        lanes, booked, view = Counter(), Counter(), View(self.machine.partitions)
        for flow in self.flows().values():
            assert bool(flow.hops) != bool(flow.reason)
            assert flow.hops or flow.reserved
            if flow.hops:
                self._check_path(flow, view)
                traffic = flow.reserved, flow.src_mac, flow.dst_mac, flow.protocol, flow.port
                lanes[traffic, flow.hops] += flow.bandwidth_bps
            for hop in flow.hops[:-1]:
                booked[hop.switch, hop.out_port] += flow.bandwidth_bps
        for link in self.topology.links:
            for end in ((link.a, link.a_port), (link.b, link.b_port)):
                assert self.router.fabric.load(view, *end) == booked[end] <= link.capacity_bps
        wanted, held = Counter(), Counter()
        for (traffic, hops), bandwidth in lanes.items():
            for hop in hops:
                kbps = -(-bandwidth // 1000) if traffic[0] and hop == hops[0] else None
                for match in _matches(hop.in_port, *traffic[1:]):
                    wanted[hop.switch, match, hop.out_port, kbps] += 1
        for switch in self.machine.switches:
            rules, meters = self.flow_rules(switch), self.meters(switch)
            held.update((switch, r.match, r.output, r.meter and meters[r.meter]) for r in rules)
            assert set(meters) == {rule.meter for rule in rules} - {None}
        assert held == wanted

    def _check_path(self, flow, view):
        src, dst = self.host(flow.src_mac.hex()), self.host(flow.dst_mac.hex())
        first, last = flow.hops[0], flow.hops[-1]
        assert (first.switch, first.in_port) == (src.switch, src.port)
        assert (last.switch, last.out_port) == (dst.switch, dst.port)
        assert len(set(flow.path)) == len(flow.path)
        for hop, following in zip(flow.hops, flow.hops[1:], strict=False):
            assert self._cables[hop.switch, hop.out_port] == (following.switch, following.in_port)
        for hop in flow.hops:
            assert {hop.in_port, hop.out_port} <= self.router.fabric.ports_up(view, hop.switch)


def _matches(in_port, src, dst, protocol, port):
    ends = {"in_port": in_port, "eth_src": src, "eth_dst": dst}
    if protocol is None:
        return [Match(**ends)]
    proto = {"tcp": TCP, "udp": UDP}[protocol]
    return [Match(**ends, eth_type=kind, ip_proto=proto, dst_port=port) for kind in (IPV4, IPV6)]
