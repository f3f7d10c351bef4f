"""A network as every other part sees it: fully resolved, with ports and addresses given out."""

from math import asin, cos, radians, sin, sqrt
from typing import NamedTuple

from msgspec import Struct

DEFAULT_PREFIX = 16
# A switch, and one of its ports.
End = tuple[str, int]


class Switch(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    label: str
    dpid: int
    latitude: float | None = None
    longitude: float | None = None


class Link(Struct, frozen=True, forbid_unknown_fields=True):
    """A cable between two switches. Capacity and delay hold for each direction."""

    a: str
    b: str
    a_port: int
    b_port: int
    capacity_bps: int
    delay_ms: float


class Host(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """One interface. A host's further links are `part_of` it, and named as in `r1-eth1`."""

    name: str
    switch: str
    port: int
    mac: str
    ip: str
    ip6: str
    prefix: int = DEFAULT_PREFIX
    gateway: str | None = None
    # Its MAC address counts on this port only.
    pinned: bool = False
    part_of: str | None = None

    @property
    def machine(self) -> str:
        return self.part_of or self.name


class Topology(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    switches: tuple[Switch, ...]
    links: tuple[Link, ...]
    hosts: tuple[Host, ...]

    def far_ends(self) -> dict[End, End]:
        """Where each end of a link leads."""
        ends = [((link.a, link.a_port), (link.b, link.b_port)) for link in self.links]
        return {near: far for a, b in ends for near, far in ((a, b), (b, a))}

    def used_ports(self) -> list[End]:
        return [*self.far_ends(), *((host.switch, host.port) for host in self.hosts)]

    def machines(self) -> dict[str, list[Host]]:
        """Each host's interfaces."""
        machines: dict[str, list[Host]] = {}
        for host in self.hosts:
            machines.setdefault(host.machine, []).append(host)
        return machines


FIBRE_MS_PER_KM = 0.005
EARTH_RADIUS_KM = 6371.0


class Position(NamedTuple):
    latitude: float
    longitude: float


def fibre_delay_ms(km: float) -> float:
    return round(km * FIBRE_MS_PER_KM, 6)


def distance_km(a: Position, b: Position) -> float:
    """Along the great circle, by the haversine formula."""
    north, east = radians(b.latitude - a.latitude), radians(b.longitude - a.longitude)
    parallels = cos(radians(a.latitude)) * cos(radians(b.latitude))
    haversine = sin(north / 2) ** 2 + parallels * sin(east / 2) ** 2
    return 2 * EARTH_RADIUS_KM * asin(sqrt(min(1.0, haversine)))
