"""Statements that can incriminate their signer, and what replicas say of the cluster's health."""

from typing import Annotated

from msgspec import Meta

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Digest, Message, Name, Natural, Signed
from ryu_bft.common.messages.charter import Figure
from ryu_bft.common.messages.closing import Report
from ryu_bft.common.messages.service import Assignment, Member, Replicas, Update
from ryu_bft.common.messages.voting import Output


class Seal(Signed, frozen=True):
    """A replica's word that `update` leads to this version of this switch."""

    switch: Name
    version: Natural
    full: bool
    update: Digest

    @staticmethod
    def of(update: Update) -> "Seal":
        return Seal(update.switch, update.version, update.full, update.digest)


class SealedUpdate(Message, frozen=True):
    seal: Seal
    update: Update


Statement = Output | Seal


class Proof(Message, frozen=True):
    """`accused` contradicts f + 1 `witnesses`, or is a report that contradicts itself."""

    accused: Output | Seal | Report
    witnesses: Annotated[tuple[Statement, ...], Meta(max_length=limits.REPLICAS)] = ()


class Standing(Message, frozen=True):
    """One replica's view of itself and of the cluster. Clients believe what f + 1 of these say."""

    nonce: Natural
    epoch: Natural
    state: Digest
    abstains: bool
    silent: Replicas
    proofs: Annotated[tuple[Proof, ...], Meta(max_length=limits.REPLICAS)]
    assignment: Assignment | None
    roster: Annotated[tuple[Member, ...], Meta(max_length=limits.MEMBERS)]
    # Running totals: requests executed for each requester, and this replica's own events.
    served: Annotated[tuple[tuple[Name, Natural], ...], Meta(max_length=limits.MEMBERS)]
    events: Annotated[tuple[tuple[Name, Natural], ...], Meta(max_length=64)]
    switches_behind: Annotated[tuple[Name, ...], Meta(max_length=limits.MEMBERS)]
    # Microseconds from a request's arrival to its answer, for the latest few.
    latencies: Annotated[tuple[Natural, ...], Meta(max_length=64)]
    # Level 1 ends here.
    level: Natural = levels.LOWEST
    # The highest level of each member that is connected.
    speaks: Annotated[tuple[tuple[Name, Natural], ...], Meta(max_length=limits.MEMBERS)] = ()
    slow: Replicas = ()
    is_reassigner_barred: bool = False
    # The latest charter under which it has seen an epoch closed, and any that awaits consent.
    settled: Natural = 0
    proposed: Digest | None = None
    figures: Annotated[tuple[Figure, ...], Meta(max_length=2 * limits.MEMBERS + 3)] = ()
