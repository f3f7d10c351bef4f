"""eventlet's scheduler, with an agreed clock and nothing left to chance."""

import heapq
import math
import posix
import stat
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from typing import Any

import eventlet.event
import eventlet.hubs
import eventlet.queue
from eventlet import patcher
from eventlet.hubs.hub import READ, BaseHub

from ryu_bft.hosting.entries import MICROSECONDS

_select, _socket = patcher.original("select"), patcher.original("socket")

# Threads that keep waking each other would keep an input from ending. They go on with the next.
_ROUNDS_PER_INPUT = 1000
# Until they rest, an input has fewer rounds, and ends once so many have not touched a switch.
_BUSY_ROUNDS, _QUIET_ROUNDS = 250, 12
# A thread that only yields is either polling or at a long job. After so many yields in a row some
# of them become sleeps, ever more often, and in the end all.
_FREE_YIELDS, _ALL_YIELDS_SLEEP = 1000, 50_000
_POLLING_DELAY = MICROSECONDS // 100
# As with epoll, under `ryu-manager`.
_SHORTEST_DELAY = MICROSECONDS // 1000
# The agreed time moves in steps. Timers within this much of a step's end each see their own time,
# so short sleeps add up exactly. To earlier ones the process seems to have been paused.
_SMOOTHED = MICROSECONDS // 4


class AgreedClock:
    """Microseconds since 1970."""

    def __init__(self, now: int) -> None:
        self.now = now
        # How far the wall clock is ahead.
        self.skew = 0
        # How far it and `perf_counter` are off besides, while the app deals with a probe's return.
        self.shift = 0

    def advance(self, to: int) -> None:
        self.now = max(self.now, to)

    def read(self) -> int:
        """No two readings are equal, since apps divide by their difference."""
        self.now += 1
        return self.now

    def seconds(self) -> float:
        return self.read() / MICROSECONDS

    def nanoseconds(self) -> int:
        return self.read() * 1000

    def wall_nanoseconds(self) -> int:
        return (self.read() + self.skew + self.shift) * 1000

    def shifted_seconds(self) -> float:
        return (self.read() + self.shift) / MICROSECONDS

    def shifted_nanoseconds(self) -> int:
        return (self.read() + self.shift) * 1000


class Hub(BaseHub):  # type: ignore[misc]
    """`on_idle` is called whenever all threads wait.

    Of real descriptors only pipes and socket pairs become ready, as threads use those among
    themselves and with the gateway.
    """

    def __init__(self, clock: AgreedClock, on_idle: Callable[[], None]) -> None:
        super().__init__(lambda: clock.now / MICROSECONDS)
        self._clock = clock
        self._on_idle = on_idle
        # Given a switch and what the app writes to it. Returns what to write before that.
        self.on_write: Callable[[str, bytes], bytes] = lambda *_: b""
        self.before_round: Callable[[], None] = lambda: None
        self._ready: deque[Any] = deque()
        self._timers: list[tuple[int, int, Any]] = []
        self._order = count()
        self._running: Any = None
        self._is_busy = False
        self._quiet_rounds = 0
        # By their ids, in the order in which they began to wait.
        self.waiting: dict[int, Any] = {}
        self._alarms: dict[int, tuple[int, int]] = {}
        self._forgotten: list[Any] = []

    def install(self) -> None:
        eventlet.hubs._threadlocal.hub = self
        _order_waiters(eventlet.event.Event, "_waiters")
        _order_waiters(eventlet.queue.LightQueue, "getters", "putters")

    @property
    def due(self) -> int | None:
        if self._ready:
            return self._clock.now
        while self._timers and self._timers[0][2].called:
            heapq.heappop(self._timers)
        return self._timers[0][0] if self._timers else None

    def note_traffic(self) -> None:
        """A thread has read from a switch, or written to one. So it is not just polling."""
        self._quiet_rounds, self._running = 0, None

    def switch(self) -> Any:
        thread = eventlet.getcurrent()
        self.waiting[id(thread)] = thread
        self._alarms.pop(id(thread), None)
        try:
            return super().switch()
        finally:
            self.waiting.pop(id(thread), None)

    def add_timer(self, timer: Any) -> None:
        if self._alarms and (alarm := self._alarms.pop(id(eventlet.getcurrent()), None)):
            self.put_back(timer, *alarm)
        elif timer.seconds > 0:
            delay = math.ceil(min(timer.seconds, 1e9) * MICROSECONDS)
            self._schedule(timer, max(delay, _SHORTEST_DELAY))
        elif self._is_polling(timer):
            self._schedule(timer, _POLLING_DELAY)
        else:
            self._ready.append(timer)

    def _is_polling(self, timer: Any) -> bool:
        """The timer of each yield hands the count on to that of the next."""
        thread = eventlet.getcurrent()
        if timer.tpl[0] != thread.switch:
            return False
        last, before = getattr(self._running, "yields", (None, 0))
        yields: int = before + 1 if last is thread else 1
        timer.yields = thread, yields
        return yields > _FREE_YIELDS and yields % (1 + _ALL_YIELDS_SLEEP // yields) == 0

    def _schedule(self, timer: Any, delay: int) -> None:
        heapq.heappush(self._timers, (self._clock.now + delay, next(self._order), timer))

    def timer_canceled(self, timer: Any) -> None:
        self.timers_canceled: int = self.timers_canceled + 1
        if self.timers_canceled > max(1000, len(self._timers) // 2):
            self.timers_canceled = 0
            self._timers = [each for each in self._timers if not each[2].called]
            heapq.heapify(self._timers)

    def pending(self) -> list[tuple[int | None, int, Any]]:
        """The timers as they will fire, with when that is, unless at once, and a rank below 0."""
        timed = [(due, timer) for due, _, timer in sorted(self._timers)]
        live = [each for each in (*((None, t) for t in self._ready), *timed) if each[1].pending]
        return [(due, at - len(live), timer) for at, (due, timer) in enumerate(live)]

    def put_back(self, timer: Any, due: int | None, rank: int) -> None:
        """As `pending` gave it, in another copy."""
        if due is None:
            self._ready.append(timer)
        else:
            heapq.heappush(self._timers, (due, rank, timer))

    def start(
        self, thread: Any, function: Callable[[], Any], alarm: tuple[int, int] | None
    ) -> None:
        """With `alarm`, that is when the first timer that the thread sets is due, and its rank."""
        self.schedule_call_global(0, thread.switch, function, (), {})
        if alarm:
            self._alarms[id(thread)] = alarm

    def forget(self, threads: list[Any]) -> None:
        """They never run again, not even to end."""
        self._forgotten += threads
        ids = set(map(id, threads))
        self.waiting = {key: each for key, each in self.waiting.items() if key not in ids}
        for _, _, timer in self.pending():
            if id(getattr(timer.tpl[0], "__self__", None)) in ids:
                timer.cancel()

    def run(self, *_: object, **__: object) -> None:
        self.running = True
        while True:
            self.settle()
            self._on_idle()

    def pass_time(self, until: int) -> None:
        self._clock.advance(until - _SMOOTHED)
        while self._timers and self._timers[0][0] <= until:
            due = self._timers[0][0]
            # Those that are due together fire before any thread that one of them wakes.
            timers = []
            while self._timers and self._timers[0][0] == due:
                timers.append(heapq.heappop(self._timers)[2])
            if timers := [each for each in timers if not each.called]:
                self._clock.advance(due)
                self._ready += timers
                self.settle()
        self._clock.advance(until)

    def settle(self) -> None:
        """Runs the threads until all wait."""
        for done in range(_BUSY_ROUNDS if self._is_busy else _ROUNDS_PER_INPUT):
            self.before_round()
            self._poll_descriptors()
            if not self._ready or (
                self._is_busy and min(done, self._quiet_rounds) >= _QUIET_ROUNDS
            ):
                break
            self._quiet_rounds += 1
            for _ in range(len(self._ready)):
                timer = self._running = self._ready.popleft()
                try:
                    timer()
                except self.SYSTEM_EXCEPTIONS:
                    raise
                except BaseException:
                    self.squelch_timer_exception(timer, sys.exc_info())
        self._is_busy = bool(self._ready)

    def _poll_descriptors(self) -> None:
        for listeners in filter(None, self.listeners.values()):
            for listener in filter(_is_ready, listeners.values()):
                self.schedule_call_global(0, self._wake, listener)

    def _wake(self, listener: Any) -> None:
        if self.listeners[listener.evtype].get(listener.fileno) is listener:
            listener.cb(listener.fileno)


def _is_ready(listener: Any) -> bool:
    poll = _select.poll()
    poll.register(listener.fileno, _select.POLLIN if listener.evtype == READ else _select.POLLOUT)
    with suppress(OSError):
        return bool(poll.poll(0)) and _is_local(listener.fileno)
    return False


def _is_local(descriptor: int) -> bool:
    if stat.S_ISFIFO(posix.fstat(descriptor).st_mode):
        return True
    with _socket.socket(fileno=posix.dup(descriptor)) as each:
        # Only the ends of a pair have a peer without a name.
        return bool(_socket.SocketType.getpeername(each) == "")


class _Waiters:
    """In place of a set, whose order would depend on addresses in memory."""

    __slots__ = ("_members",)

    def __init__(self) -> None:
        self._members: dict[object, None] = {}

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[object]:
        return iter(self._members)

    def __contains__(self, member: object) -> bool:
        return member in self._members

    def add(self, member: object) -> None:
        self._members[member] = None

    def discard(self, member: object) -> None:
        self._members.pop(member, None)

    def pop(self) -> object:
        del self._members[member := next(iter(self._members))]
        return member


def _order_waiters(kind: Any, *attributes: str) -> None:
    initialise = kind.__init__

    def ordered(self: object, *args: object, **kwargs: object) -> None:
        initialise(self, *args, **kwargs)
        for attribute in attributes:
            setattr(self, attribute, _Waiters())

    kind.__init__ = ordered
