"""Figures from what each replica says of itself, combined so that liars cannot steer them."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from ryu_bft.common.messages.evidence import Standing

WINDOW_SECONDS = 60
HISTORY_POINTS = 300
# A rate is taken over so many readings, which smooths single requests.
RATE_READINGS = 5
_DECIDED = ("decided_fast", "decided_by_confirm", "decided_by_word")


class RequestCounts(NamedTuple):
    decided: int = 0
    rejected: int = 0
    batched: int = 0

    @staticmethod
    def of(standing: Standing) -> "RequestCounts":
        events = dict(standing.events)
        decided = sum(events.get(event, 0) for event in _DECIDED)
        return RequestCounts(decided, events.get("rejected", 0), events.get("batched", 0))

    def since(self, earlier: "RequestCounts") -> "RequestCounts":
        gained = RequestCounts(*(now - then for now, then in zip(self, earlier, strict=True)))
        # Counts fall only when the replica has restarted from zero.
        return gained if min(gained) >= 0 else self


@dataclass(frozen=True)
class Acceptance:
    """A request that an epoch's closing executed, in a batch, was accepted too."""

    share: float
    decided: int
    rejected: int
    batched: int
    # False if it covers all the time since the replicas started, as the window was idle.
    is_recent: bool


@dataclass(frozen=True)
class Point:
    time: float
    latency_ms: float | None
    latency_p95_ms: float | None
    acceptance: Acceptance | None
    requests_per_second: float | None
    served: int


def middle(values: Iterable[float], liars: int) -> float | None:
    """The median, if there are enough values for it to lie between two honest ones."""
    listed = list(values)
    return median(listed) if len(listed) > 2 * liars else None


class Figures:
    def __init__(self) -> None:
        self.history: deque[Point] = deque(maxlen=HISTORY_POINTS)
        self._window: deque[tuple[float, dict[str, RequestCounts]]] = deque(maxlen=HISTORY_POINTS)

    def forget_replicas(self) -> None:
        """Their keys may have changed, and earlier counts must not be held against new ones."""
        self._window.clear()

    def add(self, now: float, standings: Mapping[str, Standing], liars: int, served: int) -> None:
        """Up to `liars` of the standings may be false. `served` is a total that is believed."""
        samples = [sorted(each.latencies) for each in standings.values() if each.latencies]
        p50, p95 = (
            middle((sample[int(rank * len(sample))] / 1000 for sample in samples), liars)
            for rank in (0.5, 0.95)
        )
        tallies = {name: RequestCounts.of(standing) for name, standing in standings.items()}
        self._window.append((now, tallies))
        while self._window[0][0] < now - WINDOW_SECONDS:
            self._window.popleft()
        _, oldest = self._window[0]
        recent = [tally.since(oldest[name]) for name, tally in tallies.items() if name in oldest]
        acceptance = _acceptance(recent, liars, is_recent=True) or _acceptance(
            list(tallies.values()), liars, is_recent=False
        )
        self.history.append(Point(now, p50, p95, acceptance, self._rate(now, served), served))

    def _rate(self, now: float, served: int) -> float | None:
        if not self.history:
            return None
        earlier = self.history[-min(RATE_READINGS, len(self.history))]
        return (
            max(0, served - earlier.served) / (now - earlier.time) if now > earlier.time else None
        )


def _acceptance(tallies: list[RequestCounts], liars: int, is_recent: bool) -> Acceptance | None:
    busy = [tally for tally in tallies if sum(tally)]
    share = middle((1 - tally.rejected / sum(tally) for tally in busy), liars)
    if share is None:
        return None
    decided, rejected, batched = (round(median(counts)) for counts in zip(*busy, strict=True))
    return Acceptance(share, decided, rejected, batched, is_recent)
