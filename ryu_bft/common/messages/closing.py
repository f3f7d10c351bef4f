"""Closing an epoch: complaints, reports, and single-value PBFT on a set of reports."""

from typing import Annotated

from msgspec import Meta

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Digest, Digested, Message, Natural, Signed
from ryu_bft.common.messages.service import Replicas, Request
from ryu_bft.common.messages.voting import Certificate, InEpoch, Run

_PER_REPLICA = Meta(max_length=limits.REPLICAS)
_PER_EPOCH = Meta(max_length=limits.EPOCH_RUNS)
# Requests that the outlines of a message name. They spare its reader the trip to fetch them.
Enclosed = Annotated[tuple[Request, ...], Meta(max_length=limits.ENCLOSED_REQUESTS)]


class Complaint(Signed, frozen=True):
    epoch: Natural


class Report(Signed, frozen=True):
    """What a replica did in an epoch, in full. Only level 1 signs and sends it in this form."""

    epoch: Natural
    voted: Annotated[tuple[Run, ...], _PER_EPOCH]
    certificates: Annotated[tuple[Certificate, ...], _PER_EPOCH]
    waiting: Annotated[tuple[Request, ...], Meta(max_length=limits.REPORT_REQUESTS)]


class Outline(Signed, frozen=True):
    """A report that names its runs and requests by digest, and the reporter's wishes."""

    epoch: Natural
    voted: Annotated[tuple[Digest, ...], _PER_EPOCH]
    certified: Annotated[tuple[Digest, ...], _PER_EPOCH]
    waiting: Annotated[tuple[Digest, ...], Meta(max_length=limits.REPORT_REQUESTS)]
    # Peers that it would rather not wait for in the next epoch.
    avoided: Replicas = ()
    wants_checkpoint: bool = False


class ReportSet(Digested, frozen=True):
    """The value that closing agrees on."""

    reports: Annotated[tuple[Report | Outline, ...], _PER_REPLICA]


class Endorsement(Signed, frozen=True):
    """PBFT's first vote. It is not called PREPARE because the paper's rounds have that name."""

    epoch: Natural
    view: Natural
    value: Digest


class Ratification(Signed, frozen=True):
    """PBFT's second vote."""

    epoch: Natural
    view: Natural
    value: Digest


class Lock(Message, frozen=True):
    """A quorum of endorsements, which binds all later views to `value`."""

    view: Natural
    value: Digest
    endorsements: Annotated[tuple[Endorsement, ...], _PER_REPLICA]


class ViewChange(Signed, frozen=True):
    epoch: Natural
    view: Natural
    lock: Lock | None


class Complaints(InEpoch, frozen=True):
    complaints: Annotated[tuple[Complaint, ...], _PER_REPLICA]


class Handover(InEpoch, frozen=True):
    """To a view's coordinator: all it needs from this replica."""

    report: Report | Outline
    view_change: ViewChange | None = None
    locked: ReportSet | None = None
    requests: Enclosed = ()


class Proposal(InEpoch, frozen=True):
    view: Natural
    value: ReportSet
    view_changes: Annotated[tuple[ViewChange, ...], _PER_REPLICA] = ()
    requests: Enclosed = ()


class Closed(InEpoch, frozen=True):
    """Takes a replica from anywhere in `epoch` to the start of the next."""

    value: ReportSet
    ratifications: Annotated[tuple[Ratification, ...], _PER_REPLICA]
