"""Who the replicas are, and changing that. docs/protocols.md describes how."""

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
    Signature,
    once,
)

ProtocolName = Literal["mpbft", "sbft", "obft"]
# A charter never names a file. This stands for the plug-in that a lab's cluster was founded with.
CharteredProtocol = Literal[ProtocolName, "plug-in"]
_Faults = Annotated[int, Meta(ge=0, le=limits.REPLICAS)]
_Word = Annotated[str, Meta(max_length=96, pattern=r"\A[!-~]+\Z")]
# One of the REASSIGNER's inputs, such as ("capacity.c1", "800").
Figure = tuple[_Word, _Word]


class ListedReplica(Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    name: Name
    key: PublicKey
    # Empty for a founder, whose address is in cluster.toml.
    address: Annotated[str, Meta(max_length=limits.ADDRESS_CHARACTERS, pattern=r"\A[ -~]*\Z")] = ""


class Charter(Digested, frozen=True):
    """The replicas, and the faults that they bear. The founders' is number 0."""

    number: Natural
    protocol: CharteredProtocol
    max_byzantine: _Faults
    max_crashed: _Faults
    replicas: Annotated[tuple[ListedReplica, ...], Meta(max_length=limits.REPLICAS)]
    # These are catching up, and count for nothing yet.
    learners: Annotated[tuple[ListedReplica, ...], Meta(max_length=limits.REPLICAS)] = ()

    @once
    def names(self) -> tuple[str, ...]:
        return tuple(replica.name for replica in self.replicas)

    @once
    def everyone(self) -> dict[str, ListedReplica]:
        """By name, and from the oldest to the newest."""
        return {replica.name: replica for replica in (*self.replicas, *self.learners)}


class Succession(Message, frozen=True):
    """A charter, with the consent of f + 1 replicas of the one before it."""

    charter: Charter
    # The signer, counter and signature of each one's `Consent` request.
    consents: Annotated[
        tuple[tuple[Name, Natural, Signature], ...], Meta(max_length=limits.REPLICAS)
    ]


class Knows(Message, frozen=True):
    """The number of the latest charter that the sender has. It is then sent the next."""

    number: Natural


# An administrator's requests. Each is refused unless `basis` is the number of the present charter.


class AddReplica(Message, frozen=True):
    since: ClassVar = levels.CHARTERS.since
    basis: Natural
    replica: ListedReplica


class RemoveReplica(Message, frozen=True):
    since: ClassVar = levels.CHARTERS.since
    basis: Natural
    name: Name


class Configure(Message, frozen=True):
    """What is None stays as it is. A figure of None goes back to that of cluster.toml."""

    since: ClassVar = levels.CHARTERS.since
    basis: Natural
    protocol: ProtocolName | None = None
    max_byzantine: _Faults | None = None
    max_crashed: _Faults | None = None
    figures: Annotated[
        tuple[tuple[_Word, _Word | None], ...], Meta(max_length=limits.FIGURES_PER_REQUEST)
    ] = ()


# The replicas' own requests


class LearnerReady(Message, frozen=True, tag="Ready"):
    """A learner has caught up."""

    since: ClassVar = levels.CHARTERS.since


class Consent(Message, frozen=True):
    """A replica has seen the cluster decide on this charter."""

    since: ClassVar = levels.CHARTERS.since
    charter: Digest


Amendment = AddReplica | RemoveReplica | Configure | LearnerReady | Consent
