"""The rules that let a frame onto the tree, and off it.

Table 0 admits what comes from a link of the tree, or from a known host on its own port; ARP and
neighbour discovery only about that host's own addresses. Table 1 meters each port's share. Table 2
sends it on. All else goes to the replicas, which vet it and then admit its like.
"""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from ryu_bft.common import levels
from ryu_bft.common.messages.routing import Station
from ryu_bft.common.openflow.rules import ARP, CONTROLLER, GROUP_BIT, ICMPV6, IPV6, Match, Rule
from ryu_bft.common.openflow.table import FLOOD_TABLE, STORM_TABLE
from ryu_bft.common.packets import ADVERTISEMENT
from ryu_bft.routing import frames, priorities

_GROUPS = Match(eth_dst=GROUP_BIT, eth_dst_mask=GROUP_BIT)
_DELIVERY_PRIORITY = 3


def _claiming(claim: int) -> Match:
    if claim == ARP:
        return Match(eth_type=ARP)
    return Match(eth_type=IPV6, ip_proto=ICMPV6, icmpv6_type=claim)


def _from(host: Station, tag: int | None, match: Match) -> Match:
    return replace(match, in_port=host.port, eth_src=host.mac, untagged=tag is None, vlan=tag)


def on_every_switch(level: int) -> Iterator[Rule]:
    yield Rule(priorities.ANYTHING, Match(), CONTROLLER)
    yield Rule(priorities.TAGGED, Match(unicast=True, tagged=True), CONTROLLER)
    for claim in frames.claims_at(level):
        yield Rule(priorities.VETTED, _claiming(claim), CONTROLLER)
    yield Rule(priorities.FLOODED + 1, Match(in_port=CONTROLLER), goto=FLOOD_TABLE)
    yield Rule(priorities.NEVER_FLOODED + 1, Match(eth_dst=frames.PROBER), CONTROLLER)
    neighbour_only = Match(eth_dst=frames.NEIGHBOUR_ONLY, eth_dst_mask=frames.NEIGHBOUR_ONLY_MASK)
    yield Rule(priorities.NEVER_FLOODED, neighbour_only)
    # Hosts strip any number of tags for VLAN 0, and a switch looks behind only one.
    for kind in frames.VLAN_TYPES:
        yield Rule(priorities.NEVER_FLOODED, Match(vlan=0, eth_type=kind))


def from_tree_link(port: int, level: int) -> Iterator[Rule]:
    for match in (_GROUPS, *map(_claiming, frames.claims_at(level))):
        yield Rule(priorities.FLOODED, replace(match, in_port=port), goto=FLOOD_TABLE)


def to_groups(host: Station, tag: int | None, is_permitted: bool = True) -> Rule:
    goto = STORM_TABLE if is_permitted else 0
    return Rule(priorities.GROUPS, _from(host, tag, _GROUPS), goto=goto)


def binding(host: Station, tag: int | None, claim: int, address: bytes) -> Rule:
    match = _claiming(claim)
    if claim == ARP:
        # A switch reads zeros in ARP for other hardware, which a host may believe all the same.
        match = replace(match, arp_sender=address, arp_op=None if any(address) else 1)
    elif claim == ADVERTISEMENT:
        match = replace(match, nd_target=address)
    else:
        match = replace(match, ipv6_src=address)
    return Rule(priorities.FLOODED, _from(host, tag, match), goto=STORM_TABLE)


def bindings(host: Station, tag: int | None, address: bytes, claims: Iterable[int]) -> list[Rule]:
    """For those of the claims that can be made of this kind of address."""
    possible = (claim for claim in claims if (claim == ARP) == (len(address) == 4))
    return [binding(host, tag, claim, address) for claim in possible]


def delivery(host: Station, tag: int | None) -> Rule:
    match = Match(eth_dst=host.mac, untagged=tag is None, vlan=tag)
    return Rule(_DELIVERY_PRIORITY, match, host.port, table=FLOOD_TABLE)


def gate(port: int, meter: int | None = None) -> Rule:
    return Rule(1, Match(in_port=port), meter=meter, table=STORM_TABLE, goto=FLOOD_TABLE)


def tags_of(host: Station) -> tuple[int | None, ...]:
    return (host.vlan,) if host.vlan else (None, 0)


def tags_heard(vlan: int, level: int) -> tuple[int | None, ...]:
    """A tag that gives only a priority leaves a frame in the untagged VLAN (802.1Q)."""
    return (None, 0) if not vlan and levels.STANDARD_NEIGHBOURS.at(level) else (vlan or None,)
