"""What the parts of one replica's consensus share, across epochs."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.evidence import Jury
from ryu_bft.consensus.groups import Groups
from ryu_bft.consensus.machine import Effects, StateMachine
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.pool import Pool, Waiting
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings
from ryu_bft.consensus.suspicion import Suspicion
from ryu_bft.keys import Keyring
from ryu_bft.messages.base import Message
from ryu_bft.messages.records import Conviction
from ryu_bft.messages.service import Outcome, Request, RequestId
from ryu_bft.messages.voting import Output


class Listener(Protocol):
    """Whoever carries decisions out to switches and requesters."""

    def applied(self, effects: Effects) -> None: ...

    def reply(self, effects: Effects, served: Sequence[RequestId]) -> None:
        """The paper's REPLY round."""

    def convicted(self, conviction: Conviction) -> None: ...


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
        self.suspicion = Suspicion(self.peers, settings)
        # A replica that lost its disk must not speak in epochs where it may have spoken before.
        self.first_voting_epoch: int | None = 0

    def may_vote_in(self, epoch: int) -> bool:
        first = self.first_voting_epoch
        is_enrolled = self.keys.roster[self.me].key == self.keys.public
        return is_enrolled and first is not None and epoch >= first

    def distrusted(self) -> set[str]:
        return self.suspicion.silent | self.jury.convictions.keys()

    def broadcast(self, message: Message) -> None:
        self.outbox.send(self.peers, message)

    def send(self, replicas: Iterable[str], message: Message) -> None:
        self.outbox.send((name for name in self.peers if name in replicas), message)

    def serves(self, request: Request) -> bool:
        return self._serves(request.signer, self.pool.get(request.id))

    def overhear(self, request: Request) -> None:
        """A peer mentioned this request. Unlike the requester's own link, that proves nothing."""
        is_news = self.pool.get(request.id) is None and not self.machine.is_spent(request.id)
        if is_news and self.machine.permits(request) and self.keys.verify(request):
            self.pool.add(request, self.clock.now)

    def execute(self, requests: Sequence[Request]) -> Outcome:
        for request in requests:
            self.outbox.note("executed", request.id)
        return self.machine.execute(requests)

    def attest(self, epoch: int, request: Request, outcome: Outcome) -> Output:
        """Sign for an outcome. Call it before the outcome is applied."""
        output = self.keys.sign(
            Output(epoch, request.digest, self.machine.digest(), outcome.digest)
        )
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
        return effects, [id_ for id_ in ids if self._serves(id_[0], self.pool.remove(id_))]

    def _serves(self, requester: str, waiting: Waiting | None) -> bool:
        """The group does; so does anyone who was asked, or has seen the request time out."""
        if waiting and (waiting.asked or waiting.forwarded):
            return True
        return self.me in self.groups.of(requester)
