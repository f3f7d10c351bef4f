"""Proposes a topology from what the guards' probes have found."""

from collections.abc import Sequence

from msgspec.structs import replace

from ryu_bft.client.survey import CableStatus
from ryu_bft.common.topology.differences import link_name
from ryu_bft.common.topology.draft import DEFAULT_CAPACITY_BPS
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import (
    End,
    Link,
    Position,
    Switch,
    Topology,
    distance_km,
    fibre_delay_ms,
)
from ryu_bft.common.topology.reporting import Warn


def confirmed_cables(cables: Sequence[CableStatus]) -> list[tuple[End, End]]:
    """Those whose two guards name each other, so one lying guard cannot make one up."""
    heard = {
        (cable.switch, cable.port): (cable.peer, cable.peer_port)
        for cable in cables
        if cable.peer and cable.peer_port and cable.both_ways
    }
    return [(a, b) for a, b in heard.items() if a[0] < b[0] and heard.get(b) == a]


def discover(running: Topology, cables: Sequence[CableStatus], warn: Warn) -> Topology:
    """Switches and hosts stay, and the links are those that work."""
    found = confirmed_cables(cables)
    wired = {end for ends in found for end in ends}
    kept = [link for link in running.links if ends_of(link) in found]
    missing = [link for link in running.links if ends_of(link) not in found]
    known, switches = set(map(ends_of, kept)), {s.name: s for s in running.switches}
    for (a, a_port), (b, b_port) in (ends for ends in found if ends not in known):
        # A cable that is only on other ports keeps its capacity and delay.
        if same := next((link for link in missing if {link.a, link.b} == {a, b}), None):
            missing.remove(same)
            kept.append(Link(a, b, a_port, b_port, same.capacity_bps, same.delay_ms))
        else:
            delay = _delay_ms(switches[a], switches[b])
            kept.append(Link(a, b, a_port, b_port, DEFAULT_CAPACITY_BPS, delay))
    for link in missing:
        warn(f"left out the link {link_name(ends_of(link))}, which no probe crosses")
    declared = set(running.far_ends())
    for cable in cables:
        if cable.state != "ok" and (cable.switch, cable.port) not in wired | declared:
            warn(f"left out, as no other guard confirms it: {cable.summary}")
    displaced = {h.machine for h in running.hosts if (h.switch, h.port) in wired}
    for name in sorted(displaced):
        warn(f"left out the host {name}, as a switch is on its port")
    hosts = tuple(host for host in running.hosts if host.machine not in displaced)
    return replace(running, links=tuple(kept), hosts=hosts)


def _delay_ms(a: Switch, b: Switch) -> float:
    if a.latitude is None or b.latitude is None:
        return 0.0
    here, there = (Position(s.latitude or 0.0, s.longitude or 0.0) for s in (a, b))
    return fibre_delay_ms(distance_km(here, there))
