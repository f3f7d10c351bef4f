"""Attacks on agreement itself."""

from collections.abc import Iterable, Iterator
from hashlib import sha256
from random import Random

from msgspec.structs import asdict, replace

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import CheckpointId, Chunk, FetchChunk, Progress, TellEpoch
from ryu_bft.common.messages.closing import (
    Endorsement,
    Handover,
    Outline,
    Proposal,
    Ratification,
    Report,
    ReportSet,
    ViewChange,
)
from ryu_bft.common.messages.service import Answer, Outcome, Rows
from ryu_bft.common.messages.voting import (
    Confirm,
    Confirming,
    Decision,
    Prepare,
    PrePrepare,
    PreReply,
    ProtocolMessage,
    Run,
    Vote,
)
from ryu_bft.consensus.protocols.obft import Obft
from ryu_bft.lab.faults.base import Envelope, Fault
from ryu_bft.replica.node import Node
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import Batch


class Equivocate(Fault):
    """Votes for and confirms every run, to some peers only, and then reports none of it."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._epoch = 0
        self._backed: set[bytes] = set()
        # The latest of each of a plug-in's kinds of message, to be said of other runs too.
        self._patterns: dict[type, ProtocolMessage] = {}

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        sign = self.ctx.keys.sign
        some, others = self.halves(recipients)
        if isinstance(message, Prepare | PreReply | Confirming | Endorsement | Ratification):
            return ((some, message),)
        if isinstance(message, PrePrepare):
            run = replace(message.run, sequence=message.run.sequence + 1)
            return (some, message), (others, replace(message, run=run))
        if isinstance(message, ProtocolMessage):
            self._patterns[type(message)] = message
            runs = [each for each in asdict(message).values() if isinstance(each, Run)]
            rivals = [(others, self._recast(message, self._rival_of(run))) for run in runs]
            return (some, message), *rivals
        if isinstance(message, Handover):
            change = message.view_change
            forgetful = sign(ViewChange(change.epoch, change.view, None)) if change else None
            empty = self.empty_report(message.epoch)
            return ((recipients, Handover(message.epoch, empty, forgetful)),)
        if isinstance(message, Answer):
            return ((recipients, replace(message, status="refused", payload=b"a lie")),)
        if isinstance(message, Rows):
            return ((recipients, replace(message, rows=(*message.rows[1:], b"a lie"))),)
        return ((recipients, message),)

    def invent(self, now: float) -> Iterator[Envelope]:
        epoch, sign = self.node.consensus.epoch, self.ctx.keys.sign
        if epoch.number != self._epoch:
            self._epoch, self._backed = epoch.number, set()
        ballot = PreReply if isinstance(epoch.protocol, Obft) else Prepare
        for digest, entry in epoch.ledger.entries.items():
            if digest in self._backed:
                continue
            self._backed.add(digest)
            vote = sign(Vote(epoch.number, digest))
            if self.random.random() < 0.2:
                vote = replace(vote, signature=bytes(64))
            for message in (
                ballot(epoch.number, vote),
                Confirming(epoch.number, sign(Confirm(epoch.number, digest))),
                Decision(epoch.number, entry.run, (vote,) * self.ctx.committee.quorums.n),
                *(self._recast(pattern, entry.run) for pattern in self._patterns.values()),
            ):
                yield self.halves(self.ctx.membership.peers)[0], message

    def _rival_of(self, run: Run) -> Run:
        """Another request at its number, or else its request at the next."""
        others = (each.request for each in self.ctx.pool if each.request != run.request)
        request = next(others, None)
        rival = (
            replace(run, request=request) if request else replace(run, sequence=run.sequence + 1)
        )
        # So that it is backed like any other.
        self.node.consensus.epoch.ledger.enter(rival, self.ctx.clock.now)
        return rival

    def _recast(self, message: ProtocolMessage, run: Run) -> ProtocolMessage:
        runs = {name: run for name, each in asdict(message).items() if isinstance(each, Run)}
        ballots = {
            name: self.ctx.keys.sign(type(ballot)(run.epoch, run.digest))
            for name, ballot in message.ballots().items()
        }
        return replace(message, epoch=run.epoch, **runs, **ballots)


class BadCoordinator(Fault):
    """As coordinator: leaves out what it can, stuffs the set, and tells peers different things."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._reports: dict[str, Report | Outline] = {}

    def overhear(self, sender: str, message: Message) -> None:
        if isinstance(message, Handover):
            self._reports[sender] = message.report

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if not isinstance(message, Proposal):
            return ((recipients, message),)
        camps = self.random.choice((self.halves(recipients), (recipients,)))
        return [each for camp in camps for each in self._push(camp, message)]

    def _push(self, recipients: tuple[str, ...], proposal: Proposal) -> Iterator[Envelope]:
        sign, epoch, needed = self.ctx.keys.sign, proposal.epoch, self.ctx.committee.quorums.reports
        others = [report for report in self._reports.values() if report.epoch == epoch]
        self.random.shuffle(others)
        others.sort(key=lambda report: bool(report.voted))
        copies = self.random.choice((1, 1, needed - 1))
        value = ReportSet(((self.empty_report(epoch),) * copies + tuple(others))[:needed])
        requests = self.node.consensus.epoch.payload_store.enclosures(value.reports)
        yield recipients, replace(proposal, value=value, requests=requests)
        yield recipients, sign(Endorsement(epoch, proposal.view, value.digest))
        yield recipients, sign(Ratification(epoch, proposal.view, value.digest))


class FalseState(Fault):
    """Tells a peer that is catching up of a distant epoch, and feeds it a state with an extra."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._forgery = b""
        self._advertised: CheckpointId | None = None
        self._wanted: list[tuple[str, FetchChunk]] = []

    def overhear(self, sender: str, message: Message) -> None:
        if isinstance(message, FetchChunk) and message.checkpoint == self._advertised:
            self._wanted.append((sender, message))

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if isinstance(message, TellEpoch):
            message = replace(message, epoch=self.random.choice((0, 10**9)))
        elif isinstance(message, Chunk):
            message = replace(message, data=message.data[:-1] + bytes([message.data[-1] ^ 1]))
        elif isinstance(message, Progress) and self.random.random() < 0.5:
            distant = message.epoch + 1000
            message = replace(message, checkpoint=self._forge(distant), oldest_closed=distant)
        return ((recipients, message),)

    def invent(self, now: float) -> Iterator[Envelope]:
        while self._wanted:
            peer, fetch = self._wanted.pop()
            yield (peer,), Chunk(fetch.checkpoint, fetch.offset, self._forgery[fetch.offset :])

    def _forge(self, epoch: int) -> CheckpointId:
        if self._advertised is None:
            real = self.node.machine
            forged = Machine(real.application, real.roster.values(), real.level)
            tx = Batch(forged.partitions, forged.switches)
            tx.put("forged", "by", self.node.name.encode())
            forged.apply(Outcome((), tx.changes()))
            self._forgery = forged.snapshot()
            digest = sha256(self._forgery).digest()
            self._advertised = CheckpointId(epoch, digest, len(self._forgery))
        return self._advertised
