"""One identity's links to the cluster. Nothing here blocks, so many can share a reactor."""

import secrets
import time
from collections.abc import Callable

from ryu_bft.common import limits
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.charter import Succession
from ryu_bft.common.messages.evidence import Standing
from ryu_bft.common.messages.service import Answer, Body, Query, Request, Rows
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.link import SocketLink, frame, length_prefixed
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.uplinks import Uplinks

_FRAMING = length_prefixed(limits.REQUESTER_SEND_QUEUE_BYTES)


class Session:
    def __init__(self, bundle: Bundle, reactor: Reactor) -> None:
        self.bundle = bundle
        self.clock = Clock()
        self.requester = Requester(bundle.cluster, bundle.name, bundle.seed, self.clock)
        self.requester.on_charter = self._on_charter
        # The replies to the latest query, by replica.
        self.replies: dict[str, Rows | Standing] = {}
        self._query = Query(0, None)
        self._then: dict[int, Callable[[Answer], None]] = {}
        self.uplinks = Uplinks(reactor, bundle, self.requester, self, lambda m: frame(encode(m)))

    def submit(self, body: Body, then: Callable[[Answer], None]) -> Request:
        """Call only while `requester.has_room`."""
        self.clock.now = time.monotonic()
        # The time of day keeps processes apart. If it is behind, the replicas say by how much.
        request = self.requester.submit(body, time.time_ns())
        self._then[request.counter] = then
        self.uplinks.send(self.requester.take_outbox())
        return request

    def knows_its_counter(self) -> bool:
        return not self.requester.may_be_behind(time.time_ns())

    def abandon(self, request: Request) -> None:
        self.requester.abandon(request.counter)
        self._then.pop(request.counter, None)

    def ask(self, payload: bytes | None) -> None:
        self._query, self.replies = Query(secrets.randbits(62), payload), {}
        self.ask_again()

    @property
    def has_asked(self) -> bool:
        return bool(self._query.nonce)

    def ask_again(self) -> None:
        missing = tuple(name for name in self.requester.replicas if name not in self.replies)
        self.uplinks.send([(missing, self._query)])

    def step(self) -> float:
        """Retransmit what is overdue. Returns when to call this again."""
        self.clock.set(time.monotonic())
        self.requester.advance()
        self.uplinks.send(self.requester.take_outbox())
        return self.clock.alarm

    def close(self) -> None:
        self.uplinks.close()

    def greet(self, link: SocketLink) -> None:
        link.framing = _FRAMING
        overdue: list[Message] = [each.request for each in self.requester.pending.values()]
        if self.requester.group and link.name not in self.requester.group:
            overdue = []
        if self._query.nonce and link.name not in self.replies:
            overdue.append(self._query)
        self.uplinks.send([((link.name,), message) for message in overdue])

    def received(self, link: SocketLink, raw: bytes) -> None:
        message, self.clock.now = codec.to_client(raw), time.monotonic()
        if isinstance(message, Rows | Standing):
            is_right_kind = isinstance(message, Standing) == (self._query.payload is None)
            if (
                message.nonce == self._query.nonce
                and is_right_kind
                and link.name in self.requester.replicas
            ):
                self.replies[link.name] = message
        elif answer := self.requester.receive(link.name, message):
            self._then.pop(answer.counter)(answer)
        elif isinstance(message, Succession):
            self.uplinks.send(self.requester.take_outbox())

    def _on_charter(self, former: list[str]) -> None:
        for name in former:
            self.replies.pop(name, None)
