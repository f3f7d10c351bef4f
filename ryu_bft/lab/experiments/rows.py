"""From what was observed to a row for each request."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

from ryu_bft.common.messages.service import RequestId
from ryu_bft.lab.experiments.description import Source
from ryu_bft.lab.experiments.journal import DECISIONS, Journal
from ryu_bft.lab.experiments.trial import Trial
from ryu_bft.lab.experiments.workload import FLOW_BYTES, Arrival

T = TypeVar("T", int, str)
Fate = Literal["done", "refused", "expired", "unconfirmed", "lost", "dropped"]
# Above this busy share, times say more about the machine than about the protocol. Real processes
# then often wait for each other's core; a simulated one has its own.
SATURATED = {"real": 0.5, "simulated": 0.9}


@dataclass(frozen=True)
class RequestRow:
    """Each phase is timed from `sent_s`, and is None if it was not reached."""

    experiment: int
    name: str
    source: Source
    topology: str
    protocol: str
    replicas: int
    seed: int | str
    kind: Literal["reservation", "packet"]
    src: str
    dst: str
    sent_s: float
    fate: Fate
    reason: str
    received_ms: float | None
    decided_ms: float | None
    executed_ms: float | None
    installed_ms: float | None
    finished_ms: float | None
    replica_messages: int
    switch_messages: int
    executions: int
    retried: bool
    batched: bool


@dataclass(frozen=True)
class Observations:
    """Times are from the start of the workload."""

    rows: list[RequestRow]
    # When each fault of the description landed.
    landed: list[float | None]
    # When each replica that was convicted first was.
    convicted: dict[str, float]
    # Between each of the trial's edges and the next: the busy share of the whole machine, or if
    # simulated, of the busiest replica's own core.
    cpu: list[float]
    # When, what and how many: messages by kind, executions, and replicas' processor time.
    counts: list[tuple[float, str, int]]
    # That of each host's client, at the start.
    groups: dict[str, tuple[str, ...]]


def observations(
    trial: Trial,
    arrivals: Iterable[Arrival],
    journal: Journal,
    start: float,
    cpu: list[float],
    groups: dict[str, tuple[str, ...]],
) -> Observations:
    requests = _Requests(trial, journal, start)
    rows = [requests.row(each) for each in sorted(arrivals, key=lambda each: each.at)]
    faults = _first_times(journal.faults, start)
    landed = list(map(faults.get, range(len(trial.faults))))
    counts = [(at - start, kind, count) for at, kind, count in journal.counts]
    return Observations(rows, landed, _first_times(journal.convictions, start), cpu, counts, groups)


def _first_times(events: list[tuple[float, T]], start: float) -> dict[T, float]:
    return {subject: round(at - start, 6) for at, subject in sorted(events, reverse=True)}


def finishing_times(rows: Iterable[RequestRow]) -> list[float]:
    return sorted(
        row.sent_s + row.finished_ms / 1000 for row in rows if row.finished_ms is not None
    )


def steady_rate(rows: Iterable[RequestRow], start: float, end: float) -> float:
    """From one answer to another, since slow replicas answer in clumps that are far apart."""
    times = [at for at in finishing_times(rows) if at < end]
    first = max((at for at in times if at < start), default=0.0)
    later = [at for at in times if at > first]
    return len(later) / (later[-1] - first) if later else 0.0


class _Requests:
    def __init__(self, trial: Trial, journal: Journal, start: float) -> None:
        self._trial, self._start = trial, start
        self._awaits = dict(journal.answers)
        self._updates = Counter(journal.updates)
        self._times: dict[tuple[str, RequestId | None], list[float]] = defaultdict(list)
        for at, event, request in journal.events:
            self._times[event, request].append(at)
        self._packet_ins: dict[tuple[bytes, str], RequestId] = {}
        for headers, request in sorted(journal.packets, key=lambda each: each[1]):
            self._packet_ins.setdefault((headers[:FLOW_BYTES], request[0]), request)
        runs = dict(journal.runs)
        self._messages: Counter[RequestId | None] = Counter()
        for subject, count in journal.messages:
            self._messages[runs.get(subject) if isinstance(subject, bytes) else subject] += count
        # A guard repeats itself to every replica; only the first hearing of a version counts.
        self._confirmed: dict[str, dict[int, float]] = defaultdict(dict)
        for at, switch, version in sorted(journal.confirmations):
            self._confirmed[switch].setdefault(version, at)

    def row(self, arrival: Arrival) -> RequestRow:
        given, request = self._trial.experiment, self._request_of(arrival)
        awaits = self._awaits.get(request, ()) if request else ()

        def since_sent(at: float | None, start: float = self._start) -> float | None:
            return None if at is None else round(1000 * (at - start - arrival.at), 3)

        def first(*events: str) -> float | None:
            return since_sent(
                min((t for e in events for t in self._times[e, request]), default=None)
            )

        return RequestRow(
            *(0, given.name, given.source, self._trial.topology.name),
            *(given.protocol, given.replicas, given.seed),
            "packet" if arrival.frame else "reservation",
            *(arrival.src.name, arrival.dst.name, round(arrival.at, 6)),
            *_fate(arrival),
            received_ms=first("received"),
            decided_ms=first(*DECISIONS),
            # Consensus only puts a Ryu app's inputs in order.
            executed_ms=None if self._trial.is_hosting else first("executed"),
            installed_ms=since_sent(self._last_confirmation(awaits)),
            finished_ms=since_sent(arrival.ended_at, start=0),
            replica_messages=self._messages[request] if request else 0,
            switch_messages=sum(self._updates[each] for each in awaits),
            executions=len(self._times["executed", request]),
            retried=self._is_retried(arrival, request),
            batched=bool(self._times["batched", request]),
        )

    def _request_of(self, arrival: Arrival) -> RequestId | None:
        if arrival.frame:
            return self._packet_ins.get((arrival.frame[:FLOW_BYTES], arrival.src.switch))
        client = self._trial.clients[arrival.asker]
        return None if arrival.counter is None else (client, arrival.counter)

    def _last_confirmation(self, awaits: Sequence[tuple[str, int]]) -> float | None:
        times = [
            next((at for got, at in self._confirmed[switch].items() if got >= version), None)
            for switch, version in awaits
        ]
        return None if None in times else max(filter(None, times), default=None)

    def _is_retried(self, arrival: Arrival, request: RequestId | None) -> bool:
        """A rejection alone may be of a run that lost to another of the same request."""
        # Of a guard, only the replicas can tell that it has asked again.
        was_resent = len(self._times["received", request]) > len(self._trial.replicas)
        return (arrival.was_resent or was_resent) and bool(self._times["rejected", request])


def _fate(arrival: Arrival) -> tuple[Fate, str]:
    if answer := arrival.answer:
        if answer.status != "done":
            return answer.status, answer.payload.decode(errors="replace")
        if answer.unconfirmed:
            return "unconfirmed", f"no confirmation from {', '.join(answer.unconfirmed)}"
    if arrival.ended_at is not None:
        return "done", ""
    if arrival.frame or arrival.counter is not None:
        return "lost", ""
    return "dropped", "its client had too many requests in flight"
