"""A seeded clock, and a network that does everything the fault model allows."""

import heapq
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count
from random import Random
from typing import Any

from ryu_bft.common.messages.base import Message

Envelope = tuple[tuple[str, ...], Message]


@dataclass(frozen=True)
class Weather:
    """Chances for each message, and its delay in seconds."""

    drop: float = 0.0
    duplicate: float = 0.0
    straggle: float = 0.0
    delay: float = 0.001
    jitter: float = 0.0


@dataclass(frozen=True)
class Costs:
    """In seconds of a process's time."""

    message: float = 0.0
    byte: float = 0.0
    execution: float = 0.0


class Process:
    """Steps when messages have arrived or its alarm has gone off, like the real shells."""

    def __init__(self, network: "Network", name: str) -> None:
        self.network = network
        self.name = name
        self.label = name
        self.is_up = True
        self.is_correct = True
        # Only processes on the same side of a partition hear each other. None is on every side.
        self.side: int | None = None
        self._step_at = math.inf
        self._busy_until = 0.0
        network.processes.setdefault(name, []).append(self)

    def receive(self, sender: str, message: Message) -> None:
        raise NotImplementedError

    def step(self) -> float:
        """Returns the next alarm."""
        raise NotImplementedError

    def spend(self, seconds: float) -> None:
        """It does not step again until that work is done."""
        self._busy_until = max(self._busy_until, self.network.now) + seconds

    def wake(self, at: float) -> None:
        if at < self._step_at:
            self._step_at = at
            self.network.at(at, self._step_if_due, at)

    def _step_if_due(self, due: float) -> None:
        if due == self._step_at:
            self._step_at = math.inf
            if self._busy_until > self.network.now:
                self.wake(self._busy_until)
            elif self.is_up:
                self.wake(max(self.step(), self.network.now + 1e-6))


class Network:
    def __init__(self, random: Random, trace: Callable[[str], None] | None = None) -> None:
        self.random = random
        self.now = 0.0
        self.weather = Weather()
        # How long a process lets messages gather before it steps.
        self.gathering = 0.0
        self.costs = Costs()
        # Replace this to send real bytes: what arrives, if anything, and its size.
        self.codec: Callable[[Process, Process, Message], tuple[Message | None, int]] | None = None
        self.processes: dict[str, list[Process]] = {}
        # Replace this to script a schedule: the delay of each copy of a message that arrives.
        self.fate: Callable[[Process, Process, Message], Iterable[float]] = self.by_weather
        self._trace = trace
        self._events: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = count()

    @property
    def is_traced(self) -> bool:
        return self._trace is not None

    def log(self, who: str, what: str) -> None:
        if self._trace:
            self._trace(f"{self.now:8.4f}  {who:10} {what}")

    def at(self, time: float, action: Callable[..., object], *arguments: Any) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def run(self, seconds: float) -> None:
        end, events = self.now + seconds, self._events
        while events and events[0][0] <= end:
            time, _, action, arguments = heapq.heappop(events)
            self.now = max(self.now, time)
            action(*arguments)
        self.now = end

    def send(self, source: Process, envelopes: Iterable[Envelope]) -> None:
        for recipients, message in envelopes:
            for name in recipients:
                for target in self.processes.get(name, ()):
                    for delay in self.fate(source, target, message):
                        self.at(self.now + delay, self._deliver, source, target, message)

    def by_weather(self, source: Process, target: Process, message: Message) -> Iterable[float]:
        if source.side != target.side and None not in (source.side, target.side):
            return ()
        weather, chance = self.weather, self.random.random
        delay = weather.delay + weather.jitter * chance()
        fate = chance()
        if fate < weather.drop:
            return ()
        if fate < weather.drop + weather.duplicate:
            return delay, delay + chance()
        if fate < weather.drop + weather.duplicate + weather.straggle:
            return (delay + 0.5 * chance() ** 2,)
        return (delay,)

    def _deliver(self, source: Process, target: Process, message: Message) -> None:
        if not target.is_up:
            return
        arrived, size = self.codec(source, target, message) if self.codec else (message, 0)
        if cost := self.costs.message + size * self.costs.byte:
            target.spend(cost)
        if arrived:
            target.receive(source.name, arrived)
            target.wake(self.now + self.gathering)
