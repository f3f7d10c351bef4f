"""Changing the network while it runs: the requests, what they do, and what guards are told."""

from typing import Annotated, ClassVar

from msgspec import Meta, Struct

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Message, Name, Natural, PublicKey

# With the rest of the request, it stays within `limits.REQUEST_BYTES`.
EDIT_BYTES = 160 * limits.KIB
GUARDS_PER_CHANGE = 512

_Port = Annotated[int, Meta(ge=1, le=0xFEFF)]
_Node = Annotated[str, Meta(max_length=16, pattern=r"\A[!-~]+\Z")]


class Replan(Message, frozen=True):
    """An administrator changes the topology, unless it has changed since revision `base`."""

    since: ClassVar = levels.NETWORK_CHANGES.since
    base: Natural
    # An encoded `topology.edit.Edit`.
    edit: Annotated[bytes, Meta(max_length=EDIT_BYTES)]
    # The key of each new switch's guard.
    guards: Annotated[tuple[tuple[_Node, PublicKey], ...], Meta(max_length=GUARDS_PER_CHANGE)] = ()
    # A trial is answered like the real thing, and then undone.
    is_trial: bool = False


class Drain(Message, frozen=True):
    """An administrator takes links out of use, or with no `ports` the switch; or puts them back."""

    since: ClassVar = levels.NETWORK_CHANGES.since
    switch: Name
    ports: Annotated[tuple[_Port, ...], Meta(max_length=limits.PORTS_PER_SWITCH)] = ()
    is_drained: bool = True
    is_trial: bool = False


class SetOptions(Message, frozen=True):
    """A JSON object of the application's options. Null brings back that of `cluster.toml`."""

    since: ClassVar = levels.NETWORK_CHANGES.since
    changes: Annotated[bytes, Meta(max_length=limits.COMMAND_BYTES)]
    is_trial: bool = False


NetworkChange = Replan | Drain | SetOptions


class Changed(Struct, frozen=True, array_like=True):
    """The answer to each of them."""

    revision: int
    # From `Application.on_reconfigure`.
    remarks: bytes


class PortsAt(Message, frozen=True):
    """A guard's `PortsUp`, once the network has changed: as judged by this revision of it."""

    since: ClassVar = levels.NETWORK_CHANGES.since
    revision: Natural
    ports: Annotated[
        tuple[Annotated[int, Meta(ge=0, le=2**32 - 1)], ...],
        Meta(max_length=limits.PORTS_PER_SWITCH),
    ]


class Neighbour(Struct, frozen=True, array_like=True):
    port: _Port
    peer: _Node
    peer_port: _Port
    delay_us: Natural


class Resident(Struct, frozen=True, array_like=True):
    port: _Port
    name: _Node
    mac: Annotated[bytes, Meta(min_length=6, max_length=6)]


class Surroundings(Message, frozen=True):
    """All that one guard needs of the topology. It believes what a witness tells it."""

    revision: Natural
    dpid: Annotated[int, Meta(ge=1)]
    switches: tuple[_Node, ...]
    links: Annotated[tuple[Neighbour, ...], Meta(max_length=limits.PORTS_PER_SWITCH)]
    hosts: Annotated[tuple[Resident, ...], Meta(max_length=limits.PORTS_PER_SWITCH)]


NOWHERE = Surroundings(0, 0, (), (), ())
