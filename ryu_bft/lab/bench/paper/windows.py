"""From what was observed at one point to one row of figures for each window of time."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import fmean, median

from msgspec import Struct

from ryu_bft.consensus.settings import ProtocolName
from ryu_bft.lab.bench.paper.design import Point, Setup, Source
from ryu_bft.lab.bench.paper.journal import Journal
from ryu_bft.lab.bench.paper.workload import Arrival

# Long enough for one retransmission. A growing queue soon passes it.
TIMELY_MS = 1000


class Window(Struct, frozen=True, forbid_unknown_fields=True):
    """A figure is None where the window holds nothing to compute it from."""

    source: Source
    topology: str
    replicas: int
    f: int
    protocol: ProtocolName
    rate: float
    window: int
    # Of the requests that arrived in the window.
    requests: int
    accepted: int
    # The first window also answers for the warm-up.
    unserved: int
    acceptance: float | None
    # The median and the mean over accepting runs; then the median over all that were served.
    response_ms: float | None
    mean_response_ms: float | None
    any_response_ms: float | None
    # The share that was served within TIMELY_MS, for the client that fares worst.
    timely: float | None
    # For each request answered during the window. Heartbeats are not among them.
    replica_messages: float | None
    round_messages: float | None
    switch_messages: float | None
    executions: float | None
    heartbeats_per_second: float
    # The busy share of the whole machine; if simulated, of the busiest replica's own core.
    cpu: float
    # These explain the others. The shares of requests that met either setback:
    retried: float | None = None
    batched: float | None = None
    # All replicas' processor time for each request, heartbeats included.
    replica_cpu_ms: float | None = None
    # The response time in a simulation of the same arrivals and groups in which computing is free.
    link_ms: float | None = None

    @property
    def point(self) -> Point:
        return Point(Setup(self.topology, self.replicas, self.f, self.protocol), self.rate)


class _Fates:
    def __init__(self, journal: Journal) -> None:
        self._awaits = {(client, counter): due for client, counter, due in journal.answers}
        self._setbacks = set(journal.setbacks)
        # A guard repeats itself to every replica; only the first hearing of a version counts.
        self._confirmed: dict[str, dict[int, float]] = defaultdict(dict)
        for at, switch, version in sorted(journal.confirmations):
            self._confirmed[switch].setdefault(version, at)

    def response_ms(self, arrival: Arrival) -> float | None:
        """Until a replica first hears the last switch's confirmation. None if not served."""
        if arrival.answered_at is None or arrival.counter is None:
            return None
        times = [
            next((at for got, at in self._confirmed[switch].items() if got >= version), None)
            for switch, version in self._awaits.get((arrival.client, arrival.counter), ())
        ]
        if not times or None in times:
            return None
        return 1000 * (max(at for at in times if at is not None) - arrival.at)

    def is_accepting(self, arrival: Arrival) -> bool:
        return not (self.is_retried(arrival) or self.is_batched(arrival))

    def is_retried(self, arrival: Arrival) -> bool:
        """A rejection alone may be of a run that lost to another of the same request."""
        is_rejected = ("rejected", arrival.client, arrival.counter) in self._setbacks
        return arrival.was_resent and is_rejected

    def is_batched(self, arrival: Arrival) -> bool:
        return ("batched", arrival.client, arrival.counter) in self._setbacks


def cut_into_windows(
    source: Source,
    point: Point,
    run: range,
    edges: Sequence[float],
    arrivals: Sequence[Arrival],
    journal: Journal,
    cpu: Sequence[float],
) -> list[Window]:
    fates, setup, windows = _Fates(journal), point.setup, []
    for number, (start, end) in enumerate(pairwise(edges)):
        arrived = [each for each in arrivals if start <= each.at < end]
        warming = [each for each in arrivals if each.at < start and number == 0]
        served = [(each, ms) for each in arrived if (ms := fates.response_ms(each)) is not None]
        accepting = [ms for each, ms in served if fates.is_accepting(each)]
        asked = Counter(each.client for each in arrived)
        timely = Counter(each.client for each, ms in served if ms <= TIMELY_MS)
        done = sum(start <= each.answered_at < end for each in arrivals if each.answered_at)
        counts = _totals(journal.counts, start, end)
        window = Window(
            *(source, setup.topology, setup.replicas, setup.f, setup.protocol, point.rate),
            window=run[number],
            requests=len(arrived),
            accepted=len(accepting),
            unserved=sum(fates.response_ms(each) is None for each in (*warming, *arrived)),
            acceptance=_ratio(len(accepting), len(arrived)),
            response_ms=round(median(accepting), 3) if accepting else None,
            mean_response_ms=round(fmean(accepting), 3) if accepting else None,
            any_response_ms=round(median(ms for _, ms in served), 3) if served else None,
            timely=min((round(timely[name] / n, 4) for name, n in asked.items()), default=None),
            replica_messages=_ratio(counts["round"] + counts["recovery"], done),
            round_messages=_ratio(counts["round"], done),
            switch_messages=_ratio(counts["guard"], done),
            executions=_ratio(counts["executed"], done),
            heartbeats_per_second=round(counts["heartbeat"] / (end - start), 1),
            cpu=round(cpu[number], 3),
            retried=_ratio(sum(map(fates.is_retried, arrived)), len(arrived)),
            batched=_ratio(sum(map(fates.is_batched, arrived)), len(arrived)),
            replica_cpu_ms=_ratio(counts["cpu_us"], 1000 * done),
        )
        windows.append(window)
    return windows


def _totals(counts: Iterable[tuple[float, str, int]], start: float, end: float) -> Counter[str]:
    totals: Counter[str] = Counter()
    for at, kind, count in counts:
        if start <= at < end:
            totals[kind] += count
    return totals


def _ratio(part: int, whole: int) -> float | None:
    return round(part / whole, 4) if whole else None
