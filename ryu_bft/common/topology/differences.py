"""Puts into words how two topologies differ, and how a cable differs from its topology."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.messages.service import Cable
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import End, Topology
from ryu_bft.common.units import format_bandwidth

_Facts = Mapping[str, object]


@dataclass(frozen=True)
class TopologyDifference:
    action: Literal["add", "remove", "alter"]
    kind: str
    name: str
    detail: str


def link_name(ends: tuple[End, End]) -> str:
    return " - ".join(f"{switch}:{port}" for switch, port in ends)


def differences(old: Topology, new: Topology) -> list[TopologyDifference]:
    before, after = dict(_parts(old)), dict(_parts(new))
    found = [TopologyDifference("remove", *key, "") for key in before if key not in after]
    for key, facts in after.items():
        if (was := before.get(key)) is None:
            stated = (f"{fact} {value}" for fact, value in facts.items() if value is not None)
            found.append(TopologyDifference("add", *key, ", ".join(stated)))
        elif was != facts:
            changes = (
                f"{fact} {was[fact] or 'none'} -> {value or 'none'}"
                for fact, value in facts.items()
                if value != was[fact]
            )
            found.append(TopologyDifference("alter", *key, ", ".join(changes)))
    return found


def _parts(topology: Topology) -> Iterator[tuple[tuple[str, str], _Facts]]:
    for switch in topology.switches:
        label = None if switch.label == switch.name else repr(switch.label)
        place = None if switch.latitude is None else f"{switch.latitude} {switch.longitude}"
        yield ("switch", switch.name), {"dpid": switch.dpid, "label": label, "position": place}
    for link in topology.links:
        capacity = format_bandwidth(link.capacity_bps)
        if float(f"{link.capacity_bps:.6g}") != link.capacity_bps:
            capacity = f"{link.capacity_bps} bit/s"
        delay = f"{link.delay_ms!r}".removesuffix(".0") + " ms" if link.delay_ms else None
        yield ("link", link_name(ends_of(link))), {"capacity": capacity, "delay": delay}
    for host in topology.hosts:
        facts = {"at": f"{host.switch}:{host.port}", "ip": f"{host.ip}/{host.prefix}"}
        facts |= {"ip6": host.ip6, "mac": host.mac}
        pinned = "yes" if host.pinned else None
        yield ("host", host.name), {**facts, "gateway": host.gateway, "pinned": pinned}


def describe(near: Surroundings, switch: str, cable: Cable) -> str:
    here = f"{switch}:{cable.port}"
    heard = f"{cable.peer}:{cable.peer_port}" if cable.peer else "a switch that gives no name"
    if cable.state == "ok":
        return f"{here} leads to {heard}"
    declared = _declared(near, cable.port)
    if cable.state == "down":
        return f"{here} is down or missing, but should lead to {declared}"
    if cable.state == "silent":
        return f"{here} is up, but probes to {declared} do not come back"
    if cable.peer and not cable.both_ways:
        heard += " (one way only)"
    return f"{here} hears {heard}, but the topology has {declared} there"


def _declared(near: Surroundings, port: int) -> str:
    links = (f"{link.peer}:{link.peer_port}" for link in near.links if link.port == port)
    hosts = (host.name for host in near.hosts if host.port == port)
    return next(links, None) or next(hosts, "nothing")
