"""The rules that carry in-band control traffic, and need no controller to survive a failure.

Packets follow least-delay paths. Each hop is a fast-failover group: when its port is down, the
packet takes the least-delay way around the next switch, or around just the link where that switch
cannot be avoided. A VLAN tag steers it as far as the first switch that is nearer the destination
and clear of the failure. Every hop or detour thus gets nearer, and a detour is never itself
diverted, so no set of failures makes a loop.

Every forwarding rule names its ingress port, and the rest of the control subnet's traffic is
dropped, which keeps ordinary hosts out.
"""

from collections.abc import Collection, Iterator
from ipaddress import IPv4Address
from itertools import pairwise
from typing import NamedTuple

from ryu_bft.common.errors import InputError
from ryu_bft.common.openflow.actions import (
    FIRST_GROUP_ID,
    POP_VLAN,
    bucket,
    failover_group,
    push_vlan,
    to_group,
)
from ryu_bft.common.openflow.rules import FLOW_ADD, IPV4, Match, applying, field, flow_mod, matching
from ryu_bft.common.openflow.wire import PORT_IN, fields_of, output_action
from ryu_bft.common.topology.model import Link, Topology
from ryu_bft.common.topology.paths import distances
from ryu_bft.deployment.control_plan import CONTROL_SUBNET, Endpoint

DROP_PRIORITY = 0xF000
FORWARD_PRIORITY = 0xF001
MAX_DETOURS = 4094  # one VLAN each


def bootstrap_messages(
    topology: Topology, endpoints: Collection[Endpoint]
) -> dict[str, tuple[bytes, ...]]:
    """For each switch, OpenFlow 1.3 GROUP_MODs and then the FLOW_MODs that use them."""
    routes = _Routes(topology)
    rules = _Rules(topology)
    for destination in endpoints:
        arrivals = [(e.switch, e.port) for e in endpoints if e.talks_to(destination)]
        seen = set()
        while arrivals:
            switch, in_port = arrival = arrivals.pop()
            if arrival in seen:
                continue
            seen.add(arrival)
            if switch == destination.switch:
                rules.deliver(in_port, destination)
            elif hop := routes.next_hop(switch, destination.switch):
                detour = routes.detour(hop, destination.switch)
                rules.forward(in_port, destination, hop, detour)
                arrivals += ((last.peer, last.peer_port) for last in (hop, *detour[-1:]))
    return rules.messages()


class _Hop(NamedTuple):
    switch: str
    port: int
    peer: str
    peer_port: int
    cost: int
    link: Link


_Failure = str | Link | None  # a switch, a link, or nothing


class _Routes:
    def __init__(self, topology: Topology) -> None:
        self._hops: dict[str, list[_Hop]] = {switch.name: [] for switch in topology.switches}
        for link in topology.links:
            cost = round(link.delay_ms * 1000) * 1000 + 1  # microseconds first, then hops
            self._hops[link.a].append(_Hop(link.a, link.a_port, link.b, link.b_port, cost, link))
            self._hops[link.b].append(_Hop(link.b, link.b_port, link.a, link.a_port, cost, link))
        self._known_distances: dict[tuple[str, _Failure], dict[str, float]] = {}

    def next_hop(self, switch: str, target: str, failure: _Failure = None) -> _Hop | None:
        distance = self._distances(target, failure)
        if switch == target or switch not in distance:
            return None
        return min(self._usable(switch, failure), key=lambda h: (h.cost + distance[h.peer], h.port))

    def detour(self, broken: _Hop, target: str) -> tuple[_Hop, ...]:
        """The hops from a broken one back to safe ground; none if there is no other way."""
        distance = self._distances(target, None)
        for failure in (broken.link,) if broken.peer == target else (broken.peer, broken.link):
            hops = []
            for hop in self._path(broken.switch, target, failure):
                hops.append(hop)
                if distance[hop.peer] < distance[broken.switch] and all(
                    failure not in (later.peer, later.link)
                    for later in self._path(hop.peer, target, None)
                ):
                    return tuple(hops)
        return ()

    def _path(self, switch: str, target: str, failure: _Failure) -> Iterator[_Hop]:
        while hop := self.next_hop(switch, target, failure):
            yield hop
            switch = hop.peer

    def _usable(self, switch: str, failure: _Failure) -> list[_Hop]:
        return [hop for hop in self._hops[switch] if failure not in (hop.peer, hop.link)]

    def _distances(self, target: str, failure: _Failure) -> dict[str, float]:
        if (target, failure) not in self._known_distances:
            graph: dict[str, dict[str, float]] = {switch: {} for switch in self._hops}
            for switch, costs in graph.items():
                for hop in self._usable(switch, failure):
                    costs[hop.peer] = min(hop.cost, costs.get(hop.peer, hop.cost))
            self._known_distances[target, failure] = distances(graph)(target)
        return self._known_distances[target, failure]


class _Rules:
    def __init__(self, topology: Topology) -> None:
        names = [switch.name for switch in topology.switches]
        drop = flow_mod(FLOW_ADD, DROP_PRIORITY, _to_control_subnet())
        self._flows = {name: [drop] for name in names}
        self._groups: dict[str, dict[bytes, int]] = {name: {} for name in names}
        self._tags: dict[tuple[_Hop, ...], int] = {}

    def deliver(self, in_port: int, destination: Endpoint) -> None:
        self._add(
            destination.switch, _untagged(in_port, destination), output_action(destination.port)
        )

    def forward(
        self, in_port: int, destination: Endpoint, hop: _Hop, detour: tuple[_Hop, ...]
    ) -> None:
        actions = output_action(hop.port)
        if detour:
            port = detour[0].port
            # A switch ignores output to the ingress port, unless it is called by that name.
            divert = output_action(PORT_IN if port == in_port else port)
            if len(detour) > 1:
                divert = push_vlan(self._tag(detour)) + divert
            groups = self._groups[hop.switch]
            buckets = bucket(hop.port, actions) + bucket(port, divert)
            actions = to_group(groups.setdefault(buckets, FIRST_GROUP_ID + len(groups)))
        self._add(hop.switch, _untagged(in_port, destination), actions)

    def messages(self) -> dict[str, tuple[bytes, ...]]:
        return {
            switch: (
                *(failover_group(n, buckets) for buckets, n in groups.items()),
                *self._flows[switch],
            )
            for switch, groups in self._groups.items()
        }

    def _tag(self, detour: tuple[_Hop, ...]) -> int:
        if detour not in self._tags:
            if len(self._tags) == MAX_DETOURS:
                raise InputError(
                    f"in-band control of this topology needs over {MAX_DETOURS} detours; "
                    "use fewer replicas or switches, or out-of-band control"
                )
            tag = self._tags[detour] = len(self._tags) + 1
            for previous, hop in pairwise(detour):
                pop = POP_VLAN if hop == detour[-1] else b""
                self._add(
                    hop.switch,
                    _to_control_subnet(previous.peer_port, tag),
                    pop + output_action(hop.port),
                )
        return self._tags[detour]

    def _add(self, switch: str, match: bytes, actions: bytes) -> None:
        self._flows[switch].append(flow_mod(FLOW_ADD, FORWARD_PRIORITY, match, applying(actions)))


_TO_CONTROL_SUBNET = field(12, CONTROL_SUBNET.network_address.packed, CONTROL_SUBNET.netmask.packed)


def _untagged(in_port: int, destination: Endpoint) -> bytes:
    address = IPv4Address(destination.ip).packed
    return Match(in_port=in_port, eth_type=IPV4, untagged=True, ipv4_dst=address).encode()


def _to_control_subnet(in_port: int | None = None, tag: int | None = None) -> bytes:
    others = Match(in_port=in_port, eth_type=IPV4, vlan=tag).encode()
    return matching(b"".join(fields_of(others)) + _TO_CONTROL_SUBNET)
