"""A network as every other part sees it: fully resolved, with ports and addresses given out."""

from msgspec import Struct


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


class Host(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    switch: str
    port: int
    mac: str
    ip: str
    ip6: str


class Topology(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    switches: tuple[Switch, ...]
    links: tuple[Link, ...]
    hosts: tuple[Host, ...]
