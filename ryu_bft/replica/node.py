"""A whole replica, without any I/O. The Ryu app and the simulator both drive this."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Set

from msgspec.structs import replace

from ryu_bft.applications import Journal
from ryu_bft.common import levels, limits
from ryu_bft.common.messages import backup, tables
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.charter import Knows, Succession
from ryu_bft.common.messages.evidence import Proof, Standing
from ryu_bft.common.messages.health import CHECKUP_QUERY, Checkup
from ryu_bft.common.messages.records import Record
from ryu_bft.common.messages.service import (
    Answer,
    Assignment,
    Briefing,
    Busy,
    Installed,
    Member,
    Query,
    Request,
    Role,
    Rows,
)
from ryu_bft.common.rate import TokenBucket
from ryu_bft.compat.level1.assignments import Level1Replica
from ryu_bft.compat.level2.output import Level2OutputSender
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.core import Consensus
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.membership.committee import Cluster, members_of
from ryu_bft.consensus.membership.groups import REQUESTER_ROLES
from ryu_bft.consensus.outbox import Event, Outbox
from ryu_bft.consensus.peers.scoring import CHECK, WASTE
from ryu_bft.consensus.protocols.protocol import Protocol
from ryu_bft.consensus.timers import AdaptiveTimers
from ryu_bft.replica.announcer import CharterAnnouncer
from ryu_bft.replica.backups import BackupServer
from ryu_bft.replica.delivery import Delivery
from ryu_bft.replica.hosted.core import Hosting
from ryu_bft.replica.queries import cost_of, rows_for
from ryu_bft.replica.ready import Ready
from ryu_bft.replica.repeater import Repeater
from ryu_bft.replica.table_relay import TableRelay
from ryu_bft.replica.vitals import Vitals
from ryu_bft.state import roster
from ryu_bft.state.machine import Machine

_ASKING_ROLES = (*REQUESTER_ROLES, "reassigner")


class Node:
    """Give it messages with `receive`, then call `step`; and call `step` again by `alarm`."""

    def __init__(
        self,
        cluster: Cluster,
        name: str,
        seed: bytes,
        machine: Machine,
        nonce: int,
        plug_in: type[Protocol] | None = None,
    ) -> None:
        """Only the lab loads a `plug_in`, so nothing that a replica is told can make it do so."""
        if plug_in is None:
            cluster.settings.refuse_plug_in()
        self.own_messages = plug_in.messages if plug_in else ()
        self.name = name
        self.machine = machine
        keys = cluster.keyring(name, seed, machine.roster)
        committee = cluster.committee.under(machine.charter)
        assert committee == cluster.committee, "the machine was made with other settings"
        clock, timers, outbox = Clock(), AdaptiveTimers(committee, name), Outbox()
        self.charter_history = CharterHistory(cluster)
        self._announcer = CharterAnnouncer(self.charter_history, clock, timers, outbox)
        self.delivery = Delivery(machine, keys, clock, timers, outbox)
        self.ctx = Context(committee, machine, self.delivery, keys, clock, timers, outbox, plug_in)
        self._level1 = Level1Replica(machine, self.ctx.groups, self.ctx.membership, keys, outbox)
        self.consensus = Consensus(self.ctx, self.charter_history, nonce, self._level1)
        self._backups = BackupServer(machine, keys, clock)
        self.consensus.on_closed = self._backups.on_closed
        self.events: Counter[Event] = Counter()
        rate = cluster.settings.requests_per_second
        self._request_rates: dict[str, TokenBucket] = defaultdict(lambda: TokenBucket(rate))
        self._query_rates: dict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(limits.QUERIES_PER_SECOND)
        )
        self._briefed_on = 0, 0, 0, 0
        self._briefings: dict[str, Briefing] = {}
        self._repeater = Repeater(clock, timers, outbox)
        self._founding = cluster.founding_level, committee.charter
        self._speaks = {name: levels.HIGHEST}
        self._table_relay = TableRelay(machine, self._speaks, outbox)
        # The shell's, as most of it is about links.
        self.check_up: Callable[[], Checkup] | None = None
        self.hosting: Hosting | None = None
        if isinstance(machine.application, Journal):
            self.hosting = Hosting(
                self.ctx,
                self.consensus,
                machine,
                self.charter_history,
                self._speaks,
                self._submit_own,
                Level2OutputSender,
            )
            self.delivery.send_answer = self.hosting.answers.send

    @property
    def alarm(self) -> float:
        return self.ctx.clock.alarm

    @property
    def roster_number(self) -> int:
        return self.machine.roster_number

    @property
    def is_removed(self) -> bool:
        charter_history = self.charter_history
        if self.name in charter_history.latest.everyone:
            return False
        return any(self.name in charter.everyone for charter in charter_history.charters)

    @property
    def silent(self) -> Set[str]:
        return self.ctx.suspicion.silent

    @property
    def slow(self) -> Set[str]:
        return self.ctx.lateness.slow

    def restore(self, records: Iterable[Record], now: float) -> None:
        self.ctx.clock.set(now)
        self.consensus.epoch.started = now
        self.consensus.restore(records)

    def role_of(self, name: str) -> Role | None:
        """A replica that is behind has an old roster, but may know of newer charters."""
        member = self.find(name)
        return member.role if member else None

    def find(self, name: str) -> Member | None:
        charter, charter_history = self.machine.charter, self.charter_history
        member = self.machine.roster.get(name)
        if (charter_history.number, charter_history.roster_number) > (
            charter.number,
            self.roster_number,
        ):
            if name in charter_history.latest.everyone:
                return members_of(charter_history.latest)[name]
            if member and name in charter.everyone and self.ctx.membership.is_outdated:
                return replace(member, role="revoked")
        return member

    def connected(self, name: str, level: int = levels.HIGHEST) -> None:
        """A link to `name`, which speaks up to `level`, is new: tell it what it may have missed."""
        self._speaks[name] = level
        self._announcer.connected(name)
        if (role := self.role_of(name)) in (None, "revoked"):
            return
        if role == "guard":
            self.delivery.forget_guard(name)
        if role in REQUESTER_ROLES:
            self._brief(name)
        elif role == "replica":
            self._level1.tell(name)
        for conviction in self.ctx.evidence_pool.convictions.values():
            self.ctx.outbox.send((name,), conviction.proof)

    def disconnected(self, name: str) -> None:
        """Its last link is gone."""
        self._speaks.pop(name, None)
        self.ctx.suspicion.lose(name)

    def receive(self, sender: str, message: Message, now: float) -> None:
        """`sender` is authenticated by the link."""
        ctx = self.ctx
        ctx.clock.now = now
        if (self.hosting and self.hosting.receive(sender, message)) or ctx.scores.is_muted(sender):
            return
        if isinstance(message, Succession):
            self._on_succession(sender, message)
        elif isinstance(message, Knows):
            ctx.trust.charge(sender, self._announcer.on_knows(sender, message))
        elif sender in ctx.membership.contacts:
            self._from_replica(sender, message)
        elif (member := self.machine.roster.get(sender)) and member.role in _ASKING_ROLES:
            self._from_requester(member, message)
        elif sender == self.name and isinstance(message, Request) and ctx.membership.is_member:
            self._on_request(sender, message)

    def _submit_own(self, request: Request) -> None:
        self.receive(self.name, request, self.ctx.clock.now)

    def _from_replica(self, sender: str, message: Message) -> None:
        if isinstance(message, Proof):
            self._on_proof(sender, message)
        elif isinstance(message, Assignment):
            self._level1.hear(sender, message)
        else:
            self.consensus.receive(sender, message)

    def _from_requester(self, member: Member, message: Message) -> None:
        sender = member.name
        if isinstance(message, Request):
            self._on_request(sender, message)
        elif isinstance(message, Installed):
            if member.role == "guard" and not self.delivery.on_installed(sender, message):
                self.ctx.trust.charge(sender, WASTE)
        elif isinstance(message, Proof):
            self._on_proof(sender, message)
        elif isinstance(message, Assignment):
            self._level1.hear(sender, message)
        elif isinstance(message, Query):
            self._on_query(sender, message)
        elif isinstance(message, tables.TableReply) and not self._table_relay.on_reply(
            sender, message
        ):
            self.ctx.trust.charge(sender, WASTE)

    def _on_proof(self, sender: str, proof: Proof) -> None:
        if not self.ctx.trust.judge(proof):
            self.ctx.trust.charge(sender, CHECK)

    def step(
        self, now: float, budget: int = limits.EXECUTIONS_PER_TURN, wall: float = 0.0
    ) -> Ready:
        """It executes at most `budget` requests, so that a large batch keeps no link waiting.

        `now` never goes back. `wall` is the time of day, for a hosted app and the history.
        """
        ctx = self.ctx
        ctx.clock.set(now)
        ctx.executor.budget, self.machine.wall = budget, wall
        self.consensus.advance()
        if self._announcer.is_due():
            self._announcer.announce(self._audience())
        if ctx.membership.has_sound_state and ctx.membership.is_member:
            self.delivery.advance()
        news = ctx.groups.number, self.roster_number, self.machine.level, ctx.committee.number
        if self._briefed_on != news:
            if self._briefed_on[-1] != news[-1]:
                self._briefings.clear()
            self._briefed_on = news
            for member in self.machine.roster.values():
                if member.role in REQUESTER_ROLES:
                    self._brief(member.name, only_news=True)
        self._repeater.advance()
        self._backups.drop_expired()
        orders = self.hosting.advance(wall) if self.hosting else []
        outbox = ctx.outbox.take()
        pauses, ctx.scores.pauses = ctx.scores.pauses, []
        for event, _ in outbox.events:
            self.events[event] += 1
        return Ready(outbox.records, outbox.messages, pauses, outbox.events, orders)

    def _on_request(self, sender: str, request: Request) -> None:
        if request.signer != sender or request.size > limits.REQUEST_BYTES:
            self.ctx.trust.charge(sender, CHECK)
        elif reason := self.why_not_serving():
            self.ctx.outbox.send((sender,), Busy(request.counter, reason))
        elif isinstance(request.body, Assignment) and self.machine.is_reassigner_barred:
            self._turn_away(sender, request.counter, "an administrator has barred the REASSIGNER")
        elif not self._request_rates[sender].take(self.ctx.clock.now):
            rate = self.ctx.committee.settings.requests_per_second
            self._turn_away(sender, request.counter, f"more than {rate} requests a second")
        elif not self.machine.permits(request):
            self._refuse(self.machine.roster[sender], request)
        elif not self.ctx.intake.may_pass_on(request):
            self.ctx.trust.charge(sender, CHECK)
        elif self.machine.is_spent(request.id):
            if not self.machine.receipt(request.id):
                self._brief(sender)
            self.delivery.answer_again(request)
            self.ctx.trust.charge(sender, WASTE)
        elif self.consensus.submit(request):
            if not self.delivery.asked(request):
                self.ctx.trust.charge(sender, WASTE)
        else:
            waiting = limits.REQUESTS_IN_FLIGHT
            self._turn_away(sender, request.counter, f"more than {waiting} requests waiting")

    def why_not_serving(self) -> str | None:
        membership = self.ctx.membership
        if membership.has_diverged:
            return "it is repairing its state"
        if self.is_removed and not membership.is_member:
            return "it has been removed"
        return "it is catching up" if membership.is_outdated else None

    def why_not_ready(self) -> str | None:
        ctx, consensus = self.ctx, self.consensus
        epoch = consensus.epoch.number
        heard = [
            p
            for name, p in consensus.catch_up.progress.items()
            if name in ctx.membership.peers and name not in self.silent
        ]
        if ctx.membership.has_diverged:
            return "its state differs from a witness's, and it is repairing itself"
        if reason := self.why_not_serving():
            return reason
        if ctx.membership.is_learner:
            return "it is catching up, and does not count yet"
        if not ctx.membership.may_vote_in(epoch):
            return "it may not vote: it lost its disk and is rejoining, or its key was replaced"
        if len(heard) + 1 < ctx.committee.quorums.quorum:
            return f"it hears {len(heard)} peers, and needs {ctx.committee.quorums.quorum - 1}"
        witness = ctx.committee.quorums.witness
        if sum(progress.epoch > epoch + 1 for progress in heard) >= witness:
            return "it is catching up"
        if sum(ctx.membership.me in progress.silent for progress in heard) >= witness:
            return "its peers still find it silent or behind"
        return self.hosting.why_not_ready() if self.hosting else None

    def _on_succession(self, sender: str, succession: Succession) -> None:
        if (
            not self.consensus.learn(succession)
            and succession.charter.number == self.charter_history.number + 1
        ):
            self.ctx.trust.charge(sender, CHECK)
        elif receipt := self.charter_history.receipt_for(sender, succession, self.ctx.clock.now):
            self.ctx.outbox.send((sender,), receipt)

    def _audience(self) -> list[str]:
        """Also whoever was last removed, so that it can show others the way."""
        present = (name for name, member in self.machine.roster.items() if member.role != "revoked")
        recent = (
            name for charter in self.charter_history.charters[-2:] for name in charter.everyone
        )
        return [name for name in dict.fromkeys((*present, *recent)) if name != self.name]

    def _refuse(self, member: Member, request: Request) -> None:
        if roster.may_ask(member, request.body) and request.level > self.machine.level:
            # No refusal: its peers may be at that level already, and carry it out.
            self._turn_away(
                member.name, request.counter, f"a request that needs level {request.level}"
            )
            return
        if self.machine.is_far_ahead(request):
            # Nor here: its peers may have executed the requests in between.
            self._turn_away(member.name, request.counter, "a request number far above the last")
            return
        self.ctx.trust.charge(member.name, WASTE)
        reason = f"a {member.role} may not ask that".encode()
        self.ctx.outbox.send(
            (member.name,), Answer(request.counter, request.digest, "refused", reason)
        )

    def _turn_away(self, requester: str, counter: int, reason: str) -> None:
        self.ctx.trust.charge(requester, WASTE)
        self.ctx.outbox.note("overloaded", requester)
        self.ctx.outbox.send((requester,), Busy(counter, reason))

    def _on_query(self, sender: str, query: Query) -> None:
        rate = self._query_rates[sender]
        if not rate.take(self.ctx.clock.now):
            self._turn_away(sender, query.nonce, "too many queries")
        elif query.payload == CHECKUP_QUERY and self.check_up:
            checkup = Rows(query.nonce, (encode(self.check_up()),))
            rate.spend(len(self.machine.roster) / limits.ROWS_PER_QUERY + cost_of(checkup))
            self.ctx.outbox.send((sender,), checkup)
        elif query.payload and query.payload.startswith(backup.QUERY):
            rows = self._backups.answer(sender, query.payload)
            self.ctx.outbox.send((sender,), Rows(query.nonce, rows))
        elif query.payload and query.payload.startswith(tables.QUERY):
            rate.spend(limits.TABLE_PART_BYTES / limits.BYTES_PER_QUERY)
            self._table_relay.on_query(sender, query.nonce, query.payload)
        elif query.payload is None or not self.why_not_serving():
            reply = (
                self.standing(query.nonce)
                if query.payload is None
                else Rows(
                    query.nonce, rows_for(self.machine.roster[sender], query.payload, self.machine)
                )
            )
            rate.spend(cost_of(reply))
            self.ctx.outbox.send((sender,), reply)

    def _brief(self, requester: str, only_news: bool = False) -> None:
        founders = tuple(members_of(self.machine.first_charter).values())
        group = self.ctx.groups.of(requester)
        briefing = Briefing(group, self.roster_number, founders, self.machine.level)
        if not (only_news and briefing == self._briefings.get(requester)):
            self._briefings[requester] = briefing
            if (self.machine.level, self.machine.first_charter) != self._founding:
                # No bundle need know of these. A stale group only costs a timeout.
                self._repeater.repeat(requester, briefing)
            if not only_news and (window := self.machine.windows.get(requester)):
                briefing = replace(briefing, spent=max(window.receipts, default=0))
            self.ctx.outbox.send((requester,), briefing)

    def vitals(self) -> Vitals:
        ctx, committee = self.ctx, self.ctx.committee
        distrusted = ctx.trust.distrusted()
        budget = committee.quorums.f + committee.quorums.a - len(distrusted)
        if self.hosting:
            budget = min(budget, self.hosting.spare_copies(distrusted))
        since = next((each.since for each in ctx.pool if not each.parked), ctx.clock.now)
        return Vitals(
            epoch=self.consensus.epoch.number,
            protocol=committee.settings.protocol,
            is_rejoining=ctx.membership.first_voting_epoch is None,
            replicas=committee.replicas,
            peers=ctx.membership.peers,
            convicted=ctx.evidence_pool.convictions,
            witness=committee.quorums.witness,
            quorum=committee.quorums.quorum,
            fault_budget=budget,
            timer_stretch=ctx.timers.stretch,
            waiting=len(ctx.pool),
            stalled_seconds=ctx.clock.now - max(since, self.consensus.epoch.started),
        )

    def standing(self, nonce: int = 0) -> Standing:
        ctx, epoch = self.ctx, self.consensus.epoch.number
        return Standing(
            nonce=nonce,
            epoch=epoch,
            state=self.machine.digest(),
            abstains=not ctx.membership.may_vote_in(epoch),
            silent=tuple(sorted(ctx.suspicion.silent)),
            proofs=tuple(conviction.proof for conviction in ctx.evidence_pool.convictions.values()),
            assignment=ctx.groups.assignment,
            roster=tuple(self.machine.roster.values()),
            served=tuple((name, window.total) for name, window in self.machine.windows.items()),
            events=tuple(self.events.items()),
            switches_behind=self.delivery.switches_behind(),
            latencies=tuple(round(seconds * 1e6) for seconds in self.delivery.latencies),
            level=self.machine.level,
            speaks=tuple(self._speaks.items()),
            slow=tuple(sorted(ctx.lateness.slow)),
            is_reassigner_barred=self.machine.is_reassigner_barred,
            settled=self.consensus.settled,
            proposed=proposed.digest if (proposed := self.machine.proposed_charter) else None,
            figures=self.machine.figures,
        )
