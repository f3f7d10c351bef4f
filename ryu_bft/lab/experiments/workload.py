"""Who asks for what, and when. Real and simulated runs share all of it."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv4Address
from random import Random

from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import Answer, Command
from ryu_bft.common.packets import gratuitous_arp, tcp_frame
from ryu_bft.common.topology.model import Host
from ryu_bft.common.units import parse_bandwidth
from ryu_bft.lab.experiments.description import FirstPackets, Reservations
from ryu_bft.lab.experiments.trial import MOST_REQUESTS, Trial

# How long after the end the last answers, and the last packets, are waited for.
ANSWER_SECONDS, PACKET_SECONDS = 40.0, 10.0
# Between two announcements of an address, and after the last.
ANNOUNCING_SECONDS, SETTLING_SECONDS = 0.002, 1.0
# A frame starts with its two MAC addresses, which no other flow has.
FLOW_BYTES = 12
_RETRY_SECONDS = 0.01
# RFC 2544 sets these aside for benchmarks.
_FIRST_ADDRESS = IPv4Address("198.18.0.0")

Stream = Reservations | FirstPackets


@dataclass
class Arrival:
    """Times are from the start of the workload."""

    at: float
    src: Host
    dst: Host
    stream: Stream
    # None for a reservation.
    frame: bytes | None = None
    # The rest is filled in as it happens. A packet ends when it reaches its destination.
    counter: int | None = None
    ended_at: float | None = None
    answer: Answer | None = None
    was_resent: bool = False

    @property
    def asker(self) -> str:
        """The host whose client asks for the reservation."""
        assert isinstance(self.stream, Reservations)
        return self.stream.client or self.src.name

    @property
    def command(self) -> Command:
        assert isinstance(self.stream, Reservations)
        bandwidth = parse_bandwidth(self.stream.bandwidth)
        return Command(encode(Reserve(self.src.name, self.dst.name, bandwidth)))


class Load:
    """The shell sets `schedule`, and tells it what became of each arrival."""

    schedule: Callable[[Arrival], None]

    def __init__(self, trial: Trial) -> None:
        self.arrivals: list[Arrival] = []
        self._trial = trial
        self._seconds = trial.experiment.seconds
        self._random = Random(trial.experiment.seed)
        self._destinations: dict[tuple[int, str], list[Host]] = {}
        self._flows: Counter[tuple[str, ...]] = Counter()
        self._aliases: dict[tuple[str, int], Host] = {}
        self._travelling: dict[bytes, Arrival] = {}
        self._waiting = 0
        for stream in trial.experiment.workload:
            self._plan(stream)

    def announcements(self) -> list[tuple[Host, bytes]]:
        """To be sent before the start, so that a first packet never waits for a search."""
        return [(each, gratuitous_arp(each.mac, each.ip)) for each in self._aliases.values()]

    def is_over(self, now: float) -> bool:
        late = now - self._seconds
        expects_answers = self._waiting > 0 and late < ANSWER_SECONDS
        return late >= 0 and not (expects_answers or (self._travelling and late < PACKET_SECONDS))

    def awaits(self, frame: bytes) -> bool:
        return frame[:FLOW_BYTES] in self._travelling

    def delivered(self, host: str, frame: bytes, now: float) -> None:
        if self.awaits(frame) and self._travelling[frame[:FLOW_BYTES]].dst.name == host:
            self._travelling.pop(frame[:FLOW_BYTES]).ended_at = now

    def answered(self, arrival: Arrival, answer: Answer, now: float) -> None:
        arrival.ended_at, arrival.answer = now, answer
        self._follow(arrival, now)

    def dropped(self, arrival: Arrival, now: float) -> None:
        """Its client has too many requests in flight."""
        self._follow(arrival, now + _RETRY_SECONDS)

    def _follow(self, arrival: Arrival, at: float) -> None:
        self._waiting -= 1
        has_room = at < self._seconds and len(self.arrivals) < MOST_REQUESTS
        if arrival.stream.per_second is None and has_room:
            self.schedule(self._add(at, arrival.src, arrival.stream))

    def _plan(self, stream: Stream) -> None:
        hosts, random = self._trial.hosts, self._random
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        for src, dst in stream.pairs or ():
            counts[src][dst] += 1
        for src, wanted in counts.items():
            common = math.gcd(*wanted.values())
            listed = [hosts[dst] for dst, count in wanted.items() for _ in range(count // common)]
            self._destinations[id(stream), src] = listed
        sources = [hosts[name] for name in counts or hosts]
        if isinstance(stream, Reservations) and stream.outstanding:
            for source in sources * stream.outstanding:
                self._add(0.0, source, stream)
            return
        at, weights = 0.0, [wanted.total() for wanted in counts.values()] or None
        while (at := at + random.expovariate(stream.per_second or 0)) < self._seconds:
            self._add(at, random.choices(sources, weights)[0], stream)

    def _add(self, at: float, src: Host, stream: Stream) -> Arrival:
        others = self._destinations.get((id(stream), src.name)) or [
            host for host in self._trial.topology.hosts if host.machine != src.machine
        ]
        arrival = Arrival(at, src, self._random.choice(others), stream)
        if isinstance(stream, FirstPackets):
            arrival.frame = tcp_frame(*self._fresh_pair(src, arrival.dst), dst_port=9)
            self._travelling[arrival.frame[:FLOW_BYTES]] = arrival
        else:
            self._waiting += 1
        self.arrivals.append(arrival)
        return arrival

    def _fresh_pair(self, src: Host, dst: Host) -> tuple[Host, Host]:
        """Addresses that have no flow in either direction. With k for each host, there are k²."""
        ends = tuple(sorted((src.name, dst.name)))
        # A reservation would carry a packet between the hosts' own addresses.
        used = self._flows[ends] + bool(self._trial.clients)
        side = math.isqrt(used)
        step = used - side * side
        numbers = dict(
            zip(ends, (side, step) if step <= side else (step - side - 1, side), strict=True)
        )
        self._flows[ends] += 1
        return self._alias(src, numbers[src.name]), self._alias(dst, numbers[dst.name])

    def _alias(self, host: Host, number: int) -> Host:
        if number and (host.name, number) not in self._aliases:
            serial = len(self._aliases) + 1
            mac, ip = (b"\x06\xbf" + serial.to_bytes(4, "big")).hex(":"), _FIRST_ADDRESS + serial
            self._aliases[host.name, number] = replace(host, mac=mac, ip=str(ip))
        return self._aliases.get((host.name, number), host)
