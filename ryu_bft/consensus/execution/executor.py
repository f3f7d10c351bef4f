"""Running the application within a budget, signing for the outcome, and applying it."""

import math
from collections.abc import Sequence
from typing import Protocol

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.records import Conviction
from ryu_bft.common.messages.service import Outcome, Request, RequestId
from ryu_bft.common.messages.voting import Output
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.execution.standby import Standby
from ryu_bft.consensus.machine import Effects, ExhaustedError, StateMachine, StepwiseExecution
from ryu_bft.consensus.membership.groups import Groups
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.pool import Pool, Waiting


class DecisionListener(Protocol):
    """Whoever carries decisions out to switches and requesters."""

    def applied(self, effects: Effects) -> None: ...

    def reply(self, effects: Effects, served: Sequence[RequestId]) -> None:
        """The paper's REPLY round."""

    def convicted(self, conviction: Conviction) -> None: ...

    def replaced(self) -> None:
        """The whole state has come from peers."""

    def rekeyed(self, member: str) -> None:
        """It has another key or role, so what it has said is void."""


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


class Executor:
    def __init__(
        self,
        machine: StateMachine,
        listener: DecisionListener,
        pool: Pool,
        groups: Groups,
        standby: Standby,
        trust: Trust,
        keys: Keyring,
        clock: Clock,
        outbox: Outbox,
    ) -> None:
        self.backoff = Backoff()
        self.standby = standby
        # How many more requests may be executed in this step.
        self.budget = 0
        self.executed_at = -math.inf
        # Set once a witness has contradicted it. From then on it would rather follow than execute.
        self.doubts_itself = False
        self._machine, self._listener = machine, listener
        self._pool, self._groups, self._trust = pool, groups, trust
        self._keys, self._clock, self._outbox = keys, clock, outbox

    def begin(self, requests: Sequence[Request], is_early: bool = False) -> StepwiseExecution:
        return self._machine.begin(requests, is_early)

    def execute(self, execution: StepwiseExecution) -> bool:
        """As far as the budget goes. Returns whether it is done. May raise `ExhaustedError`."""
        while request := execution.upcoming:
            if self.budget <= 0:
                self._clock.hurry()
                return False
            self.budget, self.executed_at = self.budget - 1, self._clock.now
            self._outbox.note("executed", request.id)
            try:
                execution.step()
            except ExhaustedError:
                self._outbox.note("exhausted", request.id)
                raise
        return True

    def attest(self, epoch: int, subject: bytes, outcome: Outcome) -> Output:
        """Sign for the outcome of a request or a segment. Call it before that is applied."""
        output = self._keys.sign(Output(epoch, subject, self._machine.digest(), outcome.digest))
        self._trust.examine(output)
        return output

    def fits(self, outcome: Outcome) -> bool:
        return self._machine.fits(outcome)

    def apply(self, outcome: Outcome) -> tuple[Effects, list[RequestId]]:
        """Returns the effects, and the requests among them that this replica is to answer."""
        effects = self._machine.apply(outcome)
        self._listener.applied(effects)
        ids = [(result.requester, result.counter) for result in outcome.results]
        for requester, _ in ids:
            self._trust.scores.served(requester)
        return effects, [id_ for id_ in ids if self._serves(id_[0], self._pool.remove(id_))]

    def reply(self, effects: Effects, served: Sequence[RequestId]) -> None:
        self._listener.reply(effects, served)

    def _serves(self, requester: str, waiting: Waiting | None) -> bool:
        """The group does; so does anyone who was asked, or has seen the request time out."""
        if requester in self._machine.charter.everyone or requester in self._groups.everyone:
            # A replica sees for itself what came of its own requests.
            return False
        if waiting and (waiting.asked or waiting.forwarded):
            return True
        return self._keys.name in self._groups.of(requester)
