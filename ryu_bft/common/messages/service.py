"""What requesters (guards and clients) ask, and what replicas tell them."""

from typing import Annotated, ClassVar, Literal

from msgspec import Meta, Struct

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import (
    Digest,
    Digested,
    Message,
    Name,
    Natural,
    PublicKey,
    Signed,
    once,
)
from ryu_bft.common.messages.charter import Amendment
from ryu_bft.common.messages.network import NetworkChange, PortsAt

Role = Literal["replica", "learner", "guard", "gateway", "client", "admin", "reassigner", "revoked"]
Status = Literal["done", "refused", "expired"]
# Each has room of its own in the history.
ChangeKind = Literal["admin", "command", "input", "repair"]
CableState = Literal["ok", "down", "silent", "miswired", "stray"]
Port = Annotated[int, Meta(ge=0, le=2**32 - 1)]
Replicas = Annotated[tuple[Name, ...], Meta(max_length=limits.REPLICAS)]
RequestId = tuple[str, int]
TableKey = Annotated[bytes, Meta(max_length=256)]
# It ends up on terminals, so it has no control characters.
Reason = Annotated[str, Meta(max_length=100, pattern=r"\A[ -~]*\Z")]


class Member(Message, frozen=True):
    name: Name
    role: Role
    key: PublicKey


class PacketIn(Message, frozen=True):
    since: ClassVar = levels.LOWEST
    port: Port
    headers: Annotated[bytes, Meta(max_length=limits.PACKET_HEADER_BYTES)]


class PortsUp(Message, frozen=True):
    """All live ports of the guard's switch; none at all if the switch is gone."""

    since: ClassVar = levels.LOWEST
    ports: Annotated[tuple[Port, ...], Meta(max_length=limits.PORTS_PER_SWITCH)]


class Cable(Struct, frozen=True, array_like=True):
    """What a guard's probes find at one port.

    A port with a link in the topology is "ok", "down", "silent" or "miswired". Any other port
    that hears a switch is "stray". The peer is None while its guard has not said who it is.
    """

    port: Port
    state: CableState
    peer: Annotated[str, Meta(max_length=16, pattern=r"\A[!-~]+\Z")] | None = None
    peer_port: Port | None = None
    # Whether the peer has answered us. If not, frames may only be passing one way.
    both_ways: bool = False


class Cables(Message, frozen=True):
    """Each port of the guard's switch that hears a switch, or should."""

    since: ClassVar = levels.CABLE_PROBES.since
    cables: Annotated[tuple[Cable, ...], Meta(max_length=limits.CABLES_PER_SWITCH)]
    # The answer has the present keys of these switches' guards.
    keys_wanted: Annotated[tuple[Name, ...], Meta(max_length=limits.KEYS_PER_REPORT)] = ()


class RulesIdle(Message, frozen=True):
    since: ClassVar = levels.LOWEST
    keys: Annotated[tuple[TableKey, ...], Meta(max_length=limits.IDLE_RULES_PER_REQUEST)]


class Capacity(Message, frozen=True):
    """The most that the guard's switch holds for the application."""

    since: ClassVar = levels.SWITCH_LIMITS.since
    rules: Annotated[int, Meta(ge=0, le=limits.RULES_PER_SWITCH)]
    meters: Annotated[int, Meta(ge=0, le=limits.RULES_PER_SWITCH)]


class EntriesRefused(Message, frozen=True):
    """Rules and meters that the guard's switch will not take, each with why."""

    since: ClassVar = levels.SWITCH_LIMITS.since
    entries: Annotated[
        tuple[tuple[TableKey, Reason], ...], Meta(max_length=limits.REFUSALS_PER_REQUEST)
    ]


class Repaired(Message, frozen=True):
    """The guard has found that its switch had drifted. It changes nothing but the history."""

    since: ClassVar = levels.HISTORY.since
    count: Natural
    # The first few, each as the message that would add it, and with whether it was missing.
    entries: Annotated[
        tuple[tuple[bool, Annotated[bytes, Meta(max_length=limits.REPAIRED_RULE_BYTES)]], ...],
        Meta(max_length=limits.REPAIRED_RULES),
    ]


class Command(Message, frozen=True):
    """A client's call to the application, in the application's own encoding."""

    since: ClassVar = levels.LOWEST
    payload: Annotated[bytes, Meta(max_length=limits.COMMAND_BYTES)]


class Feed(Message, frozen=True):
    """An input for a hosted app. Guards, clients and replicas all send these."""

    since: ClassVar = levels.HOSTING.since
    payload: Annotated[bytes, Meta(max_length=limits.FEED_BYTES)]


class Enrol(Message, frozen=True):
    """An administrator adds or revokes a client or the gateway, or gives a member a new key."""

    member: Member

    @property
    def since(self) -> int:
        return levels.GATEWAY.since if self.member.role == "gateway" else levels.LOWEST


class Upgrade(Message, frozen=True):
    """An administrator raises the level. No build can decode one that it could not follow."""

    level: Annotated[int, Meta(gt=levels.LOWEST, le=levels.HIGHEST)]

    @property
    def since(self) -> int:
        return self.level


class Assignment(Signed, frozen=True):
    """The REASSIGNER's request. Without groups, the founding ones hold."""

    since: ClassVar = levels.AGREED_ASSIGNMENT.since
    number: Natural
    groups: Annotated[tuple[tuple[Name, Replicas], ...], Meta(max_length=limits.MEMBERS)]
    # The requests a second that the groups were planned for. Only `status` reads these.
    loads: Annotated[tuple[tuple[Name, Natural], ...], Meta(max_length=limits.MEMBERS)] = ()


class BarReassigner(Message, frozen=True):
    """An administrator undoes the REASSIGNER's work and shuts it out, or lets it in again."""

    since: ClassVar = levels.AGREED_ASSIGNMENT.since
    barred: bool


# These change the cluster itself, and so take effect only between epochs.
ClusterChange = Enrol | Upgrade | Assignment | BarReassigner | NetworkChange | Amendment
# Each says `since` which level it exists.
Body = (
    PacketIn
    | PortsUp
    | PortsAt
    | Cables
    | RulesIdle
    | Capacity
    | EntriesRefused
    | Repaired
    | Command
    | Feed
    | ClusterChange
)


class Request(Signed, frozen=True):
    counter: Natural
    body: Body

    @once
    def id(self) -> RequestId:
        return self.signer, self.counter

    @property
    def level(self) -> int:
        """The lowest level at which every member can decode it."""
        return self.body.since

    def is_ahead_of(self, level: int) -> bool:
        """Whether it has to wait for an upgrade."""
        return self.level > level and not isinstance(self.body, Upgrade)


class Verdict(Message, frozen=True):
    """What a guard does with the packet that it held back: pass it on, answer it, or neither."""

    forward: bool = False
    reply: bytes | None = None


class Result(Message, frozen=True):
    requester: Name
    counter: Natural
    request: Digest
    status: Status
    payload: bytes
    switches: tuple[Name, ...]


class RecordedResult(Result, frozen=True, tag="Rec"):
    """From `levels.HISTORY`: that of a request which goes into the history."""

    kind: ChangeKind
    cause: bytes
    flows: tuple[str, ...]
    # Of the rules that it caused, among the OpenFlow messages of all the outcome's changes.
    positions: tuple[Natural, ...]


class Change(Message, frozen=True):
    """A claim on one version of one partition, and what turns it into the next version."""

    partition: Name
    version: Natural
    writes: tuple[tuple[str, bytes | None], ...]
    openflow: tuple[bytes, ...]


class Outcome(Digested, frozen=True):
    """All that executing some requests does, not yet applied."""

    results: tuple[Result | RecordedResult, ...]
    changes: tuple[Change, ...]


class Answer(Message, frozen=True):
    """The REPLY to a requester. `unconfirmed` names switches that the replica gave up on."""

    counter: Natural
    request: Digest
    status: Status
    payload: Annotated[bytes, Meta(max_length=limits.ANSWER_BYTES)]
    unconfirmed: tuple[Name, ...] = ()


class Busy(Message, frozen=True):
    counter: Natural
    reason: Annotated[str, Meta(max_length=200)]


class Update(Digested, frozen=True):
    """The REPLY to a switch: OpenFlow messages that lead to `version`, from empty if `full`."""

    switch: Name
    version: Natural
    full: bool
    openflow: tuple[bytes, ...]


class Installed(Message, frozen=True):
    """A guard's confirmation of what its switch holds."""

    version: Natural
    configuration: Digest
    wants_full: bool


class Briefing(Message, frozen=True):
    """What a requester must know of the cluster: whom to ask, and by which keys."""

    group: Replicas
    roster: Natural
    # The founders. Level 1 replaces their keys by this alone; any other change takes a charter.
    replicas: Annotated[tuple[Member, ...], Meta(max_length=limits.REPLICAS)]
    level: Natural = levels.LOWEST
    # The highest counter that the requester has used, for one whose clock is behind. 0 is no news.
    spent: Natural = 0


class Query(Message, frozen=True):
    """A read. Without a payload it asks for the replica's `Standing`."""

    nonce: Natural
    payload: Annotated[bytes, Meta(max_length=limits.COMMAND_BYTES)] | None


class Rows(Message, frozen=True):
    nonce: Natural
    rows: tuple[bytes, ...]
