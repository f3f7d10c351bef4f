"""What the parts of one replica's consensus share, across epochs."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Protocol

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.records import Conviction
from ryu_bft.common.messages.service import Outcome, Request, RequestId
from ryu_bft.common.messages.voting import Output
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.conduct import OFFENCE, Conduct
from ryu_bft.consensus.evidence import Jury
from ryu_bft.consensus.groups import Groups
from ryu_bft.consensus.machine import Effects, Execution, ExhaustedError, StateMachine
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.pace import Pace
from ryu_bft.consensus.pool import Pool, Waiting
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings
from ryu_bft.consensus.suspicion import Lateness, Suspicion


class Listener(Protocol):
    """Whoever carries decisions out to switches and requesters."""

    def applied(self, effects: Effects) -> None: ...

    def reply(self, effects: Effects, served: Sequence[RequestId]) -> None:
        """The paper's REPLY round."""

    def convicted(self, conviction: Conviction) -> None: ...

    def replaced(self) -> None:
        """The whole state has come from peers."""


class Backoff:
    """Executing early is wasted if the groups' work overlaps, so each failure earns a pause."""

    def __init__(self) -> None:
        self._pause = 1
        self._until = 0

    def allows(self, epoch: int) -> bool:
        return epoch >= self._until

    def succeed(self) -> None:
        self._pause = max(1, self._pause // 2)

    def fail(self, epoch: int) -> None:
        self._pause = min(2 * self._pause, 64)
        self._until = epoch + self._pause


class Context:
    listener: Listener

    def __init__(
        self, settings: Settings, replicas: Sequence[str], keys: Keyring, machine: StateMachine
    ) -> None:
        self.settings = settings
        self.replicas = tuple(replicas)
        self.keys = keys
        self.machine = machine
        self.me = keys.name
        self.peers = tuple(name for name in replicas if name != self.me)
        self.quorums = Quorums(len(replicas), settings.max_byzantine, settings.max_crashed)
        self.clock = Clock()
        self.outbox = Outbox()
        self.pool = Pool()
        self.groups = Groups(settings, replicas, machine.roster)
        self.jury = Jury(keys, self.quorums, settings.shrink)
        self.pace = Pace(settings, self.replicas, self.me, self.quorums)
        self.suspicion = Suspicion(self.peers, settings, self.pace)
        self.lateness = Lateness(self.peers, settings, self.quorums)
        self.conduct = Conduct(self.clock, settings.timeout)
        self.backoff = Backoff()
        # How many more requests may be executed in this step.
        self.budget = 0
        self.executed_at = -math.inf
        # Set once a witness has contradicted it. From then on it would rather follow than execute.
        self.doubts_itself = False
        # Its state is known to be wrong, so it takes no part until it has fetched the right one.
        self.has_diverged = False
        # A replica that lost its disk must not speak in epochs where it may have spoken before.
        self.first_voting_epoch: int | None = 0

    def may_vote_in(self, epoch: int) -> bool:
        first = self.first_voting_epoch
        is_enrolled = self.keys.roster[self.me].key == self.keys.public
        return is_enrolled and not self.has_diverged and first is not None and epoch >= first

    def distrusted(self) -> set[str]:
        return self.suspicion.silent | self.jury.convictions.keys()

    def avoided(self) -> set[str]:
        return self.distrusted() | self.lateness.slow

    def can_vouch(self, group: Collection[str]) -> bool:
        """Whether the group has a witness that is worth waiting for."""
        avoided = self.avoided()
        return self.jury.is_witness([name for name in group if name not in avoided])

    def charge(self, member: str, waste: int) -> None:
        if self.conduct.charge(member, waste):
            self.outbox.note("muted", member)
            if member in self.peers:
                self.suspicion.lose(member)

    def broadcast(self, message: Message) -> None:
        self.outbox.send(self.peers, message)

    def send(self, replicas: Iterable[str], message: Message) -> None:
        self.outbox.send((name for name in self.peers if name in replicas), message)

    def proposes(self, request: Request) -> bool:
        """Its group does. Others only stand in, or a slow group would have everyone executing."""
        group = self.groups.of(request.signer)
        if self.me in group:
            return True
        waiting = self.pool.get(request.id)
        is_called_on = waiting is not None and (waiting.asked or waiting.forwarded)
        return is_called_on and not self.can_vouch(group)

    def overhear(self, request: Request) -> None:
        """A peer mentioned this request. Unlike the requester's own link, that proves nothing."""
        is_news = self.pool.get(request.id) is None and not self.machine.is_spent(request.id)
        if is_news and self.machine.permits(request) and self.keys.verify(request):
            self.pool.add(request, self.clock.now)

    def discard_forgery(self, request: Request) -> None:
        """If it waits here, it came over its requester's own link."""
        waiting = self.pool.get(request.id)
        if waiting and waiting.request == request:
            self.pool.remove(request.id)
            self.charge(request.signer, OFFENCE)

    def execute(self, execution: Execution) -> bool:
        """As far as the budget goes. Returns whether it is done. May raise `ExhaustedError`."""
        while request := execution.upcoming:
            if self.budget <= 0:
                self.clock.hurry()
                return False
            self.budget, self.executed_at = self.budget - 1, self.clock.now
            self.outbox.note("executed", request.id)
            try:
                execution.step()
            except ExhaustedError:
                self.outbox.note("exhausted", request.id)
                raise
        return True

    def attest(self, epoch: int, subject: bytes, outcome: Outcome) -> Output:
        """Sign for the outcome of a request or a segment. Call it before that is applied."""
        output = self.keys.sign(Output(epoch, subject, self.machine.digest(), outcome.digest))
        self.examine(output)
        return output

    def examine(self, output: Output) -> None:
        for conviction in self.jury.hear(output):
            self.listener.convicted(conviction)

    def apply(self, outcome: Outcome) -> tuple[Effects, list[RequestId]]:
        """Returns the effects, and the requests among them that this replica is to answer."""
        effects = self.machine.apply(outcome)
        self.listener.applied(effects)
        ids = [(result.requester, result.counter) for result in outcome.results]
        for requester, _ in ids:
            self.conduct.served(requester)
        return effects, [id_ for id_ in ids if self._serves(id_[0], self.pool.remove(id_))]

    def _serves(self, requester: str, waiting: Waiting | None) -> bool:
        """The group does; so does anyone who was asked, or has seen the request time out."""
        if waiting and (waiting.asked or waiting.forwarded):
            return True
        return self.me in self.groups.of(requester)
