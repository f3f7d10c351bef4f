"""Joins a replica to its child: journal in, and what a quorum's children wrote out."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Container

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.hosting import (
    HEALTH_QUERY,
    QUERY,
    RESPONSE_QUERY,
    Following,
    Hangup,
    Health,
    Pulse,
    Trouble,
    Vouch,
)
from ryu_bft.common.messages.service import Busy, Feed, Query, Request, Rows
from ryu_bft.common.messages.voting import Forward
from ryu_bft.common.rate import TokenBucket
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.hosting import ledger
from ryu_bft.hosting.explain import describe_difference
from ryu_bft.hosting.journal import Journal
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.responses import Responses
from ryu_bft.hosting.streams import Streams
from ryu_bft.hosting.tally import Tally
from ryu_bft.replica.hosted.child import bound_log
from ryu_bft.replica.hosted.keeper import Keeper
from ryu_bft.replica.node import Node
from ryu_bft.state.transaction import View

log = logging.getLogger(__name__)

Envelopes = list[tuple[tuple[str, ...], Message]]
# The replicas take turns to tell the time, one in each slot, so that their requests do not collide.
SLOT_SECONDS = 0.1
# A guard that has no link for this long is missed. It dials at most 2 s apart.
_ABSENT_SECONDS = 5.0
# How long a child waits for a quorum; and how long, once another has given up on the run.
_STALL_SECONDS, _SECONDED_STALL_SECONDS = 30.0, 3.0
_PULSES_IN_FLIGHT = 2


class Host:
    def __init__(self, bundle: Bundle, reactor: Reactor, node: Node, linked: Container[str]):
        """`linked` holds the members that have a link."""
        self.alarm = self._beat_at = 0.0
        self._node = node
        self._linked = linked
        self._tally = Tally(floor=ledger.head(self._view).last)
        self._keeper = Keeper(reactor, bundle.state, bundle.config.deployment, self._tally)
        self._streams = Streams(node.ctx.keys)
        self._responses = Responses()
        self._outgoing: Envelopes = []
        self._pulses: list[Request] = []
        self._counter = 0
        self._unlinked_since: dict[str, float] = {}
        self._is_stalled = False
        self._named: set[str] = set()
        self._throttle = Throttle()
        self._query_rates: dict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(5 * limits.QUERIES_PER_SECOND)
        )

    def receive(self, sender: str, message: Message, now: float) -> bool:
        """Returns whether the message was for the host."""
        if isinstance(message, Vouch):
            self._tally.hear(sender, message)
        elif isinstance(message, Following):
            self._streams.on_following(sender, message)
        elif isinstance(message, Query) and (message.payload or b"").startswith(QUERY):
            if answer := self._answer(sender, message, now):
                self._outgoing.append(((sender,), answer))
        else:
            return False
        return True

    @property
    def is_about_to_vouch(self) -> bool:
        """It may do that once for each entry, so no restart may find the journal shorter."""
        return bool(self._keeper.child and self._keeper.child.outputs)

    def step(self, now: float) -> Envelopes:
        """Call it after the node's step, once its records are stored."""
        node, view, tally, keeper = self._node, self._view, self._tally, self._keeper
        seat, head = node.ctx.seat, ledger.head(view)
        journal = node.machine.application
        assert isinstance(journal, Journal)
        # What a witness is long past needs no word of ours. Nor may we give one twice.
        may_vouch = seat.may_vote_in(node.consensus.epoch.number)
        is_past = head.settled - limits.ENTRIES_FOR_STRAGGLERS
        tally.floor = max(tally.floor, is_past if may_vouch else head.last)
        if seat.has_sound_state:
            keeper.follow(view, head, journal.spec)
        for output in keeper.outputs():
            if not tally.add(output, now):
                for written in output.written:
                    self._streams.note(output.index, written)
        is_my_slot = now >= self._beat_at
        self._outgoing += [(seat.peers, vouch) for vouch in tally.vouches(repeat=is_my_slot)]
        self._release(now)
        if is_my_slot:
            self._beat(view, head, now)
        # The node has yet to step on a new pulse.
        self.alarm = now if is_my_slot else self._beat_at
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def close(self) -> None:
        self._keeper.stop()

    def samples(self) -> list[Sample]:
        health = self.health()
        return [
            metrics.APP_RUNNING(health.state == "running"),
            metrics.APP_RUNS(health.run.number),
            metrics.APP_BEHIND(health.behind),
            metrics.APP_DISSENTERS(len(health.dissenters)),
            metrics.APP_JOURNAL_BYTES(ledger.head(self._view).size),
        ]

    def health(self) -> Health:
        view, tally, child = self._view, self._tally, self._keeper.child
        head = ledger.head(view)
        senders = {name: ledger.sender(view, name) for name in ledger.names(view)}
        is_loading = child is None or child.current == head.run.start
        is_replaying = child is not None and child.current <= tally.floor
        return Health(
            run=head.run,
            state=self._trouble
            or ("starting" if is_loading else "replaying" if is_replaying else "running"),
            behind=max(0, head.last - tally.settled),
            can_replay=head.first <= max(1, head.run.start),
            sessions=tuple(name for name, each in senders.items() if each.is_open_in(head.run)),
            barred=tuple(name for name, each in senders.items() if each.barred_until > head.now),
            dissenters=tuple(tally.dissenters),
            difference=tally.difference,
            log=str(self._keeper.log),
        )

    @property
    def _view(self) -> View:
        return View(self._node.machine.partitions)

    @property
    def _trouble(self) -> Trouble | None:
        return self._keeper.trouble or ("stalled" if self._is_stalled else None)

    def _release(self, now: float) -> None:
        ctx, tally = self._node.ctx, self._tally
        replicas = self._node.lineage.latest.everyone
        tally.follow_keys({name: replica.key for name, replica in replicas.items()})
        for output, is_vouched in tally.decided(ctx.seat.peers, ctx.committee.quorums, now):
            for written in output.written:
                if not is_vouched:
                    self._streams.note(output.index, written)
                elif written.switch in self._node.machine.switches:
                    sealed = self._streams.seal(output.index, written)
                    self._outgoing.append(((written.switch,), sealed))
            for responded in output.responses:
                if rows := self._responses.add(responded):
                    self._outgoing.append(((responded.client,), rows))
        if tally.dissenters.keys() != self._named:
            self._named = set(tally.dissenters)
            self._on_dissent()

    def _on_dissent(self) -> None:
        tally = self._tally
        is_outvoted = self._keeper.child and self._node.ctx.jury.is_witness(tally.dissenters)
        if tally.dissenters and (is_outvoted or self._throttle.allows("dissent")):
            ours = describe_difference(tally.difference) if tally.difference else "is not kept"
            names = ", ".join(tally.dissenters)
            log.warning("the app wrote otherwise on %s; this replica's side %s", names, ours)
        if is_outvoted:
            self._keeper.give_up("differs")

    def _answer(self, client: str, query: Query, now: float) -> Message | None:
        rate, payload = self._query_rates[client], query.payload or b""
        if not rate.take(now):
            return Busy(query.nonce, "too many queries")
        if payload == HEALTH_QUERY:
            rate.spend(len(self._node.machine.roster) / 4)
            return Rows(query.nonce, (encode(self.health()),))
        call = payload.removeprefix(RESPONSE_QUERY)
        if call.isdigit() and len(call) < 20:
            return self._responses.ask(client, int(call), query.nonce)
        return Rows(query.nonce, ())

    # Once in each round of slots

    def _beat(self, view: View, head: Head, now: float) -> None:
        ctx, real = self._node.ctx, time.time()
        replicas = ctx.committee.replicas
        turn = replicas.index(self._node.name) if self._node.name in replicas else 0
        slot, count = SLOT_SECONDS * ctx.pace.stretch, len(replicas)
        rounds = math.floor((real / slot - turn + 0.5) / count) + 1
        self._beat_at = now + (rounds * count + turn) * slot - real
        self._outgoing += [
            ((name,), message)
            for name, message in self._streams.overdue(now, 2 * ctx.pace.timeout)
            if name in self._linked
        ]
        for name, session in self._streams.sessions():
            sender = ledger.sender(view, name)
            if session and sender.session == session and not sender.is_open_in(head.run):
                self._outgoing.append(((name,), Hangup(session)))
        self._look_for_stall(view, head, now)
        bound_log(self._keeper.log)
        keeper, settled = self._keeper, max(0, self._tally.settled)
        absent = self._absent(view, head, now)
        health = keeper.run.number, settled, keeper.due, self._trouble, keeper.culprit, absent
        self._submit(Pulse(int(real * 1e6), *health), now)

    def _look_for_stall(self, view: View, head: Head, now: float) -> None:
        pulses, since = ledger.pulses(view).values(), self._tally.waiting_since
        is_seconded = any(each.trouble and each.run == head.run.number for each in pulses)
        patience = _SECONDED_STALL_SECONDS if is_seconded else _STALL_SECONDS
        is_stalled = since is not None and now - since > patience * self._node.ctx.pace.stretch
        if is_stalled and not self._trouble:
            log.warning("too few children agree with this one; it asks to start the app afresh")
        self._is_stalled = is_stalled

    def _absent(self, view: View, head: Head, now: float) -> tuple[str, ...]:
        self._unlinked_since = {
            name: self._unlinked_since.get(name, now)
            for name in ledger.names(view)
            if name not in self._linked and ledger.sender(view, name).is_open_in(head.run)
        }
        missed = [name for name, at in self._unlinked_since.items() if now - at > _ABSENT_SECONDS]
        return tuple(missed[: limits.ABSENT_PER_PULSE])

    def _submit(self, pulse: Pulse, now: float) -> None:
        """It reaches the peers as a forwarded request does."""
        node, machine = self._node, self._node.machine
        self._pulses = [each for each in self._pulses if node.ctx.pool.get(each.id)]
        if len(self._pulses) < _PULSES_IN_FLIGHT and node.ctx.seat.has_sound_state:
            window = machine.windows.get(node.name)
            spent = max(window.receipts, default=0) if window else 0
            # The next counter is for the replica's other requests.
            self._counter = max(self._counter + 2, spent + 2, time.time_ns())
            request = node.ctx.keys.sign(Request(self._counter, Feed(encode(pulse))))
            if machine.permits(request):
                node.receive(node.name, request, now)
                self._pulses.append(request)
        self._outgoing += [(node.ctx.seat.peers, Forward(each)) for each in self._pulses]
