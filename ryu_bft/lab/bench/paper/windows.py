"""From the requests of one point to one row of figures for each window of time."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import fmean, median

from msgspec import Struct

from ryu_bft.lab.bench.paper.design import Point, Setup, Source
from ryu_bft.lab.experiments.rows import Observations, RequestRow, finishing_times

# Long enough for one retransmission. A growing queue soon passes it.
TIMELY_MS = 1000


class Window(Struct, frozen=True, forbid_unknown_fields=True):
    """A figure is None where the window holds nothing to compute it from."""

    source: Source
    topology: str
    replicas: int
    f: int
    protocol: str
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


def cut_into_windows(
    source: Source, point: Point, run: range, edges: Sequence[float], observed: Observations
) -> list[Window]:
    setup, rows, windows = point.setup, observed.rows, []
    answered = finishing_times(rows)
    for number, (start, end) in enumerate(pairwise(edges)):
        arrived = [row for row in rows if start <= row.sent_s < end]
        warming = [row for row in rows if row.sent_s < start and number == 0]
        served = [(row, ms) for row in arrived if (ms := _response_ms(row)) is not None]
        accepting = [ms for row, ms in served if not (row.retried or row.batched)]
        asked = Counter(row.src for row in arrived)
        timely = Counter(row.src for row, ms in served if ms <= TIMELY_MS)
        done = sum(start <= at < end for at in answered)
        counts = _totals(observed.counts, start, end)
        window = Window(
            *(source, setup.topology, setup.replicas, setup.f, setup.protocol, point.rate),
            window=run[number],
            requests=len(arrived),
            accepted=len(accepting),
            unserved=sum(_response_ms(row) is None for row in (*warming, *arrived)),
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
            cpu=round(observed.cpu[number], 3),
            retried=_ratio(sum(row.retried for row in arrived), len(arrived)),
            batched=_ratio(sum(row.batched for row in arrived), len(arrived)),
            replica_cpu_ms=_ratio(counts["cpu_us"], 1000 * done),
        )
        windows.append(window)
    return windows


def _response_ms(row: RequestRow) -> float | None:
    """Until a replica first hears the last switch's confirmation. None if not served."""
    return None if row.finished_ms is None else row.installed_ms


def _totals(counts: Iterable[tuple[float, str, int]], start: float, end: float) -> Counter[str]:
    totals: Counter[str] = Counter()
    for at, kind, count in counts:
        if start <= at < end:
            totals[kind] += count
    return totals


def _ratio(part: int, whole: int) -> float | None:
    return round(part / whole, 4) if whole else None
