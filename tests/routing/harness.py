"""Small networks, and a router to drive."""

from collections import Counter

from ryu.lib.packet import arp, ethernet, icmpv6, ipv6, packet

from ryu_bft import CONTROLLER, IPV4, IPV6, TCP, UDP, Match, Router, Testbed, Topology
from ryu_bft.client.client import _public_host
from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import FLOWS_QUERY, SHADOWED_QUERY, Release, Reserve
from ryu_bft.common.topology.model import Host, Link, Switch
from ryu_bft.lab import testing
from ryu_bft.lab.simulation import pipeline
from ryu_bft.routing import priorities
from ryu_bft.routing.flows.best_effort import best_effort_bps
from ryu_bft.routing.flows.placement import decode_flow
from ryu_bft.routing.paths import fabric
from ryu_bft.state.transaction import View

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


def is_at(address, sender_mac, to_mac):
    reply = arp.arp_ip(arp.ARP_REPLY, sender_mac, address, to_mac, "10.0.0.1")
    return frame(ethernet.ethernet(to_mac, sender_mac, 0x0806), reply)


def solicitation(target, sender_mac, sender_ip, hop_limit=255):
    return frame(
        ethernet.ethernet("33:33:ff:00:00:02", sender_mac, 0x86DD),
        ipv6.ipv6(nxt=58, hop_limit=hop_limit, src=sender_ip, dst="ff02::1:ff00:2"),
        icmpv6.icmpv6(135, data=icmpv6.nd_neighbor(dst=target)),
    )


class Bed(Testbed):
    def __init__(self, topology, application=Router, level=levels.HIGHEST, **options):
        super().__init__(application, topology, **options)
        self.machine = testing._machine(application(self.topology, **options), level)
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

    def host(self, address, vlan=0):
        return self.router.hosts.by_mac(View(self.machine.partitions), raw(address), vlan)

    def known_macs(self):
        return [key for key in self.machine.partitions["#hosts"].entries if key.startswith("mac/")]

    def flow_rules(self, switch):
        return [rule for rule in self.rules(switch) if rule.output and rule.match.eth_src]

    def hosts(self):
        return {(h.mac, h.vlan): h for h in map(_public_host, self.machine.query(b"hosts"))}

    def spread(self, switch, port, sent):
        """Each edge port that a frame comes out of, and how; the replicas are asked if need be."""
        arrivals, out, seen = [(switch, port)], [], set()
        for at in arrivals:
            assert at not in seen, f"a loop through {at}"
            seen.add(at)
            ports = self._ports_for(*at, sent)
            if ports == [CONTROLLER]:
                verdict = self.packet_in(*at, sent)
                out += [(*at, verdict.reply)] if verdict.reply else []
                ports = self._ports_for(*at, sent) if verdict.forward else []
                assert CONTROLLER not in ports, "it is passed on, and comes straight back"
            for exit_ in {(at[0], port) for port in ports} - self._down:
                if exit_ in self._cables:
                    arrivals.append(self._cables[exit_])
                else:
                    out.append((*exit_, sent))
        return sorted(out)

    def reach(self, switch, port, sent):
        return [(at, port) for at, port, got in self.spread(switch, port, sent) if got == sent]

    def _ports_for(self, switch, port, sent):
        return pipeline.outputs(
            pipeline.rules_in(self.machine.table(switch).contents()), port, sent
        )

    def meters(self, switch):
        """Each meter's rate in kbit/s, apart from those of storm control."""
        held = self.machine.table(switch)
        entries, storms = held.entries.items(), held.storm_meters()
        return {
            int.from_bytes(key[1:], "big"): int.from_bytes(mod[20:24], "big")
            for key, mod in entries
            if key.startswith(b"M") and int.from_bytes(key[1:], "big") not in storms
        }

    def check(self):
        """The switches hold what the flows imply and no more, and the books are right."""
        lanes, view = Counter(), View(self.machine.partitions)
        booked = {True: Counter(), False: Counter()}
        for flow in self.flows().values():
            assert bool(flow.hops) != bool(flow.reason)
            assert flow.hops or flow.reserved
            if flow.hops:
                self._check_path(flow, view)
                traffic = (
                    flow.reserved,
                    flow.src_mac,
                    flow.dst_mac,
                    flow.protocol,
                    flow.port,
                    flow.tag,
                )
                lanes[traffic, flow.hops] += flow.bandwidth_bps
            for hop in flow.hops[:-1]:
                booked[flow.reserved][hop.switch, hop.out_port] += flow.bandwidth_bps
        best_effort_kbps = {}
        for link in self.topology.links:
            for end in ((link.a, link.a_port), (link.b, link.b_port)):
                book, reserved, learned = (
                    fabric.book_of(view, *end),
                    booked[True][end],
                    booked[False][end],
                )
                assert (book.reserved_bps, book.learned_bps) == (reserved, learned)
                assert reserved + learned <= link.capacity_bps
                best_effort_kbps[end] = reserved and -(
                    -best_effort_bps(link.capacity_bps, reserved) // 1000
                )
        wanted, held = Counter(), Counter()
        for (traffic, hops), bandwidth in lanes.items():
            for hop in hops:
                kbps = -(-bandwidth // 1000) if hop == hops[0] else None
                kbps = (
                    kbps if traffic[0] else best_effort_kbps.get((hop.switch, hop.out_port)) or None
                )
                for match in _matches(hop.in_port, *traffic[1:]):
                    wanted[hop.switch, match, hop.out_port, kbps] += 1
        with_ports = {traffic[1:3] for traffic, _ in lanes if traffic[4]}
        for switch in self.machine.switches:
            rules, meters = self.flow_rules(switch), self.meters(switch)
            assert set(meters) == {rule.meter for rule in rules} - {None}
            for r in rules:
                if r.priority == priorities.FRAGMENTS:
                    assert (r.match.eth_src, r.match.eth_dst) in with_ports
                else:
                    held[switch, r.match, r.output, r.meter and meters[r.meter]] += 1
        assert held == wanted

    def _check_path(self, flow, view):
        src, dst = (self.host(end.hex(), flow.tag or 0) for end in (flow.src_mac, flow.dst_mac))
        first, last = flow.hops[0], flow.hops[-1]
        assert (first.switch, first.in_port) == (src.switch, src.port)
        assert (last.switch, last.out_port) == (dst.switch, dst.port)
        assert len(set(flow.path)) == len(flow.path)
        for hop, following in zip(flow.hops, flow.hops[1:], strict=False):
            assert self._cables[hop.switch, hop.out_port] == (following.switch, following.in_port)
        for hop in flow.hops:
            assert {hop.in_port, hop.out_port} <= fabric.ports_up(view, hop.switch)


def _matches(in_port, src, dst, protocol, port, tag):
    ends = {"in_port": in_port, "eth_src": src, "eth_dst": dst}
    if protocol is None:
        return [Match(**ends, vlan=tag)]
    proto = {"tcp": TCP, "udp": UDP}[protocol]
    both = [Match(**ends, eth_type=kind, ip_proto=proto, dst_port=port) for kind in (IPV4, IPV6)]
    later_fragments = Match(**ends, eth_type=IPV6, ip_proto=44)
    return [*both, later_fragments] if (protocol, port) == ("udp", None) else both
