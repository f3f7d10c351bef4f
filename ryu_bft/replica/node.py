"""A whole replica, without any I/O. The Ryu app and the simulator both drive this."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from ryu_bft import limits
from ryu_bft.cluster import Cluster
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.core import Consensus
from ryu_bft.consensus.groups import REQUESTER_ROLES
from ryu_bft.consensus.outbox import Event, Outbox
from ryu_bft.messages.base import Message
from ryu_bft.messages.evidence import Proof, Standing
from ryu_bft.messages.records import Record
from ryu_bft.messages.service import (
    Answer,
    Assignment,
    Briefing,
    Busy,
    Installed,
    Query,
    Request,
    Rows,
)
from ryu_bft.rate import TokenBucket
from ryu_bft.replica.delivery import Delivery
from ryu_bft.state import roster
from ryu_bft.state.machine import Machine


class Node:
    """Give it messages with `receive`, then call `step`; and call `step` again by `alarm`."""

    def __init__(self, cluster: Cluster, name: str, seed: bytes, machine: Machine, nonce: int):
        self.name = name
        self.machine = machine
        keys = cluster.keyring(name, seed, machine.roster)
        self.ctx = Context(cluster.settings, cluster.replicas, keys, machine)
        self.delivery = self.ctx.listener = Delivery(self.ctx, machine)
        self.consensus = Consensus(self.ctx, nonce)
        self.events: Counter[Event] = Counter()
        rate = cluster.settings.requests_per_second
        self._request_rates: dict[str, TokenBucket] = defaultdict(lambda: TokenBucket(rate))
        self._query_rates: dict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(limits.QUERIES_PER_SECOND)
        )
        self._briefed_on = 0, 0, 0
        self._briefings: dict[str, Briefing] = {}

    @property
    def alarm(self) -> float:
        return self.ctx.clock.alarm

    @property
    def roster_number(self) -> int:
        return self.machine.version(roster.PARTITION)

    def restore(self, records: Iterable[Record], now: float) -> None:
        self.ctx.clock.set(now)
        self.consensus.epoch.started = now
        for record in records:
            self.consensus.restore(record)
            # All of this was said before the restart, or will be asked for again.
            self.ctx.outbox = Outbox()

    def connected(self, name: str) -> None:
        """A link to `name` is new, so tell it what it may have missed."""
        role = self.machine.roster[name].role
        if role == "guard":
            self.delivery.forget_guard(name)
        if role in REQUESTER_ROLES:
            self._brief(name)
        elif role == "replica" and self.ctx.groups.assignment:
            self.ctx.outbox.send((name,), self.ctx.groups.assignment)
        for conviction in self.ctx.jury.convictions.values():
            self.delivery.announce(conviction.proof, (name,))

    def disconnected(self, name: str) -> None:
        if name in self.ctx.peers:
            self.ctx.suspicion.lose(name)

    def receive(self, sender: str, message: Message, now: float) -> None:
        """`sender` is authenticated by the link."""
        ctx = self.ctx
        ctx.clock.now = now
        member = self.machine.roster.get(sender)
        if member is None or member.role == "revoked":
            return
        if isinstance(message, Request):
            self._on_request(sender, message)
        elif isinstance(message, Installed):
            if member.role == "guard":
                self.delivery.on_installed(sender, message)
        elif isinstance(message, Proof):
            if conviction := ctx.jury.judge(message):
                self.delivery.convicted(conviction)
        elif isinstance(message, Assignment):
            self._on_assignment(sender, message)
        elif isinstance(message, Query):
            self._on_query(sender, message)
        elif member.role == "replica":
            self.consensus.receive(sender, message)

    def step(self, now: float) -> Outbox:
        ctx = self.ctx
        ctx.clock.set(now)
        self.consensus.advance()
        self.delivery.advance()
        news = ctx.groups.number, self.roster_number, self.machine.level
        if self._briefed_on != news:
            self._briefed_on = news
            for member in self.machine.roster.values():
                if member.role in REQUESTER_ROLES:
                    self._brief(member.name, only_news=True)
        outbox, ctx.outbox = ctx.outbox, Outbox()
        for event, _ in outbox.events:
            self.events[event] += 1
        return outbox

    def _on_request(self, sender: str, request: Request) -> None:
        if request.signer != sender:
            return
        if not self._request_rates[sender].take(self.ctx.clock.now):
            rate = self.ctx.settings.requests_per_second
            self._turn_away(sender, request.counter, f"more than {rate} requests a second")
        elif not self.machine.permits(request):
            role = self.machine.roster[sender].role
            answer = f"a {role} may not ask that".encode()
            self.ctx.outbox.send(
                (sender,), Answer(request.counter, request.digest, "refused", answer)
            )
        elif self.machine.is_spent(request.id):
            if not self.machine.receipt(request.id):
                self._brief(sender)
            self.delivery.answer_again(request)
        elif self.consensus.submit(request):
            self.delivery.asked(request)
        else:
            waiting = limits.REQUESTS_IN_FLIGHT
            self._turn_away(sender, request.counter, f"more than {waiting} requests waiting")

    def _turn_away(self, requester: str, counter: int, reason: str) -> None:
        self.ctx.outbox.note("overloaded", requester)
        self.ctx.outbox.send((requester,), Busy(counter, reason))

    def _on_assignment(self, sender: str, assignment: Assignment) -> None:
        ctx = self.ctx
        signer = self.machine.roster.get(assignment.signer)
        is_newer = assignment.number > ctx.groups.number
        if is_newer and signer and signer.role == "reassigner" and ctx.keys.verify(assignment):
            self.consensus.reassign(assignment)
            ctx.outbox.note("reassigned", assignment.number)
            if sender == assignment.signer:
                ctx.broadcast(assignment)

    def _on_query(self, sender: str, query: Query) -> None:
        rate = self._query_rates[sender]
        if not rate.take(self.ctx.clock.now):
            self._turn_away(sender, query.nonce, "too many queries")
        elif query.payload is None:
            self.ctx.outbox.send((sender,), self.standing(query.nonce))
        else:
            rows = self.machine.query(query.payload)
            rate.spend(len(rows) / limits.ROWS_PER_QUERY)
            self.ctx.outbox.send((sender,), Rows(query.nonce, rows))

    def _brief(self, requester: str, only_news: bool = False) -> None:
        replicas = tuple(self.machine.roster[name] for name in self.ctx.replicas)
        group = self.ctx.groups.of(requester)
        briefing = Briefing(group, self.roster_number, replicas, self.machine.level)
        if not (only_news and briefing == self._briefings.get(requester)):
            self._briefings[requester] = briefing
            if not only_news and (window := self.machine.windows.get(requester)):
                briefing = replace(briefing, spent=max(window.receipts, default=0))
            self.ctx.outbox.send((requester,), briefing)

    def standing(self, nonce: int = 0) -> Standing:
        ctx, epoch = self.ctx, self.consensus.epoch.number
        return Standing(
            nonce=nonce,
            epoch=epoch,
            state=self.machine.digest(),
            abstains=not ctx.may_vote_in(epoch),
            silent=tuple(sorted(ctx.suspicion.silent)),
            proofs=tuple(conviction.proof for conviction in ctx.jury.convictions.values()),
            assignment=ctx.groups.assignment,
            roster=tuple(self.machine.roster.values()),
            served=tuple((name, window.total) for name, window in self.machine.windows.items()),
            events=tuple(self.events.items()),
            switches_behind=self.delivery.switches_behind(),
            latencies=tuple(round(seconds * 1e6) for seconds in self.delivery.latencies),
        )
