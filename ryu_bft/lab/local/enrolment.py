"""Keeps the topology as the connected switches and their probes show it.

Elsewhere that takes `topology apply`. Here, starting the cluster was the administrator's consent.
"""

from collections.abc import Collection, Container, Sequence
from itertools import count

from msgspec.structs import replace

from ryu_bft.client.discovery import confirmed_cables
from ryu_bft.client.survey import CableStatus
from ryu_bft.common.topology.draft import DEFAULT_CAPACITY_BPS
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import Link, Switch, Topology

# A switch that is back within this time keeps its place, its hosts and their reservations.
GONE_SECONDS = 10.0
# With the port's number, a longer name would not fit an interface's.
_NUMBERED = 100_000
_PER_CHANGE = 256


def with_switches(topology: Topology, connected: Collection[int], gone: Container[int]) -> Topology:
    """A running network always has a switch, so the last to go stays until another comes."""
    known = {switch.dpid for switch in topology.switches}
    taken = {s.name.lower() for s in topology.switches} | {h.name.lower() for h in topology.hosts}
    switches = [switch for switch in topology.switches if switch.dpid not in gone]
    for dpid in sorted(set(connected) - known)[:_PER_CHANGE]:
        name = _name_for(dpid, taken)
        taken.add(name)
        switches.append(Switch(name, name if dpid < _NUMBERED else f"{dpid:016x}", dpid))
    switches = switches or list(topology.switches[:1])
    names = {switch.name for switch in switches}
    return replace(
        topology,
        switches=tuple(switches),
        links=tuple(link for link in topology.links if {link.a, link.b} <= names),
        hosts=tuple(host for host in topology.hosts if host.switch in names),
    )


def with_cables(topology: Topology, cables: Sequence[CableStatus]) -> Topology:
    """A link that is only down stays. One whose port leads elsewhere now, or nowhere, goes."""
    names = {switch.name for switch in topology.switches}
    declared = {(host.switch, host.port) for host in topology.hosts}
    found = [
        ends
        for ends in confirmed_cables(cables)
        if all(end[0] in names and end not in declared for end in ends)
    ]
    wrong = {(each.switch, each.port) for each in cables if each.state in ("silent", "miswired")}
    wrong.update(*found)
    kept = [k for k in topology.links if ends_of(k) in found or wrong.isdisjoint(ends_of(k))]
    present = set(map(ends_of, kept))
    added = [
        Link(a[0], b[0], a[1], b[1], DEFAULT_CAPACITY_BPS, 0.0)
        for a, b in found
        if (a, b) not in present
    ]
    return replace(topology, links=(*kept, *added[:_PER_CHANGE]))


def _name_for(dpid: int, taken: Container[str]) -> str:
    """As Mininet names its switches; or after the last digits of a long id."""
    if dpid < _NUMBERED and f"s{dpid}" not in taken:
        return f"s{dpid}"
    names = (f"x{(dpid + step) % 16**5:05x}" for step in count())
    return next(name for name in names if name not in taken)
