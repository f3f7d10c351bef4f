"""When a replica sends its pulse, and how that and a snapshot's parts reach consensus."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.hosting import DetailedPulse, Pulse, SnapshotPart
from ryu_bft.common.messages.service import Feed, Request
from ryu_bft.common.messages.voting import Forward
from ryu_bft.consensus.context import Context
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.replica.hosted.journal import JournalState
from ryu_bft.state.machine import Machine

# The replicas take turns to tell the time, one in each slot, so that their requests do not collide.
SLOT_SECONDS = 0.1
_IN_FLIGHT = 2
# After a start, how long the others have to wake the journal and so set this replica's clock.
_NEW_CLOCK_SECONDS = 1.0


class PulseSender:
    def __init__(self, ctx: Context, machine: Machine, submit: Callable[[Request], None]) -> None:
        self._ctx, self._machine, self._submit = ctx, machine, submit
        self.slot_seconds = SLOT_SECONDS
        self._name = ctx.keys.name
        self._slot_at = 0.0
        self._in_flight: list[Request] = []
        self._part: Request | None = None
        self._counter = self._first_counter = 0
        self._clock_is_new_until = math.inf
        # The dormancy in which it last sent one, and when the journal last got nearer to waking.
        self._sent_in = 0
        self._waking: tuple[JournalState, float] | None = None

    def is_due(self) -> bool:
        return self._ctx.clock.passed(self._slot_at)

    def is_next_to_wake(self, journal: JournalState) -> bool:
        """An input waits, so no slot is waited for. Each follows the one before, or a grace."""
        ctx, dormancy = self._ctx, journal.dormancy
        if not (dormancy and dormancy.is_waking) or self._sent_in == dormancy.since:
            return False
        if self._waking is None or self._waking[0] is not journal:
            self._waking = journal, ctx.clock.now
        pulses = ledger.pulses(journal.view)
        done = {name for name, each in pulses.items() if each.dormant_since == dormancy.since}
        ahead = set(self._replicas[: self.turn]).difference(done, ctx.trust.avoided())
        return ctx.clock.passed(self._waking[1] + len(ahead) * ctx.timers.grace)

    def offer(self, pulse: Pulse, journal: JournalState, wall: float) -> None:
        """A dormant journal gets it only if there is a reason to wake that."""
        self._await_next_slot(wall)
        dormancy, is_clock_new = journal.dormancy, self._is_clock_new()
        if dormancy is None:
            self.send(pulse, wall)
        elif isinstance(pulse, DetailedPulse) and (
            dormancy.is_waking
            or is_clock_new
            or self._is_news(pulse, journal)
            or self._is_time(pulse, journal)
        ):
            self._sent_in = dormancy.since
            self.send(replace(pulse, dormant_since=dormancy.since, is_clock_new=is_clock_new), wall)

    def _is_clock_new(self) -> bool:
        """Until a while after its first pulse is ordered, as only then is its state up to date."""
        now = self._ctx.clock.now
        if self._clock_is_new_until == math.inf and 0 < self._first_counter <= self._spent:
            self._clock_is_new_until = now + _NEW_CLOCK_SECONDS + self._slot * len(self._replicas)
        return now < self._clock_is_new_until

    def _is_news(self, pulse: DetailedPulse, journal: JournalState) -> bool:
        last = ledger.pulses(journal.view).get(self._name)
        if last is None or not ledger.is_fresh(last, journal.head):
            return True
        has_stepped = abs(pulse.wall - pulse.time - (last.wall - last.time)) > MICROSECONDS
        same = replace(last, time=pulse.time, wall=pulse.wall, dormant_since=0, is_clock_new=False)
        return has_stepped or pulse != same

    def _is_time(self, pulse: DetailedPulse, journal: JournalState) -> bool:
        """For a timer or a snapshot, before its next slot."""
        assert journal.dormancy
        seconds = self._slot_at - self._ctx.clock.now
        deadlines = filter(None, (pulse.due, journal.dormancy.until))
        return any(each <= pulse.time + seconds * MICROSECONDS for each in deadlines)

    def send(self, pulse: Pulse, wall: float) -> None:
        """It reaches the peers as a forwarded request does."""
        self._in_flight = [each for each in self._in_flight if self._is_waiting(each)]
        if len(self._in_flight) < _IN_FLIGHT and (request := self._feed(pulse, wall)):
            self._in_flight.append(request)
        self._forward(*self._in_flight, None if self.has_room_for_part else self._part)

    @property
    def has_room_for_part(self) -> bool:
        return not self._is_waiting(self._part)

    def send_part(self, part: SnapshotPart, wall: float) -> None:
        self._part = self._feed(part, wall)
        if self._is_waiting(self._part):
            self._forward(self._part)

    @property
    def turn(self) -> int:
        return self._replicas.index(self._name) if self._name in self._replicas else 0

    @property
    def _replicas(self) -> tuple[str, ...]:
        return self._ctx.committee.replicas

    @property
    def _slot(self) -> float:
        return self.slot_seconds * self._ctx.timers.stretch

    @property
    def _spent(self) -> int:
        """Its highest counter that has been ordered."""
        window = self._machine.windows.get(self._name)
        return max(window.receipts, default=0) if window else 0

    def _is_waiting(self, request: Request | None) -> bool:
        """Paper mode parks one that was rejected, and a new one then has to take its place."""
        waiting = self._ctx.pool.get(request.id) if request else None
        return waiting is not None and not waiting.parked

    def _feed(self, message: Message, wall: float) -> Request | None:
        if not self._ctx.membership.has_sound_state:
            return None
        # The next counter is for the replica's other requests.
        self._counter = max(self._counter + 2, self._spent + 2, int(wall * 1e9))
        self._first_counter = self._first_counter or self._counter
        request = self._ctx.keys.sign(Request(self._counter, Feed(encode(message))))
        if not self._machine.permits(request):
            return None
        self._submit(request)
        return request

    def _forward(self, *requests: Request | None) -> None:
        for request in filter(None, requests):
            self._ctx.outbox.send(self._ctx.membership.peers, Forward(request))
        # Consensus has yet to step on it.
        self._ctx.clock.hurry()

    def _await_next_slot(self, wall: float) -> None:
        turn, slot, count = self.turn, self._slot, len(self._replicas)
        rounds = math.floor((wall / slot - turn + 0.5) / count) + 1
        self._slot_at = self._ctx.clock.now + (rounds * count + turn) * slot - wall
