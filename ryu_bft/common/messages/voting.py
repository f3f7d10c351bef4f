"""The rounds of one run. Class names follow the paper where it has one."""

from typing import Annotated

from msgspec import Meta
from msgspec.structs import asdict

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Digest, Digested, Message, Natural, Signed, once
from ryu_bft.common.messages.service import Outcome, Request

Claim = tuple[str, str, int]


def sequence_claim(number: int) -> Claim:
    return "sequence", "", number


class Run(Digested, frozen=True):
    """One attempt at a request: at a sequence number (MPBFT, SBFT) or with an outcome (OBFT)."""

    epoch: Natural
    request: Request
    sequence: Natural = 0
    outcome: Outcome | None = None

    @once
    def claims(self) -> frozenset[Claim]:
        """Two runs conflict if they share one of these."""
        claims = [("request", *self.request.id)]
        if self.outcome is None:
            claims.append(sequence_claim(self.sequence))
        else:
            claims += [("version", c.partition, c.version) for c in self.outcome.changes]
        return frozenset(claims)


class Vote(Signed, frozen=True):
    epoch: Natural
    run: Digest


class Confirm(Signed, frozen=True):
    epoch: Natural
    run: Digest


class Output(Signed, frozen=True):
    """A replica's word that `request`, executed in `state`, has `outcome`."""

    epoch: Natural
    request: Digest
    state: Digest
    outcome: Digest


Votes = Annotated[tuple[Vote, ...], Meta(max_length=limits.REPLICAS)]


class Certificate(Message, frozen=True):
    """A quorum of votes: no conflicting run can be decided, but this one is not decided yet."""

    run: Run
    votes: Votes


class InEpoch(Message, frozen=True):
    """A message between replicas that means something in one epoch only."""

    epoch: Natural


class ProtocolMessage(InEpoch, frozen=True, kw_only=True, tag=lambda name: f"+{name}"):
    """A plug-in's own. It may have a built-in one's name, and gets its epoch when it is sent."""

    epoch: Natural = 0

    def ballots(self) -> dict[str, Vote | Confirm]:
        """By the name of their field."""
        return {name: x for name, x in asdict(self).items() if isinstance(x, Vote | Confirm)}


class PrePrepare(InEpoch, frozen=True):
    run: Run


class Prepare(InEpoch, frozen=True):
    vote: Vote
    run: Run | None = None


class Commit(InEpoch, frozen=True):
    run: Digest
    output: Output
    outcome: Outcome | None = None


class OptimisticCommit(InEpoch, frozen=True):
    run: Run
    output: Output


class PreReply(InEpoch, frozen=True):
    vote: Vote


class Confirming(InEpoch, frozen=True):
    confirm: Confirm
    certificate: Certificate | None = None


class Decision(InEpoch, frozen=True):
    """A decided run with its proof. Without a valid proof it is only its sender's word."""

    run: Run
    votes: Votes = ()
    confirms: Annotated[tuple[Confirm, ...], Meta(max_length=limits.REPLICAS)] = ()


class Forward(Message, frozen=True):
    """A request that has waited too long, passed to replicas outside its group."""

    request: Request
