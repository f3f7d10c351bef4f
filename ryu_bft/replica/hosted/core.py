"""The part of a replica's core that hosts an app: journal in, and what a quorum's copies wrote out.

It has no clock and does no I/O. The shell runs the copy as the orders in `Ready` say, and reports
back through `on_code`, `on_output`, `on_exit` and `on_trial`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Container

from msgspec.structs import replace

from ryu_bft.applications import Journal
from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.hosting import (
    COUNTS_QUERY,
    HEALTH_QUERY,
    LOG_QUERY,
    QUERY,
    RESPONSE_QUERY,
    CopyCondition,
    Following,
    Health,
    MemoryHealth,
    Pulse,
    Suspect,
    Trouble,
    Vouch,
)
from ryu_bft.common.messages.service import Busy, Query, Request, Rows
from ryu_bft.common.rate import TokenBucket
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.core import Consensus
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import MICROSECONDS, AppOutput
from ryu_bft.hosting.failures import bars
from ryu_bft.hosting.failures.explain import TROUBLES, describe_origin
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.memory import records
from ryu_bft.hosting.memory.records import MemoryRecord
from ryu_bft.hosting.output.sender import OutputSender
from ryu_bft.hosting.spec import Spec
from ryu_bft.replica.hosted.activity import CopyActivity
from ryu_bft.replica.hosted.elapsed import ElapsedClock
from ryu_bft.replica.hosted.journal import JournalState
from ryu_bft.replica.hosted.memory import Trials, memory_health
from ryu_bft.replica.hosted.outputs import CopyOutputs
from ryu_bft.replica.hosted.pacing import AnswerPacer
from ryu_bft.replica.hosted.pulses import PulseSender
from ryu_bft.replica.hosted.stalls import StallWatch, is_replay_awaited
from ryu_bft.replica.hosted.supervisor import Exit, Supervisor
from ryu_bft.replica.queries import cost_of
from ryu_bft.replica.ready import CopyOrder
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View

# A guard that has no link for this long is missed. It dials at most 2 s apart.
_ABSENT_SECONDS = 5.0


class Hosting:
    def __init__(
        self,
        ctx: Context,
        consensus: Consensus,
        machine: Machine,
        charter_history: CharterHistory,
        linked: Container[str],
        submit: Callable[[Request], None],
        level2_sender: type[OutputSender],
    ) -> None:
        """`linked` holds the members that have a link. `submit` takes the replica's own request."""
        # Where the shell keeps the copy's log, for `status` to name.
        self.log = ""
        self.activity = CopyActivity()
        self._ctx, self._machine = ctx, machine
        self._charter_history, self._linked = charter_history, linked
        self._outputs = CopyOutputs(ctx, consensus, machine, level2_sender)
        self._vouching = self._outputs.vouching
        self._supervisor = Supervisor(self._vouching, ctx.outbox)
        self._feed_at: float | None = None
        self._latest = JournalState(machine)
        self.pulses = PulseSender(ctx, machine, submit)
        self.answers = AnswerPacer(ctx)
        self._elapsed = ElapsedClock()
        self._unlinked_since: dict[str, float] = {}
        self._stalls = StallWatch()
        self._trials = Trials()
        self._code = b""
        self._gone: set[str] = set()
        self._query_rates: dict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(5 * limits.QUERIES_PER_SECOND)
        )

    def on_output(self, output: AppOutput) -> None:
        """The copy has dealt with the next entry."""
        self._supervisor.on_output(output)

    def on_exit(self, how: Exit, suspect: Suspect | None = None) -> None:
        """The copy has ended, and not on an order. `suspect` is the last that it announced."""
        self._supervisor.on_exit(how, suspect)

    def on_code(self, code: bytes) -> None:
        """The hash of the files that the copy is being started from."""
        self._code = code

    def on_trial(self, code: bytes, problem: str) -> None:
        self._trials.on_result(code, problem)

    def receive(self, sender: str, message: Message) -> bool:
        """Returns whether the message was about hosting."""
        if isinstance(message, Vouch):
            self._vouching.hear(sender, message)
        elif isinstance(message, Following):
            self._outputs.streams.on_following(sender, message)
        elif isinstance(message, Query) and (message.payload or b"").startswith(QUERY):
            if answer := self._answer(sender, message):
                self._ctx.outbox.send((sender,), answer)
        else:
            return False
        return True

    def advance(self, wall: float) -> list[CopyOrder]:
        """After consensus has advanced. `wall` is the time of day, in seconds."""
        ctx, supervisor, journal = self._ctx, self._supervisor, self._journal
        view, head, record, trials = journal.view, journal.head, journal.record, []
        self._outputs.follow(head)
        if ctx.membership.has_sound_state:
            if not supervisor.is_level_with(journal):
                supervisor.follow(journal, self._spec)
                trials = self._trials.follow(view, head, record, self._spec)
            if supervisor.can_feed(journal) and self._is_feeding_due():
                supervisor.feed(journal)
                self._feed_at = None
        for output in supervisor.outputs():
            self._outputs.take(output)
        self.answers.release(self._position if supervisor.copy else math.inf)
        is_my_slot = self.pulses.is_due()
        self._outputs.vouch(repeat=is_my_slot and not journal.dormancy)
        if is_my_slot or self._vouching.has_news:
            self._compare()
        if supervisor.held and self.pulses.has_room_for_part:
            share = self.pulses.turn / ctx.committee.quorums.n
            if part := supervisor.held.missing_part(view, record, share):
                self.pulses.send_part(part, wall)
        if is_my_slot:
            self._outputs.tend_sessions(journal, self._linked)
            self._look_for_stall(view, head, record)
        if is_my_slot or self.pulses.is_next_to_wake(journal):
            self.pulses.offer(self._pulse(view, head, record, wall), journal, wall)
        return [*supervisor.take_orders(), *trials]

    @property
    def head(self) -> Head:
        return self._journal.head

    def health(self) -> Health:
        view, head, vouching = self._view, self.head, self._vouching
        senders = {name: ledger.sender(view, name) for name in ledger.names(view)}
        barred = [name for name, each in senders.items() if each.barred_until > head.now]
        for name in senders:
            barred += (describe_origin(name, each) for each in bars.in_force(view, name, head.now))
        sessions = (name for name, each in senders.items() if each.is_open_in(head.run))
        return Health(
            run=replace(head.run, time=max(0, head.run.time + ledger.skew(view))),
            state=self._state,
            behind=max(0, head.last - vouching.settled),
            can_replay=records.can_rebuild(view),
            sessions=tuple(name for name in sessions if name in self._machine.switches),
            barred=tuple(each[:64] for each in barred[: limits.MEMBERS]),
            dissenters=tuple(vouching.dissenters),
            difference=vouching.difference,
            log=self.log,
        )

    def memory_health(self) -> MemoryHealth:
        return memory_health(self._view, self._spec)

    def why_not_ready(self) -> str | None:
        state, view = self._state, self._view
        if state != "running":
            return f"its copy of the app does not run: {TROUBLES.get(state, f'it is {state}')}"
        record, head = records.read(view), self.head
        is_current = self._supervisor.run == head.run
        if not is_current or head.settled < (record.generation.start or head.run.start):
            return "too few other copies of the app run yet"
        return None

    def spare_copies(self, distrusted: Collection[str]) -> int:
        """How many more may be lost with a quorum left, by the replicas' own pulses."""
        view, head, quorums = self._view, self.head, self._ctx.committee.quorums
        record, is_detailed = records.read(view), levels.APP_SNAPSHOTS.at(view.level)
        running = sum(
            record.is_current(each, head) and (each.is_running if is_detailed else not each.trouble)
            for name, each in ledger.pulses(view).items()
            if name not in distrusted and ledger.is_fresh(each, head)
        )
        return running - quorums.quorum

    @property
    def _spec(self) -> Spec:
        journal = self._machine.application
        assert isinstance(journal, Journal)
        return journal.spec

    @property
    def _position(self) -> int:
        copy = self._supervisor.copy
        return copy.current - 1 if copy else 0

    @property
    def _state(self) -> CopyCondition:
        copy = self._supervisor.copy
        if trouble := self._trouble:
            return trouble
        if copy is None or not copy.has_loaded:
            return "starting"
        return "replaying" if copy.takeover or self._vouching.is_replay(copy.current) else "running"

    @property
    def _view(self) -> View:
        return self._journal.view

    @property
    def _journal(self) -> JournalState:
        if not self._latest.is_that_of(self._machine):
            self._latest = JournalState(self._machine)
        return self._latest

    @property
    def _trouble(self) -> Trouble | None:
        return self._supervisor.trouble or ("stalled" if self._stalls.is_stalled else None)

    def _is_feeding_due(self) -> bool:
        """A witness of copies is all that a guard waits for, and the others may share its cores."""
        ctx, standby = self._ctx, self._ctx.executor.standby
        if self._feed_at is None:
            first = ctx.committee.replicas[: ctx.committee.quorums.witness]
            is_spare = ctx.keys.name not in first and ctx.trust.can_vouch(set(first) - self._gone)
            may_wait = is_spare and standby.is_allowed and self._supervisor.is_idle
            self._feed_at = ctx.clock.now + standby.leeway() * may_wait
        return ctx.clock.passed(self._feed_at)

    def _compare(self) -> None:
        replicas = self._charter_history.latest.everyone
        self._outputs.compare({name: each.key for name, each in replicas.items()}, self._gone)
        if self._supervisor.copy and self._outputs.is_outvoted:
            self._supervisor.give_up("differs")

    def _answer(self, client: str, query: Query) -> Message | None:
        rate, payload = self._query_rates[client], query.payload or b""
        if not rate.take(self._ctx.clock.now):
            return Busy(query.nonce, "too many queries")
        call = payload.removeprefix(RESPONSE_QUERY)
        if call.isdigit() and len(call) < 20:
            return self._outputs.responses.ask(client, int(call), query.nonce)
        reply = Rows(query.nonce, self._rows(client, payload))
        rate.spend(len(self._machine.roster) / 4 + 5 * cost_of(reply))
        return reply

    def _rows(self, client: str, payload: bytes) -> tuple[bytes, ...]:
        machine = self._machine
        if payload == HEALTH_QUERY:
            rows: list[Message] = [self.health()]
            if levels.APP_SNAPSHOTS.at(machine.level):
                rows.append(self.memory_health())
            return tuple(map(encode, rows))
        if payload == COUNTS_QUERY:
            return tuple(map(encode, self.activity.counts(machine.switches)))
        is_admin = client in machine.roster and machine.roster[client].role == "admin"
        return (self.activity.log_tail,) if payload == LOG_QUERY and is_admin else ()

    # Once in each round of slots

    def _look_for_stall(self, view: View, head: Head, record: MemoryRecord) -> None:
        ctx, vouching, pulses = self._ctx, self._vouching, ledger.pulses(view)
        self._gone = {
            name
            for name, pulse in pulses.items()
            if pulse.trouble not in (None, "stalled") and record.is_current(pulse, head)
        }
        peers = [
            pulse
            for name, pulse in pulses.items()
            if name in ctx.membership.peers
            and name not in self._gone
            and ledger.is_fresh(pulse, head)
        ]
        is_awaited = levels.APP_SNAPSHOTS.at(view.level) and is_replay_awaited(
            peers, vouching.settled + 1, ctx.committee.quorums.quorum
        )
        was_troubled = self._trouble
        self._stalls.look(
            ctx.clock.now, ctx.timers.stretch, head, vouching.waiting_since, is_awaited
        )
        if self._stalls.is_stalled and not was_troubled:
            ctx.outbox.note("copy_stalled", head.run.number)

    def _pulse(self, view: View, head: Head, record: MemoryRecord, wall: float) -> Pulse:
        supervisor, date = self._supervisor, int(wall * MICROSECONDS)
        elapsed = self._elapsed.read(int(self._ctx.clock.now * MICROSECONDS), head.now, date)
        # What restored copies replay is not settled until they have taken over.
        settled = max(0, self._vouching.settled)
        pulse = Pulse(
            time=max(date, elapsed),
            run=supervisor.run.number,
            settled=settled if settled >= record.generation.start else 0,
            due=supervisor.due,
            trouble=self._trouble,
            culprit=supervisor.culprit,
            absent=self._absent(view, head),
        )
        if not levels.DETAILED_PULSES.at(view.level):
            return pulse
        is_loaded = supervisor.copy is not None and supervisor.copy.has_loaded
        return replace(
            ledger.detailed(pulse),
            time=elapsed,
            wall=date,
            skips=supervisor.skips,
            suspect=supervisor.suspect,
            generation=supervisor.generation,
            position=self._position,
            is_running=self._state == "running",
            code=b"" if record.generation.code or not is_loaded else self._code,
            offer=supervisor.held.offer if supervisor.held else None,
            trial=self._trials.result,
        )

    def _absent(self, view: View, head: Head) -> tuple[str, ...]:
        now = self._ctx.clock.now
        self._unlinked_since = {
            name: self._unlinked_since.get(name, now)
            for name in ledger.names(view)
            if name not in self._linked and ledger.sender(view, name).is_open_in(head.run)
        }
        missed = [name for name, at in self._unlinked_since.items() if now - at > _ABSENT_SECONDS]
        return tuple(missed[: limits.ABSENT_PER_PULSE])
