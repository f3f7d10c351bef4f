"""What a protocol adds to the shared voting: how runs come about, and how they are applied."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.voting import Run
from ryu_bft.consensus.claims import Entry
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.outcomes import Outcomes
from ryu_bft.consensus.pool import Waiting
from ryu_bft.consensus.voting import Voting


class Protocol(ABC):
    """One protocol in one epoch. Handlers only take note; the rules run in the methods below."""

    def __init__(self, ctx: Context, epoch: int, outcomes: Outcomes) -> None:
        self.ctx = ctx
        self.epoch = epoch
        self.outcomes = outcomes
        self.voting = Voting(ctx, epoch, self.audience)
        self.ledger = self.voting.ledger
        # The digests of the runs that have taken effect.
        self.applied: set[bytes] = set()
        # Set when a request cannot be served by a run at all.
        self.needs_closing = False

    @abstractmethod
    def receive(self, sender: str, message: Message) -> None: ...

    @abstractmethod
    def propose(self, waiting: Waiting) -> None:
        """Start a run for a request that this replica serves and has no live run for."""

    @abstractmethod
    def consider(self, entry: Entry) -> None:
        """Vote for this open run if the time has come."""

    @abstractmethod
    def apply_decided(self) -> None: ...

    @abstractmethod
    def apply_carried(self, runs: Sequence[Run]) -> bool:
        """Apply those of `runs` that are not applied yet. Returns whether none is left."""

    def audience(self, entry: Entry) -> Iterable[str]:
        """Who counts the votes for this run."""
        return self.ctx.replicas

    def is_proposed_by_group(self, entry: Entry) -> bool:
        """Groups only propose, so a witness will do, and a silent member costs no stall."""
        proposers = entry.tally.proposers
        if self.ctx.settings.paper and len(proposers) < self.ctx.quorums.group_quorum:
            return False
        return self.ctx.jury.is_witness(proposers)

    def start(self, run: Run, waiting: Waiting) -> Entry:
        entry = waiting.proposal = self.ledger.enter(run, self.ctx.clock.now)
        entry.proposed = True
        entry.tally.proposers.add(self.ctx.me)
        return entry
