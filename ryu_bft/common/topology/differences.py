"""Puts into words how two topologies differ."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from ryu_bft.common.topology.edit import End, ends_of
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.units import format_bandwidth

_Facts = Mapping[str, object]


@dataclass(frozen=True)
class Difference:
    action: Literal["add", "remove", "alter"]
    kind: str
    name: str
    detail: str


def link_name(ends: tuple[End, End]) -> str:
    return " - ".join(f"{switch}:{port}" for switch, port in ends)


def differences(old: Topology, new: Topology) -> list[Difference]:
    before, after = dict(_parts(old)), dict(_parts(new))
    found = [Difference("remove", *key, "") for key in before if key not in after]
    for key, facts in after.items():
        if (was := before.get(key)) is None:
            stated = (f"{fact} {value}" for fact, value in facts.items() if value is not None)
            found.append(Difference("add", *key, ", ".join(stated)))
        elif was != facts:
            changes = (
                f"{fact} {was[fact] or 'none'} -> {value or 'none'}"
                for fact, value in facts.items()
                if value != was[fact]
            )
            found.append(Difference("alter", *key, ", ".join(changes)))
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
