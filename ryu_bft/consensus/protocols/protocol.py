"""What a protocol adds to the shared voting: how runs come about, and how they are applied."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from typing import ClassVar

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.voting import Decision, Run
from ryu_bft.consensus.claims import RunState
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.execution.executor import Executor
from ryu_bft.consensus.execution.outcomes import Outcomes
from ryu_bft.consensus.membership.groups import Groups
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.protocols.intake import Intake
from ryu_bft.consensus.protocols.voting import Voting
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.timers import AdaptiveTimers


class Protocol(ABC):
    """One protocol in one epoch. Handlers only take note; the rules run in the methods below."""

    # The kinds of record that nothing rests on, so that they need no sync of their own.
    deferred_records: ClassVar[tuple[type, ...]] = (Decision,)
    # Otherwise the one group is everyone.
    has_groups: ClassVar[bool] = True
    # A plug-in has messages of its own, and counts the votes itself.
    messages: ClassVar[tuple[type[Message], ...]] = ()
    voting_type: ClassVar[type[Voting]] = Voting

    def __init__(
        self,
        voting: Voting,
        outcomes: Outcomes,
        intake: Intake,
        executor: Executor,
        groups: Groups,
        membership: LocalMembership,
        trust: Trust,
        benched: Collection[str],
        clock: Clock,
        timers: AdaptiveTimers,
        outbox: Outbox,
    ) -> None:
        self.epoch = voting.epoch
        self.benched, self.timers = benched, timers
        self.outcomes = outcomes
        self.voting = voting
        self.ledger = self.voting.ledger
        # The digests of the runs that have taken effect.
        self.applied: set[bytes] = set()
        # Set when a request cannot be served by a run at all.
        self.needs_closing = False
        self._quorums, self._settings = membership.committee.quorums, membership.committee.settings
        self._intake, self._executor, self._groups = intake, executor, groups
        self._membership, self._trust, self._clock, self._outbox = membership, trust, clock, outbox

    @abstractmethod
    def receive(self, sender: str, message: Message) -> None: ...

    @abstractmethod
    def propose(self, waiting: Waiting) -> None:
        """Start a run for a request that this replica serves and has no live run for."""

    @abstractmethod
    def consider(self, entry: RunState) -> None:
        """Vote for this open run if the time has come."""

    @abstractmethod
    def apply_decided(self) -> None: ...

    @abstractmethod
    def apply_carried(self, runs: Sequence[Run]) -> bool:
        """Apply those of `runs` that are not applied yet. Returns whether none is left."""

    @staticmethod
    def audience(groups: Groups, entry: RunState) -> Iterable[str]:
        """Who counts the votes for this run."""
        return groups.everyone

    @classmethod
    def certifying(cls, quorums: Quorums) -> Quorums:
        """The thresholds by which a closing judges the certificates in its reports."""
        return quorums

    def is_proposed_by_group(self, entry: RunState) -> bool:
        """Groups only propose, so a witness will do, and a silent member costs no stall."""
        proposers = entry.tally.proposers
        if self._settings.paper and len(proposers) < self._quorums.group_quorum:
            return False
        return self._trust.evidence_pool.is_witness(proposers)

    def start(self, run: Run, waiting: Waiting) -> RunState:
        entry = waiting.proposal = self.ledger.enter(run, self._clock.now)
        entry.proposed = True
        entry.tally.proposers.add(self._membership.me)
        return entry
