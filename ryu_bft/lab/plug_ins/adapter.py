"""Runs a protocol plug-in on the shared votes, execution and closing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

from msgspec.structs import replace

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.service import ClusterChange, Request
from ryu_bft.common.messages.voting import (
    Certificate,
    Confirm,
    Confirming,
    Decision,
    ProtocolMessage,
    Run,
    Vote,
)
from ryu_bft.consensus.claims import RunState
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocols.sequencer import Sequenced
from ryu_bft.consensus.protocols.voting import Voting
from ryu_bft.consensus.quorums import Quorums


class Hooks(Protocol):
    def on_waiting(self, request: Request, since: float) -> None: ...
    def on_message(self, sender: str, message: ProtocolMessage) -> None: ...
    def on_open(self, run: Run) -> None: ...


@dataclass(frozen=True)
class _OwnQuorum(Quorums):
    votes: int = 0

    @cached_property
    def quorum(self) -> int:
        return self.votes


class PlugInVoting(Voting):
    """The plug-in counts and decides. Only what peers have decided is taken over without it."""

    on_open: Callable[[Run], None]

    def count(self) -> None:
        for entry in list(self.ledger.open.values()):
            if entry.dead or entry.decision:
                continue
            if self._trust.evidence_pool.is_witness(entry.tally.vouchers):
                self._decide(entry, Decision(self.epoch, entry.run), "decided_by_word")
            else:
                self.on_open(entry.run)

    def on_confirming(self, sender: str, message: Confirming) -> None:
        """CONFIRM is a round of the built-in protocols."""

    def confirm(self, entry: RunState, quorum: int) -> Confirm | None:
        votes = entry.tally.votes
        if len(votes) < quorum or not self._may_confirm(entry):
            return None
        self._discard_forged(votes)
        if len(votes) < quorum:
            return None
        certificate = Certificate(entry.run, tuple(votes.values()))
        self._outbox.store(certificate)
        return self._hold(entry, certificate)

    def decide(self, entry: RunState) -> None:
        if entry.decision is None:
            run, tally = entry.run, entry.tally
            if tally.confirms:
                decision = Decision(self.epoch, run, confirms=tuple(tally.confirms.values()))
                self._decide(entry, decision, "decided_by_confirm")
            else:
                decision = Decision(self.epoch, run, votes=tuple(tally.votes.values()))
                self._decide(entry, decision, "decided_fast")


class Adapter(Sequenced):
    """`load_protocol` makes a subclass for each plug-in."""

    # Guards and requesters compare the replies, so replicas need not.
    has_commit_round = False
    has_groups = False
    voting_type = PlugInVoting
    voting: PlugInVoting
    make: ClassVar[Callable[["Adapter"], Hooks]]
    quorum_for: ClassVar[Callable[[int, int, int], int]]

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.membership, self.trust, self.clock = self._membership, self._trust, self._clock
        self._started = self.clock.now
        self._hooks = type(self).make(self)
        self.voting.on_open = self._hooks.on_open

    @classmethod
    def certifying(cls, quorums: Quorums) -> Quorums:
        size = quorums.n, quorums.f, quorums.a
        return _OwnQuorum(*size, cls.quorum_for(*size))

    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, ProtocolMessage):
            self._hooks.on_message(sender, message)

    def propose(self, waiting: Waiting) -> None:
        request = waiting.request
        if not any(entry.voted for entry in self.ledger.claimants(("request", *request.id))):
            self._hooks.on_waiting(request, max(waiting.since, self._started))

    def consider(self, entry: RunState) -> None:
        """`PlugInVoting.count` shows the plug-in every open run."""

    # For the plug-in

    def send(self, recipients: tuple[str, ...], message: ProtocolMessage) -> None:
        """A report is a replica's last word on the epoch's runs."""
        if type(message) not in self.messages:
            raise TypeError(f"add {type(message).__name__} to the protocol's `messages`")
        if self.voting.is_open:
            self.membership.send(recipients, replace(message, epoch=self.epoch))

    def hear(self, sender: str, said: Run | Vote | Confirm) -> None:
        """Only a new run counts as a change, or a hook that hears at each step would never rest."""
        ledger = self.ledger
        had_changed, known = ledger.changed, len(ledger.entries)
        self._tally(sender, said)
        ledger.changed = had_changed or len(ledger.entries) > known

    def _tally(self, sender: str, said: Run | Vote | Confirm) -> None:
        if isinstance(said, Run):
            if entry := self.voting.hear(said, sender):
                entry.tally.proposers.add(sender)
        elif isinstance(said, Vote):
            self.voting.on_vote(sender, said)
        elif (said.signer, said.epoch) == (sender, self.epoch) and (
            tally := self.ledger.tally(said.run, sender)
        ):
            tally.confirms.setdefault(sender, said)

    def state_of(self, run: Run) -> RunState:
        if (entry := self.ledger.entries.get(run.digest)) is None:
            raise LookupError("use only runs that come from `propose` or `on_open`")
        return entry

    def open_run(self, request: Request) -> Run:
        waiting = self._intake.pool.get(request.id)
        if waiting is None or waiting.request != request:
            raise LookupError("propose only requests that come from `on_waiting`")
        entry = waiting.proposal
        return (entry if entry and not entry.dead else self.number(waiting)).run

    def vote(self, run: Run) -> Vote | None:
        entry = self.state_of(run)
        return self.voting.vote(entry) if not entry.voted and self._is_valid(run) else None

    def complain(self, blamed: str | None) -> None:
        if blamed and not self.needs_closing:
            self.trust.lateness.waited_for(blamed, self.timers.timeout)
        self.needs_closing = True

    def _is_valid(self, run: Run) -> bool:
        """Whether a correct replica could have proposed it."""
        request = run.request
        if run.outcome or not run.sequence or isinstance(request.body, ClusterChange):
            return False
        self._intake.overhear(request)
        waiting = self._intake.pool.get(request.id)
        return waiting is not None and waiting.request == request
