"""The rules that carry in-band control traffic, and need no controller to survive a failure.

Packets follow least-delay paths. Each hop is a fast-failover group: when its port is down, the
packet takes the least-delay way around the next switch, or around just the link where that switch
cannot be avoided. A VLAN tag steers it as far as the first switch that is nearer the destination
and clear of the failure. Every hop or detour thus gets nearer, and a detour is never itself
diverted, so no set of failures makes a loop.

Every forwarding rule names its ingress port, and the rest of the control subnet's traffic is
dropped, which keeps ordinary hosts out.
"""

import struct
from collections.abc import Collection, Iterator
from ipaddress import IPv4Address
from itertools import pairwise
from typing import NamedTuple

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.model import Link, Topology
from ryu_bft.common.topology.paths import distances
from ryu_bft.deployment.control_plan import CONTROL_SUBNET, Endpoint

DROP_PRIORITY = 0xF000
FORWARD_PRIORITY = 0xF001
FIRST_GROUP_ID = 0xF000_0000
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
            self._known_distances[target, failure] = distances(graph, target)
        return self._known_distances[target, failure]


class _Rules:
    def __init__(self, topology: Topology) -> None:
        names = [switch.name for switch in topology.switches]
        drop = _flow_mod(DROP_PRIORITY, _IPV4 + _TO_CONTROL_SUBNET, b"")
        self._flows = {name: [drop] for name in names}
        self._groups: dict[str, dict[bytes, int]] = {name: {} for name in names}
        self._tags: dict[tuple[_Hop, ...], int] = {}

    def deliver(self, in_port: int, destination: Endpoint) -> None:
        self._add(destination.switch, _untagged(in_port, destination), _output(destination.port))

    def forward(
        self, in_port: int, destination: Endpoint, hop: _Hop, detour: tuple[_Hop, ...]
    ) -> None:
        actions = _output(hop.port)
        if detour:
            port = detour[0].port
            # A switch ignores output to the ingress port, unless it is called by that name.
            divert = _output(_PORT_IN if port == in_port else port)
            if len(detour) > 1:
                divert = _push_tag(self._tag(detour)) + divert
            groups = self._groups[hop.switch]
            buckets = _bucket(hop.port, actions) + _bucket(port, divert)
            actions = _group(groups.setdefault(buckets, FIRST_GROUP_ID + len(groups)))
        self._add(hop.switch, _untagged(in_port, destination), actions)

    def messages(self) -> dict[str, tuple[bytes, ...]]:
        return {
            switch: (
                *(_group_mod(n, buckets) for buckets, n in groups.items()),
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
                pop = _POP_TAG if hop == detour[-1] else b""
                self._add(hop.switch, _tagged(previous.peer_port, tag), pop + _output(hop.port))
        return self._tags[detour]

    def _add(self, switch: str, match: bytes, actions: bytes) -> None:
        self._flows[switch].append(_flow_mod(FORWARD_PRIORITY, match, actions))


# OpenFlow 1.3 encodings, each the one that Open vSwitch itself uses when it dumps its tables.

_ANY = 0xFFFF_FFFF
_PORT_IN = 0xFFFF_FFF8
_VLAN_PRESENT = 0x1000
_FLOW_MOD, _GROUP_MOD = 14, 15
_FAST_FAILOVER = 3
_APPLY_ACTIONS = 4
_IN_PORT, _ETH_TYPE, _VLAN_VID, _IPV4_DST = 0, 5, 6, 12
_OUTPUT, _PUSH_VLAN, _POP_VLAN, _GROUP, _SET_FIELD = 0, 17, 18, 22, 25


def _field(field: int, value: bytes, mask: bytes = b"") -> bytes:
    header = struct.pack("!HBB", 0x8000, field << 1 | bool(mask), len(value + mask))
    return header + value + mask


_IPV4 = _field(_ETH_TYPE, b"\x08\x00")
_TO_CONTROL_SUBNET = _field(
    _IPV4_DST, CONTROL_SUBNET.network_address.packed, CONTROL_SUBNET.netmask.packed
)
_POP_TAG = struct.pack("!HH4x", _POP_VLAN, 8)


def _untagged(in_port: int, destination: Endpoint) -> bytes:
    return _arriving(in_port, 0) + _field(_IPV4_DST, IPv4Address(destination.ip).packed)


def _tagged(in_port: int, tag: int) -> bytes:
    return _arriving(in_port, _VLAN_PRESENT | tag) + _TO_CONTROL_SUBNET


def _arriving(in_port: int, vlan: int) -> bytes:
    port = _field(_IN_PORT, in_port.to_bytes(4, "big"))
    return port + _IPV4 + _field(_VLAN_VID, vlan.to_bytes(2, "big"))


def _output(port: int) -> bytes:
    return struct.pack("!HHIH6x", _OUTPUT, 16, port, 0)


def _group(group_id: int) -> bytes:
    return struct.pack("!HHI", _GROUP, 8, group_id)


def _push_tag(tag: int) -> bytes:
    vlan = _field(_VLAN_VID, (_VLAN_PRESENT | tag).to_bytes(2, "big"))
    return struct.pack("!HHH2xHH12s", _PUSH_VLAN, 8, 0x8100, _SET_FIELD, 16, vlan)


def _bucket(watched_port: int, actions: bytes) -> bytes:
    return struct.pack("!HHII4x", 16 + len(actions), 0, watched_port, _ANY) + actions


def _group_mod(group_id: int, buckets: bytes) -> bytes:
    return _message(_GROUP_MOD, struct.pack("!HBxI", 0, _FAST_FAILOVER, group_id) + buckets)


def _flow_mod(priority: int, fields: bytes, actions: bytes) -> bytes:
    # The zeros are cookie and mask, table, command (add) and timeouts; then flags.
    body = struct.pack("!22xHIII4x", priority, _ANY, _ANY, _ANY)
    match = struct.pack("!HH", 1, 4 + len(fields)) + fields
    body += match + bytes(-len(match) % 8)
    if actions:
        body += struct.pack("!HH4x", _APPLY_ACTIONS, 8 + len(actions)) + actions
    return _message(_FLOW_MOD, body)


def _message(kind: int, body: bytes) -> bytes:
    return struct.pack("!BBHI", 4, kind, 8 + len(body), 0) + body
