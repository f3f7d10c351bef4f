"""The part of a replica's core that hosts an app: journal in, and what a quorum's copies wrote out.

It has no clock and does no I/O. The shell runs the copy as the orders in `Ready` say, and reports
back through `on_output` and `on_exit`.
"""

from collections import defaultdict
from collections.abc import Callable, Container

from msgspec.structs import replace

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.hosting import (
    HEALTH_QUERY,
    QUERY,
    RESPONSE_QUERY,
    Following,
    Hangup,
    Health,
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
from ryu_bft.hosting.failures.explain import describe_difference, describe_origin
from ryu_bft.hosting.journal import Journal
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.output.responses import Responses
from ryu_bft.hosting.output.streams import Streams
from ryu_bft.hosting.output.vouching import Vouching
from ryu_bft.replica.hosted.elapsed import ElapsedClock
from ryu_bft.replica.hosted.pulses import PulseSender
from ryu_bft.replica.hosted.supervisor import Exit, Supervisor
from ryu_bft.replica.queries import cost_of
from ryu_bft.replica.ready import CopyOrder
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View

# A guard that has no link for this long is missed. It dials at most 2 s apart.
_ABSENT_SECONDS = 5.0
# How long a copy waits for a quorum. It begins again after consensus has halted for the second.
_STALL_SECONDS, _HALT_SECONDS = 30.0, 10.0
# Not stretched like the slots, since a peer whose timers are not may be about to stall.
_REPEAT_SECONDS = 1.0
_DISSENT_NOTED_EVERY = 5.0


class Hosting:
    def __init__(
        self,
        ctx: Context,
        consensus: Consensus,
        machine: Machine,
        charter_history: CharterHistory,
        linked: Container[str],
        submit: Callable[[Request], None],
    ) -> None:
        """`linked` holds the members that have a link. `submit` takes the replica's own request."""
        # Where the shell keeps the copy's log, for `status` to name.
        self.log = ""
        self._ctx, self._consensus, self._machine, self._charter_history = (
            ctx,
            consensus,
            machine,
            charter_history,
        )
        self._linked = linked
        self._vouching = Vouching(floor=0)
        self._supervisor = Supervisor(self._vouching, ctx.outbox)
        self._streams = Streams(ctx.keys, ctx.clock)
        self._responses = Responses()
        self.pulses = PulseSender(ctx, machine, submit)
        self._elapsed = ElapsedClock()
        self._could_vouch = False
        self._roster, self._roster_number = dict(machine.roster), machine.roster_number
        self._unlinked_since: dict[str, float] = {}
        self._is_stalled = False
        self._agreed_time, self._time_moved_at, self._halted_at = 0, 0.0, 0.0
        self._gone: set[str] = set()
        self._named: set[str] = set()
        self._note_dissent_at = self._repeat_at = 0.0
        self._query_rates: dict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(5 * limits.QUERIES_PER_SECOND)
        )

    def on_output(self, output: AppOutput) -> None:
        """The copy has dealt with the next entry."""
        self._supervisor.on_output(output)

    def on_exit(self, how: Exit, suspect: Suspect | None = None) -> None:
        """The copy has ended, and not on an order. `suspect` is the last that it announced."""
        self._supervisor.on_exit(how, suspect)

    def receive(self, sender: str, message: Message) -> bool:
        """Returns whether the message was about hosting."""
        if isinstance(message, Vouch):
            self._vouching.hear(sender, message)
        elif isinstance(message, Following):
            self._streams.on_following(sender, message)
        elif isinstance(message, Query) and (message.payload or b"").startswith(QUERY):
            if answer := self._answer(sender, message):
                self._ctx.outbox.send((sender,), answer)
        else:
            return False
        return True

    def advance(self, wall: float) -> list[CopyOrder]:
        """After consensus has advanced. `wall` is the time of day, in seconds."""
        ctx, vouching, supervisor = self._ctx, self._vouching, self._supervisor
        view, head, membership = self._view, self.head, ctx.membership
        journal = self._machine.application
        assert isinstance(journal, Journal)
        self._raise_floor(head)
        self._follow_roster()
        if membership.has_sound_state:
            supervisor.follow(view, head, journal.spec)
        for output in supervisor.outputs():
            # It may vouch once for each entry, so no restart may find the journal shorter.
            ctx.outbox.records += self._consensus.deferral.release()
            if vouching.is_retracing:
                for index, written in vouching.retrace(output):
                    self._streams.note(index, written)
            elif not vouching.add(output, ctx.clock.now):
                for written in output.written:
                    self._streams.note(output.index, written)
        is_my_slot = self.pulses.is_due()
        is_repeat_due = is_my_slot or ctx.clock.now >= self._repeat_at
        for vouch in vouching.vouches(repeat=is_repeat_due):
            self._repeat_at = ctx.clock.now + _REPEAT_SECONDS
            ctx.outbox.send(membership.peers, vouch)
        self._release()
        if is_my_slot:
            self._tend_sessions(view, head)
            self._look_for_stall(view, head)
            self.pulses.send(self._pulse(view, head, wall), wall)
        return supervisor.take_orders()

    @property
    def head(self) -> Head:
        return ledger.head(self._view)

    def health(self) -> Health:
        view, head, vouching, copy = self._view, self.head, self._vouching, self._supervisor.copy
        senders = {name: ledger.sender(view, name) for name in ledger.names(view)}
        barred = [name for name, each in senders.items() if each.barred_until > head.now]
        for name in senders:
            barred += (describe_origin(name, each) for each in bars.in_force(view, name, head.now))
        is_loading = copy is None or copy.current == head.run.start
        is_replaying = copy is not None and vouching.is_replay(copy.current)
        return Health(
            run=replace(head.run, time=max(0, head.run.time + ledger.skew(view))),
            state=self._trouble
            or ("starting" if is_loading else "replaying" if is_replaying else "running"),
            behind=max(0, head.last - vouching.settled),
            can_replay=head.can_replay,
            sessions=tuple(name for name, each in senders.items() if each.is_open_in(head.run)),
            barred=tuple(each[:64] for each in barred[: limits.MEMBERS]),
            dissenters=tuple(vouching.dissenters),
            difference=vouching.difference,
            log=self.log,
        )

    @property
    def _view(self) -> View:
        return View(self._machine.partitions)

    @property
    def _trouble(self) -> Trouble | None:
        return self._supervisor.trouble or ("stalled" if self._is_stalled else None)

    def _raise_floor(self, head: Head) -> None:
        """What a witness is long past needs no word of ours. Nor may we give one twice.

        An earlier life may have vouched for all that the journal holds once this one may vote. That
        is known only after a step, which applies what was stored of the open epoch.
        """
        may_vouch = self._ctx.membership.may_vote_in(self._consensus.epoch.number)
        is_past = head.settled - limits.ENTRIES_FOR_STRAGGLERS
        floor = is_past if may_vouch and self._could_vouch else head.last
        self._vouching.floor, self._could_vouch = max(self._vouching.floor, floor), may_vouch

    def _follow_roster(self) -> None:
        machine = self._machine
        if machine.roster_number != self._roster_number:
            for name, member in self._roster.items():
                if machine.roster.get(name) != member:
                    self._responses.forget_questions(name)
            self._roster, self._roster_number = dict(machine.roster), machine.roster_number

    def _release(self) -> None:
        ctx, vouching = self._ctx, self._vouching
        replicas = self._charter_history.latest.everyone
        vouching.follow_keys({name: replica.key for name, replica in replicas.items()})
        decided = vouching.decided(
            ctx.membership.peers, ctx.committee.quorums, ctx.clock.now, self._gone
        )
        for output, is_vouched in decided:
            for written in output.written:
                if not is_vouched:
                    self._streams.note(output.index, written)
                elif self._has_sessions(written.switch):
                    ctx.outbox.send((written.switch,), self._streams.seal(output.index, written))
            for responded in output.responses:
                if rows := self._responses.add(responded):
                    ctx.outbox.send((responded.client,), rows)
        if vouching.dissenters.keys() != self._named or self._is_outvoted():
            self._named = set(vouching.dissenters)
            self._on_dissent()

    def _has_sessions(self, name: str) -> bool:
        member = self._machine.roster.get(name)
        return name in self._machine.switches or (member is not None and member.role == "gateway")

    def _is_outvoted(self) -> bool:
        """Only when the copies that do not differ from this one are too few for a quorum."""
        quorums, peers = self._ctx.committee.quorums, self._ctx.membership.peers
        dissenters = sum(name in peers for name in self._vouching.dissenters)
        return self._supervisor.copy is not None and quorums.n - dissenters < quorums.quorum

    def _on_dissent(self) -> None:
        ctx, dissenters, difference = (
            self._ctx,
            self._vouching.dissenters,
            self._vouching.difference,
        )
        is_outvoted = self._is_outvoted()
        if dissenters and (is_outvoted or ctx.clock.now >= self._note_dissent_at):
            self._note_dissent_at = ctx.clock.now + _DISSENT_NOTED_EVERY
            ours = describe_difference(difference) if difference else "is not kept"
            ctx.outbox.note("copies_differ", f"{', '.join(dissenters)}; this replica's side {ours}")
        if is_outvoted:
            self._supervisor.give_up("differs")

    def _answer(self, client: str, query: Query) -> Message | None:
        rate, payload = self._query_rates[client], query.payload or b""
        if not rate.take(self._ctx.clock.now):
            return Busy(query.nonce, "too many queries")
        if payload == HEALTH_QUERY:
            reply = Rows(query.nonce, (encode(self.health()),))
            rate.spend(len(self._machine.roster) / 4 + 5 * cost_of(reply))
            return reply
        call = payload.removeprefix(RESPONSE_QUERY)
        if call.isdigit() and len(call) < 20:
            return self._responses.ask(client, int(call), query.nonce)
        return Rows(query.nonce, ())

    # Once in each round of slots

    def _tend_sessions(self, view: View, head: Head) -> None:
        ctx = self._ctx
        for name, message in self._streams.overdue(2 * ctx.timers.timeout):
            if name in self._linked:
                ctx.outbox.send((name,), message)
        for name, session in self._streams.sessions():
            sender = ledger.sender(view, name)
            if session and sender.session == session and not sender.is_open_in(head.run):
                ctx.outbox.send((name,), Hangup(session))

    def _look_for_stall(self, view: View, head: Head) -> None:
        ctx, since = self._ctx, self._vouching.waiting_since
        self._gone = {
            name
            for name, pulse in ledger.pulses(view).items()
            if pulse.trouble not in (None, "stalled") and pulse.run == head.run.number
        }
        now, stretch = ctx.clock.now, ctx.timers.stretch
        if now - self._time_moved_at > _HALT_SECONDS * stretch:
            # Whoever ends the outage needs time to replay.
            self._halted_at = now
        if head.now != self._agreed_time:
            self._agreed_time, self._time_moved_at = head.now, now
        waited = 0.0 if since is None else now - max(since, self._halted_at)
        is_stalled = waited > _STALL_SECONDS * stretch
        if is_stalled and not self._trouble:
            ctx.outbox.note("copy_stalled", head.run.number)
        self._is_stalled = is_stalled

    def _pulse(self, view: View, head: Head, wall: float) -> Pulse:
        supervisor, date = self._supervisor, int(wall * MICROSECONDS)
        elapsed = self._elapsed.read(int(self._ctx.clock.now * MICROSECONDS), head.now, date)
        pulse = Pulse(
            time=max(date, elapsed),
            run=supervisor.run.number,
            settled=max(0, self._vouching.settled),
            due=supervisor.due,
            trouble=self._trouble,
            culprit=supervisor.culprit,
            absent=self._absent(view, head),
        )
        if not levels.DETAILED_PULSES.at(view.level):
            return pulse
        details = {"skips": supervisor.skips, "suspect": supervisor.suspect}
        return replace(ledger.detailed(pulse), time=elapsed, wall=date, **details)

    def _absent(self, view: View, head: Head) -> tuple[str, ...]:
        now = self._ctx.clock.now
        self._unlinked_since = {
            name: self._unlinked_since.get(name, now)
            for name in ledger.names(view)
            if name not in self._linked and ledger.sender(view, name).is_open_in(head.run)
        }
        missed = [name for name, at in self._unlinked_since.items() if now - at > _ABSENT_SECONDS]
        return tuple(missed[: limits.ABSENT_PER_PULSE])
