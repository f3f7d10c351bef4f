"""What a replica stores. Replaying these in order rebuilds it."""

from ryu_bft.common.messages.base import Digest, Message, Natural, PublicKey
from ryu_bft.common.messages.catchup import Parts
from ryu_bft.common.messages.closing import (
    Closed,
    Endorsement,
    Lock,
    Outline,
    Report,
    ReportSet,
    ViewChange,
)
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.service import Assignment
from ryu_bft.common.messages.voting import Certificate, Decision, Run


class Voted(Message, frozen=True):
    run: Run


class Locked(Message, frozen=True):
    lock: Lock
    value: ReportSet


class Applied(Message, frozen=True):
    """The encoded outcome of a run or a segment, so that a restart need not execute it."""

    work: Digest
    outcome: bytes


class Checkpoint(Message, frozen=True):
    """The whole state at the start of `epoch`. It replaces every record before it."""

    epoch: Natural
    snapshot: bytes


class Abstention(Message, frozen=True):
    """After the loss of a disk: the first epoch in which to vote, if that is known yet."""

    until: Natural | None


class Conviction(Message, frozen=True):
    proof: Proof
    key: PublicKey


Record = (
    Voted
    | Certificate
    | Decision
    | Report
    | Outline
    | Parts
    | Applied
    | ViewChange
    | Endorsement
    | Locked
    | Closed
    | Checkpoint
    | Abstention
    | Conviction
    | Assignment
)
