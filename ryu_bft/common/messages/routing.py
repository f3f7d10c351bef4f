"""The routing application's commands and state."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from ryu_bft.common.messages.base import Message

FLOWS_QUERY = b"flows"
HOSTS_QUERY = b"hosts"
QUOTAS_QUERY = b"quotas"
LINKS_DOWN_QUERY = b"links-down"
# One row: the network's revision, the switches that moving flows wait for, and the steps taken
# of any work that remains.
HANDOVERS_QUERY = b"handovers"
# Followed by a reservation's id, which comes back if another one carries its packets.
SHADOWED_QUERY = b"shadowed/"
# Followed by a flow's id.
FLOW_QUERY = b"flow/"
UNKNOWN_COMMAND = "that is not a reserve or release command"
# Refusals that the REST interface tells apart start with these.
NO_SUCH_FLOW, OTHER_ARGUMENTS = "there is no flow", "that key was used for another reservation"

Transport = Literal["tcp", "udp"]
KEY_PATTERN = "[!-~]{1,128}"
Word = Annotated[str, Meta(max_length=200)]


class _Command(Message, frozen=True, forbid_unknown_fields=True):
    """A surplus element is refused unread: skipping it would recurse as deep as it is nested."""


class Reserve(_Command, frozen=True):
    src: Word
    dst: Word
    bandwidth_bps: Annotated[int, Meta(gt=0, le=10**15)]
    protocol: Transport | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None


class ReserveOnce(_Command, frozen=True):
    key: Annotated[str, Meta(pattern=rf"\A{KEY_PATTERN}\Z")]
    wanted: Reserve


class Release(_Command, frozen=True):
    id: Word


class SetQuota(_Command, frozen=True):
    """None means no limit."""

    client: Word
    bandwidth_bps: Annotated[int, Meta(ge=0, le=10**15)] | None
    flows: Annotated[int, Meta(ge=0, le=10**9)] | None


class Pin(_Command, frozen=True):
    host: Word
    is_pinned: bool


class Hop(Struct, frozen=True, array_like=True, gc=False):
    switch: str
    in_port: int
    out_port: int


Route = tuple[Hop, ...]


class FlowRecord(Struct, frozen=True, array_like=True):
    """Bandwidth from one host to another, in that direction only."""

    id: str
    owner: str
    src: str
    dst: str
    src_mac: bytes
    dst_mac: bytes
    bandwidth_bps: int
    # False for a flow that a packet set up: it yields to reservations, and it expires.
    reserved: bool
    protocol: Transport | None = None
    port: int | None = None
    hops: Route = ()
    # Why it has no path at present.
    reason: str | None = None
    # The VLAN in which its hosts were found. 0 is a tag that gives only a priority.
    tag: int | None = None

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


class Station(HostRecord, frozen=True, array_like=True):
    """A host in one VLAN, where 0 stands for none."""

    vlan: int = 0


class HostRow(Struct, frozen=True, array_like=True):
    host: Station
    is_up: bool
    is_pinned: bool
    conflict: str | None


class Quota(Struct, frozen=True, array_like=True):
    client: str
    bandwidth_bps: int | None
    flows: int | None
    used_bps: int
    used_flows: int


# What a change to the network does to a flow, the worst first. One that "stays" has no way round
# what is drained, and one that "waits" has yet to look for one.
# A "local" one starts or ends at a drained switch. Only a learned one is "ended".
Fate = Literal["stranded", "stays", "moved", "waits", "local", "ended"]


class Affected(Struct, frozen=True, array_like=True):
    fate: Fate
    id: str
    src: str
    dst: str
    old_path: list[str]
    new_path: list[str]
    reason: str | None


class Impact(Message, frozen=True):
    counts: tuple[tuple[Fate, int], ...]
    # As many as fit in an answer.
    flows: tuple[Affected, ...]


class LinkDown(Struct, frozen=True, array_like=True):
    a: str
    a_port: int
