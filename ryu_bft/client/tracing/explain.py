"""Plays through a first exchange between two hosts: ARP, a packet, and the reply."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address

from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import is_hosting
from ryu_bft.client.tracing import causes, endpoints
from ryu_bft.client.tracing import headers as packets
from ryu_bft.client.tracing.endpoints import HOW_TO_PLACE, IpAddress, TracedHost, find_endpoint
from ryu_bft.client.tracing.headers import Headers, TracedTraffic
from ryu_bft.client.tracing.report import Explanation, TraceEnd, TraceLeg
from ryu_bft.client.tracing.sources import TraceSources
from ryu_bft.client.tracing.walk import Trail, Walk
from ryu_bft.client.tracing.wiring import Wiring
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.units import format_bandwidth

_MOST_CHOICES = 16
_LOOKS, _SETTLING_SECONDS = 4, 0.5
_VERBS = {"reaches": "reaches", "stops": "does not reach", "unknown": "may or may not reach"}


def explain(
    connection: Connection,
    src: str,
    dst: str,
    traffic: TracedTraffic,
    bandwidth_bps: int | None = None,
    look_around: Callable[[TraceSources], Wiring] | None = None,
) -> Explanation:
    """With `bandwidth_bps`, also whether this client could reserve that.

    `look_around` may know of cables and hosts that the topology lacks.
    """
    if bandwidth_bps and is_hosting(connection.bundle):
        raise InputError("only the router takes reservations; leave out the bandwidth")
    suspect = None
    for _ in range(_LOOKS):
        found = _look(TraceSources(connection), src, dst, traffic, bandwidth_bps, look_around)
        # While an update is on its way, a switch differs from the replicas for a moment.
        if found.cause not in causes.DRIFT or (found.switch, found.rule) == suspect:
            return found
        suspect = found.switch, found.rule
        connection.wait(lambda: False, _SETTLING_SECONDS)
    summary = "The rules on the way change faster than they can be read; ask again."
    return Explanation("unknown", summary, "unreadable", found.switch, legs=found.legs)


def _look(
    sources: TraceSources,
    src: str,
    dst: str,
    traffic: TracedTraffic,
    bandwidth_bps: int | None,
    look_around: Callable[[TraceSources], Wiring] | None,
) -> Explanation:
    topology, seen = sources.blueprint.topology, look_around(sources) if look_around else None
    hosts = [*endpoints.declared(topology), *(seen.hosts if seen else ())]
    hosts = endpoints.with_learned(hosts, sources.learned_hosts())
    (one, own), (other, target) = find_endpoint(src, hosts), find_endpoint(dst, hosts)
    _check(sources, one, other, own, target)
    hosts = [each for each in (one, other) if each not in hosts and each.at] + hosts
    wiring = Wiring(topology.far_ends() | (seen.far_ends if seen else {}), hosts)
    exchange = _Exchange(sources, wiring)
    end = exchange.play(one, other, own, target, traffic)
    if bandwidth_bps and end.outcome == "reaches":
        end = _reservation(sources, src, dst, bandwidth_bps, traffic) or end
    notes = [*exchange.notes, *_stranded(sources, one, other)]
    if sources.is_hosting and end.outcome == "reaches":
        notes.append("Under a hosted app, cables are not probed: one that is up is taken to work.")
    verb = _VERBS["reaches" if end.cause == "reservation" else end.outcome]
    summary = f"{one.name} {verb} {other.name} ({traffic}): {end.reason}."
    return Explanation(end.outcome, summary, end.cause, end.switch, end.rule, exchange.legs, notes)


def _check(
    sources: TraceSources,
    one: TracedHost,
    other: TracedHost,
    own: IpAddress | None,
    target: IpAddress | None,
) -> None:
    switches = {switch.name for switch in sources.blueprint.topology.switches}
    for host in (one, other):
        if host.at and host.at[0] not in switches:
            raise InputError(f"there is no switch {host.at[0]!r}; `ryu-bft topology show` has them")
    if one == other:
        raise InputError(f"the source and the destination are both {one.name}")
    if own and target and own.version != target.version:
        raise InputError(f"{own} and {target} are of different versions of IP")
    if sources.is_hosting and one.at is None:
        raise InputError(
            f"the topology does not say where {one.name} is; {HOW_TO_PLACE}, or add it with "
            "`ryu-bft topology apply`"
        )


def _reservation(
    sources: TraceSources, src: str, dst: str, bps: int, traffic: TracedTraffic
) -> TraceEnd | None:
    wanted = Reserve(src, dst, bps)
    if traffic.protocol != "icmp":
        wanted = Reserve(src, dst, bps, traffic.protocol, traffic.port)
    rehearsed = sources.rehearse_command(encode(wanted))
    reason = f"packets pass, but {format_bandwidth(bps)} cannot be reserved: {rehearsed.reason}"
    return TraceEnd("stops", "reservation", reason) if rehearsed.cause else None


def _stranded(sources: TraceSources, one: TracedHost, other: TracedHost) -> list[str]:
    return [
        f"The reservation {flow.id} is stranded: {flow.reason}."
        for flow in sources.flows()
        if flow.reason and {flow.src, flow.dst} == {one.name, other.name}
    ]


class _Exchange:
    def __init__(self, sources: TraceSources, wiring: Wiring) -> None:
        self.legs: list[TraceLeg] = []
        self.notes: list[str] = []
        self._sources, self._wiring = sources, wiring
        # Who knows the MAC address of which IP address.
        self._resolved: set[tuple[str, IpAddress]] = set()
        self._lookups: list[Trail] = []
        self._doubts: list[TraceEnd] = []

    def play(
        self,
        src: TracedHost,
        dst: TracedHost,
        own: IpAddress | None,
        target: IpAddress | None,
        traffic: TracedTraffic,
    ) -> TraceEnd:
        typed = own or target
        version = typed.version if typed else 4 if src.address(4) and dst.address(4) else 6
        own, target = own or src.address(version), target or dst.address(version)
        if fault := self._fault_at_the_ends(src, dst):
            return fault
        if own is None or target is None:
            name = dst.name if own else src.name
            return TraceEnd("unknown", "unknown_host", f"no IP address of {name} is known")
        last = there = self._send(src, dst, packets.first_packet(src, own, target, None, traffic))
        if there.taker and there.end.outcome != "stops":
            last = self._send(there.taker, src, packets.reply_to(there.headers), "reply")
        return self._verdict(there, last, dst)

    def _fault_at_the_ends(self, src: TracedHost, dst: TracedHost) -> TraceEnd | None:
        for host in (src, dst):
            if host.at and (
                fault := causes.port_fault(self._sources, self._wiring, host.at, host is dst)
            ):
                return fault
        if src.at is None or not (dst.at or self._sources.is_hosting or src.gateway):
            return _unknown_host(dst if src.at else src)
        if src.at == dst.at:
            return TraceEnd("unknown", "wiring", "they share one port, so no switch has a say")
        if src.vlan != dst.vlan and not (self._sources.is_hosting or src.gateway):
            return TraceEnd("stops", "vlan", "they are in different VLANs")
        return None

    def _verdict(self, there: Trail, last: Trail, dst: TracedHost) -> TraceEnd:
        stopped = [trail for trail in (*self._lookups, there, last) if trail.end.outcome == "stops"]
        if stopped:
            if there.end.outcome == last.end.outcome == "reaches":
                self.notes.append("Hosts that still know each other's MAC address get through.")
            trail = min(stopped, key=lambda each: each.is_astray)
            return _unknown_host(dst) if trail.is_astray and dst.at is None else trail.end
        doubts = [t.end for t in (there, last, *self._lookups) if t.end.outcome == "unknown"]
        if others := [end for end in doubts if end in (there.end, last.end) or end.cause != "app"]:
            return others[0]
        if there.taker is None:
            return replace(there.end, outcome="unknown", cause="application")
        if self._doubts:
            return self._doubts[0]
        way = " > ".join(dict.fromkeys(step.switch for step in there.steps))
        reason = f"it goes by {way}, and the reply comes back"
        if doubts:
            reason += ", provided that the app passes on or answers the lookup of the MAC address"
        return TraceEnd("reaches", None, reason)

    def _send(
        self, src: TracedHost, dst: TracedHost, headers: Headers, kind: str = "packet"
    ) -> Trail:
        """Also across one host that is the gateway of both."""
        version = packets.ip_version(headers)
        own, target = (_address(version, headers[f"ipv{version}_{end}"]) for end in ("src", "dst"))
        if not (src.subnet and own in src.subnet and target not in src.subnet):
            return self._deliver(src, own, dst, target, headers, kind)
        if src.gateway is None:
            reason = f"{target} is outside {src.subnet}, and no gateway of {src.name} is known"
            self._doubts.append(TraceEnd("unknown", "no_gateway", reason))
            return self._deliver(src, own, dst, target, headers, kind)
        gateway, _ = find_endpoint(str(src.gateway), self._wiring.hosts)
        if gateway.at is None:
            # The switches play the gateway.
            self._resolve(src, own, gateway, src.gateway)
            return self._leg(src, dst, packets.sent_by(src, None, headers), kind)
        taker = replace(gateway, addresses=(*gateway.addresses, target))
        trail = self._deliver(src, own, taker, src.gateway, headers, kind)
        onward = _interface_towards(target, gateway.machine, self._wiring.hosts)
        if trail.end.outcome != "reaches" or dst.machine == gateway.machine:
            return trail
        if onward is None or dst.at is None:
            reason = f"the {kind} gets to the gateway {gateway.name}, whose routes are not known"
            return Trail(TraceEnd("unknown", "wiring", reason), trail.steps, headers)
        self.notes += [f"{gateway.machine} is taken to forward."] * (kind == "packet")
        return self._deliver(onward, onward.addresses[0], dst, target, trail.headers, kind)

    def _deliver(
        self,
        src: TracedHost,
        own: IpAddress,
        dst: TracedHost,
        address: IpAddress,
        headers: Headers,
        kind: str,
    ) -> Trail:
        self._resolve(src, own, dst, address)
        return self._leg(src, dst, packets.sent_by(src, dst.mac, headers), kind)

    def _resolve(
        self, src: TracedHost, own: IpAddress, dst: TracedHost, address: IpAddress
    ) -> None:
        if (src.name, address) in self._resolved:
            return
        name = "ARP" if own.version == 4 else "neighbour"
        asked = self._leg(src, dst, packets.question(src, own, address), f"{name} request")
        self._lookups.append(asked)
        if owner := asked.taker:
            self._resolved.add((owner.name, own))
            answer = packets.answer(owner, address, src, own)
            self._lookups.append(self._leg(owner, src, answer, f"{name} reply"))

    def _leg(self, src: TracedHost, dst: TracedHost, headers: Headers, kind: str) -> Trail:
        assert src.at is not None
        walk = Walk(self._sources, self._wiring, dst, 0)
        trail = walk.follow(src.at, headers)
        for choice in range(1, min(walk.choices, _MOST_CHOICES)):
            other = Walk(self._sources, self._wiring, dst, choice).follow(src.at, headers)
            if other.end.outcome != trail.end.outcome:
                trail = other if trail.end.outcome == "reaches" else trail
                reason = f"a group picks its way by a hash, and on one of them {trail.end.reason}"
                trail = replace(trail, end=replace(trail.end, outcome="unknown", reason=reason))
                break
        packet = f"{kind} from {src.name} to {dst.name}"
        self.legs.append(TraceLeg(packet, list(trail.steps), trail.end))
        verb = "stops at" if trail.end.outcome == "stops" else "gets to"
        last = trail.steps[-1].switch if trail.steps else src.at[0]
        reason = f"the {packet} {verb} {last}: {trail.end.reason}"
        return replace(trail, end=replace(trail.end, reason=reason))


def _address(version: int, number: int) -> IpAddress:
    return IPv4Address(number % 2**32) if version == 4 else IPv6Address(number % 2**128)


def _interface_towards(
    address: IpAddress, machine: str, hosts: Sequence[TracedHost]
) -> TracedHost | None:
    own = (host for host in hosts if machine and host.machine == machine)
    return next((host for host in own if host.subnet and address in host.subnet), None)


def _unknown_host(host: TracedHost) -> TraceEnd:
    reason = f"no known host has {host.name}, though one that has been silent so far may"
    return TraceEnd("stops", "unknown_host", reason)
