"""What to do with a packet that a switch has no rule for."""

from collections.abc import Callable

from msgspec.structs import replace

from ryu_bft.common import packets
from ryu_bft.common.messages.notice import Notice
from ryu_bft.common.messages.routing import FlowRecord, Hop, HostRecord, Route, Station
from ryu_bft.common.messages.service import Verdict
from ryu_bft.common.openflow.rules import TCP, UDP
from ryu_bft.common.packets import Packet
from ryu_bft.routing import flooding, frames, room
from ryu_bft.routing.flows import lanes, registry
from ryu_bft.routing.flows.lanes import FlowMatch
from ryu_bft.routing.flows.placement import Flows, NoWay, joins
from ryu_bft.routing.frames import PROBER, Frame
from ryu_bft.routing.hosts import disputes
from ryu_bft.routing.hosts.disputes import spelt, where
from ryu_bft.routing.hosts.table import is_host_address
from ryu_bft.routing.paths.fabric import is_intact, is_present
from ryu_bft.state.cables import stray_ports
from ryu_bft.state.transaction import Refusal, Transaction

_DROP, _FORWARD = Verdict(), Verdict(forward=True)
_CAUSES = {"<room>": "limit", "<path>": "no_path", "<host>": "host_down"}


def existing_route(tx: Transaction, src: HostRecord, dst: HostRecord, tag: int | None) -> Route:
    """That of the flow which carries all that `src` sends to `dst`."""
    for lane in lanes.at(tx, src.switch, FlowMatch(src.mac, dst.mac)):
        if joins(lane.hops, src, dst):
            return lane.hops
    flow = registry.get(tx, registry.learned_id(src.mac, dst.mac, tag))
    return flow.hops if flow else ()


class Arrival:
    parse = staticmethod(frames.parse)

    def __init__(
        self,
        flows: Flows,
        switch: str,
        port: int,
        frame: Frame,
        permits: Callable[[Transaction, HostRecord, HostRecord], bool],
        permits_broadcast: Callable[[Transaction, HostRecord], bool],
    ) -> None:
        self._flows, self._hosts, self._tx = flows, flows.hosts, flows.tx
        self._switch, self._port, self._frame = switch, port, frame
        self._permits, self._permits_broadcast = permits, permits_broadcast
        self._notice: Notice | None = None

    def decide(self, headers: bytes, default_bandwidth: int) -> Verdict:
        if self._port in self._flows.fabric.exits[self._switch]:
            return self._in_transit()
        verdict, frame = _DROP, self._frame
        if src := self._learn():
            if frame.claim and frame.packet:
                verdict = self._on_claim(src, frame.packet, headers)
            elif frame.dst[0] & 1:
                verdict = self._on_broadcast(src)
            elif frame.dst != PROBER:
                verdict = self._on_unicast(src, default_bandwidth)
        if self._notice:
            return replace(self._notice, forward=verdict.forward, reply=verdict.reply)
        return verdict

    # Where the sender is

    def _learn(self) -> Station | None:
        """None if the packet should go no further."""
        tx, hosts, frame, here = self._tx, self._hosts, self._frame, (self._switch, self._port)
        known = hosts.by_mac(tx, frame.src, frame.vlan)
        if known and (known.switch, known.port) == here:
            return known
        place = f"{self._switch} port {self._port}"
        if (pin := hosts.pin_of(tx, frame.src)) and pin != here:
            text = f"{frame.src.hex(':')} is pinned to {pin[0]} port {pin[1]}, but seen on {place}"
            self._show(frame.src, text)
            return None
        if hosts.is_port_full(tx, frame.src, frame.vlan, *here):
            gone = hosts.forget_one(tx, *here)
            outcome = f"forgetting {gone.name}" if gone else f"ignoring {frame.src.hex(':')}"
            text = f"{place} has its {hosts.per_port} hosts (the option hosts_per_port); {outcome}"
            self._notice = Notice(topic="host_limit", text=text)
            if not gone:
                tx.note_drop("limit", text)
                return None
        host = hosts.put_at(tx, frame.src, frame.vlan, *here)
        room.check_rules(tx, self._switch)
        if known:
            self._flows.jobs[known.switch, registry.of_host(host.mac)] = None
        self._flows.jobs[registry.STRANDED, registry.of_host(host.mac)] = None
        if not (known and is_present(tx, known)):
            return host
        # Its old port is still up, so this may be a clone, or its own frame that went round.
        if frame.dst == PROBER:
            other = f"{known.switch} port {known.port}"
            self._show(host.mac, f"{host.mac.hex(':')} is on both {place} and {other}")
        else:
            for address in sorted(known.addresses, key=len)[:1]:
                disputes.ask(tx, known, address)
        return None if frame.dst[0] & 1 and not frame.claim else host

    def _show(self, mac: bytes, text: str) -> None:
        self._tx.note_drop("conflict", text)
        self._notice = disputes.show(self._tx, self._switch, mac, text)

    # ARP and neighbour discovery

    def _on_claim(self, src: Station, packet: Packet, headers: bytes) -> Verdict:
        tx, frame, address = self._tx, self._frame, packet.ip_src
        claimant = self._claimant(src, address)
        if frame.dst == PROBER:
            self._notice = disputes.on_answer(tx, claimant) or self._notice
        if any(address):
            if not (is_host_address(address) and self._vet(claimant, address)):
                return _DROP
        elif packet.is_answer:
            return _DROP
        if frame.dst == PROBER:
            return _DROP
        # A router's message is more than a claim, and its binding would let it reach any host.
        if frame.claim in frames.ROUTER_CLAIMS and not self._permits_broadcast(tx, claimant):
            return _DROP
        if claimant is not src:
            self._hosts.set_speaker(tx, claimant, address, src.mac)
        tx.install(src.switch, flooding.binding(src, frame.tag, frame.claim, address))
        tx.install(src.switch, flooding.delivery(src, frame.tag))
        room.check_rules(tx, src.switch)
        return self._pass_on(packet, headers)

    def _claimant(self, src: Station, address: bytes) -> Station:
        """A VRRP gateway speaks for its virtual MAC address from its own (RFC 5798, 8.1.2).

        A host may speak for any other on its port, since it could as well forge that one's frames.
        """
        mac = self._frame.claimed_mac
        if mac == src.mac or not any(address) or address in src.addresses:
            return src
        named = self._hosts.by_mac(self._tx, mac, src.vlan)
        return named if named and not self._is_elsewhere(named) else src

    def _pass_on(self, packet: Packet, headers: bytes) -> Verdict:
        frame = self._frame
        # A question to one host checks that it lives, and whether it routes. Only it can tell.
        if frame.dst[0] & 1 and (reply := self._answer_for_owner(packet)):
            return reply
        if not self._is_stray:
            return _FORWARD
        dst = self._hosts.by_mac(self._tx, frame.dst, frame.vlan)
        if (packet.is_question or packet.is_answer) and dst and self._is_elsewhere(dst):
            self._tx.emit(dst.switch, dst.port, headers)
        return _DROP

    def _answer_for_owner(self, packet: Packet) -> Verdict | None:
        frame = self._frame
        if packet.is_question and any(packet.ip_src) and packet.ip_dst != packet.ip_src:
            owner = self._hosts.by_address(self._tx, packet.ip_dst, frame.vlan)
            is_sure = self._is_stray or (not frame.vlan and packet.ip_dst in self._hosts.entitled)
            if owner and is_sure and self._is_elsewhere(owner) and is_present(self._tx, owner):
                return Verdict(reply=frames.tagged(packets.answer(packet, owner.mac), frame.tag))
        return None

    def _vet(self, src: Station, address: bytes) -> bool:
        """Whether the sender may have the address, which it then has."""
        tx, hosts = self._tx, self._hosts
        if address in src.addresses or hosts.is_shared(src, address):
            return True
        owner = hosts.by_address(tx, address, src.vlan)
        entitled = None if src.vlan else hosts.entitled.get(address)
        holder = entitled or (owner if owner and hosts.pin_of(tx, owner.mac) else None)
        if holder and holder.mac != src.mac:
            owner = owner or holder
            if entitled and disputes.may_inherit(tx, hosts, src, address):
                tx.note_drop("conflict", f"{where(owner)} may still have {spelt(address)}")
                disputes.apply_for(tx, owner, src, address)
            else:
                text = f"{where(src)} claims {spelt(address)}, which belongs to {where(owner)}"
                self._show(owner.mac, text)
            return False
        if owner and self._frame.dst == PROBER:
            self._show(src.mac, f"{where(src)} and {where(owner)} both have {spelt(address)}")
        elif owner:
            disputes.ask(tx, owner, address)
        if lost := hosts.give(tx, src, address):
            text = f"{where(src)} has too many addresses; forgetting {spelt(lost)}"
            self._notice = Notice(topic="address_limit", text=text)
        return True

    # Other traffic

    def _on_broadcast(self, src: Station) -> Verdict:
        tx = self._tx
        is_permitted = self._permits_broadcast(tx, src)
        tx.install(src.switch, flooding.to_groups(src, self._frame.tag, is_permitted))
        room.check_rules(tx, src.switch)
        return Verdict(forward=is_permitted and not self._is_stray)

    def _on_unicast(self, src: Station, bandwidth: int) -> Verdict:
        tx, frame = self._tx, self._frame
        dst = self._hosts.by_mac(tx, frame.dst, frame.vlan)
        if dst and not self._is_elsewhere(dst):
            return self._drop("astray", f"{dst.name} was last seen on the port where it came in")
        if dst and is_present(tx, dst):
            return self._connect(src, dst, bandwidth)
        addresses = sorted(dst.addresses, key=len) if dst else []
        addresses += [frame.packet.ip_dst] if frame.packet else []
        for address in [address for address in addresses if is_host_address(address)][:1]:
            probe = frames.probe(address, frame.vlan, arp_sender=self._arp_sender(address))
            tx.inject(self._switch, probe)
        if dst:
            return self._drop("host_down", f"the port of {where(dst)} is down")
        return self._drop("unknown_host", f"they have to look for {frame.dst.hex(':')} first")

    def _arp_sender(self, address: bytes) -> tuple[bytes, bytes]:
        """Who asks everyone for the address, by MAC and IP address.

        From 0.0.0.0 it would be a rival to a host that is checking the address (RFC 5227, 2.1.1).
        Hosts that filter by reverse path answer only their own subnet, so the packet's sender asks
        if it could have done so itself.
        """
        frame, hosts = self._frame, self._hosts
        own = frame.packet.ip_src if frame.packet else b""
        if len(own) == 4 and is_host_address(own) and own != address:
            entitled = None if frame.vlan else hosts.entitled.get(own)
            owner = hosts.by_address(self._tx, own, frame.vlan) or entitled
            if owner is None or owner.mac == frame.src:
                return frame.src, own
        return PROBER, frames.PROBER_IPV4

    def _connect(self, src: Station, dst: Station, bandwidth: int) -> Verdict:
        """Set up the way there, and the same way back, since most packets get a reply."""
        tx, flows, tag = self._tx, self._flows, self._frame.tag
        hops = existing_route(tx, src, dst, tag)
        if hops and not (joins(hops, src, dst) and is_intact(tx, hops)):
            # It is waiting for its turn to be moved, and need wait no longer.
            if flow := registry.get(tx, registry.learned_id(src.mac, dst.mac, tag)):
                flows.review(flow)
            hops = existing_route(tx, src, dst, tag)
        if hops:
            for hop in hops:
                tx.claim(hop.switch)
            return _FORWARD
        if not self._permits(tx, src, dst):
            return self._drop("policy", f"the policy keeps {src.name} from reaching {dst.name}")
        try:
            there = flows.place(self._learned(src, dst, bandwidth))
        except NoWay as no_way:
            if no_way.cause == "<room>":
                self._notice = Notice(topic="flow_refused", text=str(no_way))
            return self._drop(_CAUSES[no_way.cause], str(no_way))
        back = tuple(Hop(hop.switch, hop.out_port, hop.in_port) for hop in reversed(there.hops))
        if not existing_route(tx, dst, src, tag):
            has_room = flows.fabric.has_room(tx, back, bandwidth, is_reserved=False)
            try:
                with tx.attempt():
                    flows.add(replace(self._learned(dst, src, bandwidth * has_room), hops=back))
            except Refusal as refusal:
                self._notice = Notice(topic="flow_refused", text=str(refusal))
        return _FORWARD

    def _learned(self, src: Station, dst: Station, bandwidth: int) -> FlowRecord:
        tag = self._frame.tag
        flow_id, ends = registry.learned_id(src.mac, dst.mac, tag), (src.name, dst.name)
        return FlowRecord(flow_id, self._switch, *ends, src.mac, dst.mac, bandwidth, False, tag=tag)

    def _in_transit(self) -> Verdict:
        """It overtook its own rules. It goes on once they are confirmed, and teaches nothing."""
        tx, frame = self._tx, self._frame
        src, dst = (self._hosts.by_mac(tx, mac, frame.vlan) for mac in (frame.src, frame.dst))
        if frame.claim or not (src and dst):
            return _DROP
        hops, packet = existing_route(tx, src, dst, frame.tag), frame.packet
        if packet and (protocol := {TCP: "tcp", UDP: "udp"}.get(packet.ip_proto or 0)):
            for port in (packet.dst_port or 0, None):
                hops += lanes.route_of(tx, src.switch, FlowMatch(src.mac, dst.mac, protocol, port))
        if not any((hop.switch, hop.in_port) == (self._switch, self._port) for hop in hops):
            return self._drop("astray", f"no flow of theirs enters {self._switch} by this port")
        tx.claim(self._switch)
        return _FORWARD

    def _drop(self, cause: str, reason: str) -> Verdict:
        self._tx.note_drop(cause, reason)
        return _DROP

    @property
    def _is_stray(self) -> bool:
        return self._port in stray_ports(self._tx, self._switch)

    def _is_elsewhere(self, host: HostRecord) -> bool:
        return (host.switch, host.port) != (self._switch, self._port)
