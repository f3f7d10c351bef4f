"""What the routing application does with each kind of request."""

from collections.abc import Callable, Iterable, Sequence

import msgspec
from msgspec.structs import replace

from ryu_bft.common.messages.routing import HostRecord
from ryu_bft.common.messages.service import Verdict
from ryu_bft.common.openflow.rules import ARP, CONTROLLER, IPV4, IPV6, Match, Rule
from ryu_bft.common.packets import Packet, parse_packet
from ryu_bft.common.topology.model import Topology
from ryu_bft.compat.level1.routing import frames, lanes
from ryu_bft.compat.level1.routing.fabric import LOAD, PORTS, Level1Fabric
from ryu_bft.compat.level1.routing.flows import (
    OVERFLOW,
    STRANDED,
    Level1Flows,
    encoded_flows,
    is_shadowed,
)
from ryu_bft.compat.level1.routing.hosts import PARTITION, Level1Hosts, is_host_address
from ryu_bft.compat.level1.routing.records import (
    Level1Flow,
    Level1Hop,
    Level1Release,
    Level1Reserve,
    encode,
)
from ryu_bft.state.application import Application
from ryu_bft.state.transaction import Refusal, Transaction, View

# Everything else, multicast noise and tagged frames included, dies in the switch.
_OF_INTEREST = (
    Match(untagged=True, eth_type=ARP),
    Match(untagged=True, unicast=True, eth_type=IPV4),
    Match(untagged=True, unicast=True, eth_type=IPV6),
    Match(untagged=True, eth_type=IPV6, ip_proto=frames.ICMPV6, icmpv6_type=frames.SOLICITATION),
)
_DROP, _FORWARD = Verdict(), Verdict(forward=True)
_decode_command = msgspec.msgpack.Decoder(Level1Reserve | Level1Release).decode


def _learned_id(src: bytes, dst: bytes) -> str:
    return f"auto-{src.hex()}-{dst.hex()}"


class Level1Router(Application):
    def __init__(
        self,
        topology: Topology,
        default_bandwidth: int,
        idle_seconds: int,
        permits: Callable[[Transaction, HostRecord, HostRecord], bool],
    ) -> None:
        super().__init__(topology)
        self.default_bandwidth = default_bandwidth
        self.permits = permits
        self.fabric = Level1Fabric(topology)
        self.hosts = Level1Hosts(topology)
        self.flows = Level1Flows(self.fabric, self.hosts, idle_seconds)

    def start(self, tx: Transaction) -> None:
        self.fabric.start(tx)
        self.hosts.start(tx)
        for switch in self.topology.switches:
            for priority, match in enumerate(_OF_INTEREST, start=1):
                tx.install(switch.name, Rule(priority, match, CONTROLLER))

    def clear(self, tx: Transaction) -> None:
        """Remove what the next level keeps in another form."""
        for switch in self.topology.switches:
            tx.delete(switch.name, LOAD)
            for priority, match in enumerate(_OF_INTEREST, start=1):
                tx.uninstall(switch.name, priority, match)
        for partition, fragment in ((PARTITION, "port/"), (STRANDED, ""), (OVERFLOW, "")):
            for key in tx.keys_with(partition, fragment):
                tx.delete(partition, key)

    # For subclasses

    def find_host(self, tx: Transaction, name: str) -> HostRecord:
        return self.hosts.named(tx, name)

    def is_connected(self, tx: Transaction, src: HostRecord, dst: HostRecord) -> bool:
        """Whether some flow carries all that `src` sends to `dst`."""
        tx.claim(src.switch)
        return bool(self._existing_route(tx, src, dst))

    def disconnect(self, tx: Transaction, host: HostRecord) -> None:
        """Remove the host's learned flows, so that `permits` is asked again."""
        for flow in self.flows.claim_all(tx):
            if not flow.reserved and host.mac in (flow.src_mac, flow.dst_mac):
                self.flows.remove(tx, flow)
        self.flows.retry_stranded(tx)

    # Clients

    def on_command(self, tx: Transaction, payload: bytes) -> bytes:
        try:
            command = _decode_command(payload)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise Refusal("that is not a reserve or release command") from None
        if isinstance(command, Level1Reserve):
            return self._reserve(tx, command)
        return self._release(tx, command.id)

    def on_query(self, view: View, payload: bytes) -> Iterable[bytes]:
        if payload == b"links-down":
            return map(encode, self.fabric.links_down(view))
        if payload.startswith(b"shadowed/"):
            flow_id = payload.removeprefix(b"shadowed/")
            return [flow_id] if is_shadowed(view, flow_id.decode(errors="replace")) else ()
        return encoded_flows(view) if payload == b"flows" else ()

    def _reserve(self, tx: Transaction, wanted: Level1Reserve) -> bytes:
        if wanted.port and not wanted.protocol:
            raise Refusal("a port needs a protocol: tcp or udp")
        src, dst = self.hosts.named(tx, wanted.src), self.hosts.named(tx, wanted.dst)
        if src == dst:
            raise Refusal(f"the source and the destination are both {src.name}")
        if not self.permits(tx, src, dst):
            raise Refusal(f"{src.name} is not permitted to reach {dst.name}")
        flow = Level1Flow(
            f"{tx.caller.name}-{tx.caller.counter:x}",
            tx.caller.name,
            src.name,
            dst.name,
            src.mac,
            dst.mac,
            wanted.bandwidth_bps,
            reserved=True,
            protocol=wanted.protocol,
            port=wanted.port,
        )
        flow = self.flows.route(tx, flow)
        if flow.reason:
            raise Refusal(flow.reason)
        return self.flows.add(tx, flow)

    def _release(self, tx: Transaction, flow_id: str) -> bytes:
        flow = self.flows.get(tx, flow_id)
        if flow is None:
            raise Refusal(f"there is no flow {flow_id!r}; `ryu-bft flows` lists them")
        if flow.owner != tx.caller.name and not tx.caller.is_admin:
            raise Refusal(f"{flow_id} belongs to {flow.owner}; ask it or an administrator")
        self.flows.remove(tx, flow)
        self.flows.retry_stranded(tx)
        return encode(flow)

    # Switches

    def on_ports(self, tx: Transaction, switch: str, ports: Sequence[int]) -> None:
        before = self.fabric.ports_up(tx, switch)
        self.fabric.report_ports(tx, switch, ports)
        after = self.fabric.ports_up(tx, switch)
        if before - after:
            self.flows.reroute(tx, lambda flow: not self.fabric.is_intact(tx, flow.hops))
        if before != after:
            self.flows.claim_stranded(tx)
            self.flows.retry_stranded(tx)

    def on_idle(self, tx: Transaction, switch: str, rule: Rule) -> None:
        if rule.priority != lanes.LEARNED_PRIORITY:
            return
        src, dst = rule.match.eth_src, rule.match.eth_dst
        flow = self.flows.get(tx, _learned_id(src, dst)) if src and dst else None
        if flow and flow.hops[0].switch == switch:
            self.flows.remove(tx, flow)
            self.flows.retry_stranded(tx)

    def on_packet(self, tx: Transaction, switch: str, port: int, headers: bytes) -> Verdict:
        packet = parse_packet(headers)
        if packet is None or port not in PORTS:
            return _DROP
        if port in self.fabric.exits[switch]:
            return self._on_packet_in_transit(tx, switch, port, packet)
        is_resolution = packet.is_question or packet.is_answer
        if is_resolution and not any(packet.ip_src):
            # The host is checking that an address is free. It does not own it yet.
            return _DROP
        if not (is_resolution or (any(packet.eth_dst) and not packet.eth_dst[0] & 1)):
            return _DROP
        # A router sends packets from addresses that are not its own.
        address = packet.ip_src if is_resolution else b""
        sighting = self.hosts.learn(tx, packet.eth_src, switch, port, address)
        if sighting == "crowded out":
            return _DROP
        if sighting == "moved":
            self.flows.reroute(tx, lambda flow: packet.eth_src in (flow.src_mac, flow.dst_mac))
        if sighting != "familiar":
            self.flows.retry_stranded(tx)
        if packet.is_question:
            return self._on_question(tx, (switch, port), packet, headers)
        dst = self.hosts.by_mac(tx, packet.eth_dst)
        if dst is None or (dst.switch, dst.port) == (switch, port):
            return _DROP
        if not self._is_present(tx, dst):
            for address in [address for address in dst.addresses if len(address) == 4][:1]:
                self._probe(tx, (switch, port), frames.arp_probe(packet.eth_src, address))
            return _DROP
        if packet.is_answer:
            tx.emit(dst.switch, dst.port, headers)
            return _DROP
        src = self.hosts.by_mac(tx, packet.eth_src)
        assert src is not None
        return self._connect(tx, src, dst)

    def _connect(self, tx: Transaction, src: HostRecord, dst: HostRecord) -> Verdict:
        """Set up the way there, and the same way back, since most packets get a reply."""
        hops = self._existing_route(tx, src, dst)
        if hops:
            for hop in hops:
                tx.claim(hop.switch)
            return _FORWARD
        if not self.permits(tx, src, dst):
            return _DROP
        there = self.flows.route(tx, self._learned(tx, src, dst))
        if not there.hops:
            return _DROP
        self.flows.add(tx, there)
        back = tuple(
            Level1Hop(hop.switch, hop.out_port, hop.in_port) for hop in reversed(there.hops)
        )
        has_room = self.fabric.has_room(tx, back, self.default_bandwidth)
        if has_room and not self._existing_route(tx, dst, src):
            self.flows.add(tx, replace(self._learned(tx, dst, src), hops=back))
        return _FORWARD

    def _learned(self, tx: Transaction, src: HostRecord, dst: HostRecord) -> Level1Flow:
        ends = src.name, dst.name, src.mac, dst.mac
        flow_id = _learned_id(src.mac, dst.mac)
        return Level1Flow(flow_id, tx.caller.name, *ends, self.default_bandwidth, reserved=False)

    def _existing_route(
        self, tx: Transaction, src: HostRecord, dst: HostRecord
    ) -> tuple[Level1Hop, ...]:
        if hops := lanes.reserved_route(tx, src.switch, src.mac, dst.mac):
            return hops
        flow = self.flows.get(tx, _learned_id(src.mac, dst.mac))
        return flow.hops if flow else ()

    def _on_packet_in_transit(
        self, tx: Transaction, switch: str, port: int, packet: Packet
    ) -> Verdict:
        """It overtook its own rules. It goes on once they are confirmed, and teaches nothing."""
        src, dst = self.hosts.by_mac(tx, packet.eth_src), self.hosts.by_mac(tx, packet.eth_dst)
        if not (src and dst):
            return _DROP
        hops = lanes.narrowed_route(tx, src.switch, packet) + self._existing_route(tx, src, dst)
        if not any((hop.switch, hop.in_port) == (switch, port) for hop in hops):
            return _DROP
        tx.claim(switch)
        return _FORWARD

    def _on_question(
        self, tx: Transaction, ingress: tuple[str, int], question: Packet, frame: bytes
    ) -> Verdict:
        owner = self.hosts.by_address(tx, question.ip_dst)
        if question.ip_src == question.ip_dst or (owner and (owner.switch, owner.port) == ingress):
            return _DROP
        if owner and self._is_present(tx, owner):
            return Verdict(reply=frames.answer(question, owner.mac))
        if is_host_address(question.ip_dst):
            self._probe(tx, ingress, frame)
        return _DROP

    def _probe(self, tx: Transaction, ingress: tuple[str, int], question: bytes) -> None:
        """Ask at every edge port directly. Nothing crosses a link, so nothing can circle."""
        for edge in list(self.fabric.edge_ports(tx)):
            if edge != ingress:
                tx.emit(*edge, question)

    def _is_present(self, view: View, host: HostRecord) -> bool:
        return host.port in self.fabric.ports_up(view, host.switch)
