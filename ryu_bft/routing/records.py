"""The routing application's commands and state."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from ryu_bft.messages.base import Message

FLOWS_QUERY = b"flows"
LINKS_DOWN_QUERY = b"links-down"
# Followed by a reservation's id, which comes back if another one carries its packets.
SHADOWED_QUERY = b"shadowed/"

Transport = Literal["tcp", "udp"]
Word = Annotated[str, Meta(max_length=200)]


class Reserve(Message, frozen=True):
    src: Word
    dst: Word
    bandwidth_bps: Annotated[int, Meta(gt=0, le=10**15)]
    protocol: Transport | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None


class Release(Message, frozen=True):
    id: Word


class Hop(Struct, frozen=True, array_like=True, gc=False):
    switch: str
    in_port: int
    out_port: int


Route = tuple[Hop, ...]


class Flow(Struct, frozen=True, array_like=True):
    """Bandwidth from one host to another, in that direction only."""

    id: str
    owner: str
    src: str
    dst: str
    src_mac: bytes
    dst_mac: bytes
    bandwidth_bps: int
    # False for a flow that a packet set up: it is not metered, and it expires.
    reserved: bool
    protocol: Transport | None = None
    port: int | None = None
    hops: Route = ()
    # Why it has no path at present.
    reason: str | None = None

    @property
    def path(self) -> list[str]:
        return [hop.switch for hop in self.hops]


class Lane(Struct, frozen=True, array_like=True):
    """The rules and meter shared by all reservations with the same match and the same path."""

    slot: int
    hops: Route
    meter: int
    bandwidth_bps: int


class HostRecord(Struct, frozen=True, array_like=True):
    name: str
    mac: bytes
    switch: str
    port: int
    addresses: tuple[bytes, ...]


class LinkDown(Struct, frozen=True, array_like=True):
    a: str
    a_port: int
