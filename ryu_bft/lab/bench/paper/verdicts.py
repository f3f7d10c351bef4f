"""The paper's claims, each cut into comparisons that the confidence intervals decide."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from statistics import fmean
from typing import Literal

from ryu_bft.consensus.settings import PROTOCOL_NAMES, ProtocolName
from ryu_bft.lab.bench.paper.design import FAT_TREE, INTERNET2, Design, Point, Source
from ryu_bft.lab.bench.paper.estimates import Estimate
from ryu_bft.lab.bench.paper.results import Results, Series

Outcome = Literal["reproduced", "not reproduced", "inconclusive"]

CLAIMS = {
    1: "With n fixed and f rising, OBFT has the lowest response time.",
    2: "With groups of 3, response times are about equal at n = 4; from n = 7 MPBFT falls behind "
    "and OBFT is lowest; the gap between SBFT and OBFT is smaller on Internet2.",
    3: "As the load rises, SBFT has the highest acceptance rate.",
    4: "Between replicas SBFT sends the fewest messages, linear in n; then come OBFT and MPBFT, "
    "both quadratic. To switches, MPBFT's are linear and the others' constant.",
    5: "SBFT and OBFT sustain both clients of the worked example, and MPBFT does not.",
}
# What the paper's words are taken to mean.
ABOUT_EQUAL = 1.25
SUSTAINED = 0.9
# Two figures are shown to be equal if their difference surely is within this share of them.
EQUAL = 0.05
_CAUSES = {
    "response_ms": {"link_ms": "ms on links", "replica_cpu_ms": "ms of all replicas' CPU"},
    "acceptance": {"retried": "sent again", "batched": "batched"},
    "replica_messages": {"round_messages": "in the protocol's own rounds"},
}
GROWTH = {"constant": 0, "linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class Check:
    statement: str
    outcome: Outcome
    figures: str
    saturated: bool
    # The differences that decide it, and the measurements that explain them.
    cause: str = ""


@dataclass(frozen=True)
class Verdict:
    experiment: int
    source: Source
    claim: str
    verdict: Outcome
    checks: list[Check]


def judge(experiment: int, source: Source, design: Design, results: Results) -> Verdict:
    judge, points = _Judge(source, results), design.points(experiment)
    # Each stands for its three protocols.
    places = [point for point in points if point.setup.protocol == "obft"]
    ways = judge.faults, judge.sizes, judge.load, judge.messages, judge.example
    checks = list(ways[experiment - 1](places))
    outcome = _all_of(check.outcome for check in checks)
    return Verdict(experiment, source, CLAIMS[experiment], outcome, checks)


def _all_of(outcomes: Iterable[Outcome]) -> Outcome:
    seen = set(outcomes)
    if "not reproduced" in seen:
        return "not reproduced"
    return "reproduced" if seen == {"reproduced"} else "inconclusive"


def difference(first: Series, second: Series, factor: float = 1) -> Series:
    """Windows with the same number met the same arrivals, so this cancels much of their noise."""
    return {number: factor * first[number] - second[number] for number in first.keys() & second}


def _below(less: Series, more: Series, factor: float = 1) -> Outcome:
    """Whether `less` is below `factor` times `more`."""
    if not (gaps := difference(more, less, factor)):
        return "inconclusive"
    gap = Estimate.of(list(gaps.values()))
    if gap.low > 0:
        return "reproduced"
    is_refuted = gap.high < 0 or (factor == 1 and _are_equal(less, more))
    return "not reproduced" if is_refuted else "inconclusive"


def _are_equal(first: Series, second: Series) -> bool:
    if not (gaps := difference(first, second)):
        return False
    gap = Estimate.of(list(gaps.values()))
    return abs(gap.mean) + gap.margin <= EQUAL * fmean(second.values())


def _under(point: Point, protocol: ProtocolName) -> Point:
    return replace(point, setup=replace(point.setup, protocol=protocol))


def shown(series: Series) -> str:
    return str(Estimate.of(list(series.values()))) if series else "no data"


class _Judge:
    def __init__(self, source: Source, results: Results) -> None:
        self._source = source
        self._results = results

    def faults(self, places: Sequence[Point]) -> Iterator[Check]:
        for place in places:
            where = f"{place.setup.topology}, f = {place.setup.f}"
            yield self._lowest(f"{where}: OBFT is quickest", place)

    def sizes(self, places: Sequence[Point]) -> Iterator[Check]:
        smallest = places[0].setup.replicas
        for place in places:
            where = f"{place.setup.topology}, n = {place.setup.replicas}"
            if place.setup.replicas == smallest:
                pairs = permutations(PROTOCOL_NAMES, 2)
                statement = f"{where}: all are within {ABOUT_EQUAL - 1:.0%} of each other"
                yield self._order(statement, place, "response_ms", pairs, ABOUT_EQUAL)
                continue
            behind: list[tuple[ProtocolName, ProtocolName]] = [("sbft", "mpbft"), ("obft", "mpbft")]
            yield self._order(f"{where}: MPBFT is slowest", place, "response_ms", behind)
            yield self._lowest(f"{where}: OBFT is quickest", place)
            if place.setup.topology == INTERNET2:
                yield self._gaps(place)

    def load(self, places: Sequence[Point]) -> Iterator[Check]:
        for place in places:
            statement = f"{place.rate:g} requests/s: SBFT accepts the largest share"
            yield self._order(statement, place, "acceptance", [("mpbft", "sbft"), ("obft", "sbft")])

    def messages(self, places: Sequence[Point]) -> Iterator[Check]:
        for place in places:
            statement = f"n = {place.setup.replicas}: SBFT sends fewest, then OBFT, then MPBFT"
            yield self._order(
                statement, place, "replica_messages", [("sbft", "obft"), ("obft", "mpbft")]
            )
        for protocol in PROTOCOL_NAMES:
            ends = _under(places[0], protocol), _under(places[-1], protocol)
            between = "linear" if protocol == "sbft" else "quadratic"
            down = "linear" if protocol == "mpbft" else "constant"
            yield self._growth(*ends, "replica_messages", "between replicas", between)
            yield self._growth(*ends, "switch_messages", "to switches", down)

    def example(self, places: Sequence[Point]) -> Iterator[Check]:
        for protocol in PROTOCOL_NAMES:
            point = _under(places[0], protocol)
            timely = self._get(point, "timely")
            bar = dict.fromkeys(timely, SUSTAINED)
            if protocol == "mpbft":
                statement, outcome = "does not sustain both clients", _below(timely, bar)
            else:
                statement, outcome = "sustains both clients", _below(bar, timely)
            figures = (
                f"share served in time {shown(timely)}, "
                f"median ms {shown(self._get(point, 'any_response_ms'))}"
            )
            cause = (
                f"{shown(self._get(point, 'executions'))} executions a request, "
                f"{shown(self._get(point, 'batched'))} batched"
            )
            yield self._check(f"{protocol.upper()} {statement}", outcome, figures, [point], cause)

    def _lowest(self, statement: str, place: Point) -> Check:
        return self._order(statement, place, "response_ms", [("obft", "sbft"), ("obft", "mpbft")])

    def _order(
        self,
        statement: str,
        place: Point,
        figure: str,
        pairs: Iterable[tuple[ProtocolName, ...]],
        factor: float = 1,
    ) -> Check:
        points = {protocol: _under(place, protocol) for protocol in PROTOCOL_NAMES}
        values = {protocol: self._get(point, figure) for protocol, point in points.items()}
        pairs = list(pairs)
        outcome = _all_of(_below(values[less], values[more], factor) for less, more in pairs)
        cause = "; ".join(
            self._explain(points[a], points[b], figure)
            for a, b in pairs
            if a < b or (b, a) not in pairs
        )
        figures = ", ".join(f"{name.upper()} {shown(value)}" for name, value in values.items())
        unit = {"response_ms": "ms", "acceptance": "share", "replica_messages": "per request"}
        return self._check(statement, outcome, f"{unit[figure]}: {figures}", points.values(), cause)

    def _explain(self, first: Point, second: Point, figure: str) -> str:
        def gap(name: str) -> str:
            return shown(difference(self._get(first, name), self._get(second, name)))

        is_equal = _are_equal(self._get(first, figure), self._get(second, figure))
        equal = f", equal within {EQUAL:.0%}" if is_equal else ""
        parts = ", ".join(f"{gap(name)} {words}" for name, words in _CAUSES[figure].items())
        names = f"{first.setup.protocol.upper()} less {second.setup.protocol.upper()}"
        return f"{names}: {gap(figure)}{equal} ({parts})"

    def _gaps(self, on_internet2: Point) -> Check:
        on_tree = replace(on_internet2, setup=replace(on_internet2.setup, topology=FAT_TREE))
        gaps, points = [], []
        for place in (on_internet2, on_tree):
            points += [_under(place, "sbft"), _under(place, "obft")]
            sbft, obft = (self._get(point, "response_ms") for point in points[-2:])
            gap = difference(sbft, obft)
            gaps.append(gap if sum(gap.values()) >= 0 else difference(obft, sbft))
        statement = f"n = {on_tree.setup.replicas}: the SBFT-OBFT gap is smaller on Internet2"
        figures = f"ms: Internet2 {shown(gaps[0])}, fat tree {shown(gaps[1])}"
        cause = self._explain(points[0], points[1], "response_ms") + " on Internet2"
        return self._check(statement, _below(gaps[0], gaps[1]), figures, points, cause)

    def _growth(self, first: Point, last: Point, figure: str, where: str, shape: str) -> Check:
        """The power of n by which it grows must round to the one that `shape` names."""
        small, large = self._get(first, figure), self._get(last, figure)
        ratio, power = last.setup.replicas / first.setup.replicas, GROWTH[shape]
        is_enough = _below(small, large, ratio ** (0.5 - power))
        outcome = _all_of([is_enough, _below(large, small, ratio ** (power + 0.5))])
        figures = (
            f"per request: {shown(small)} at n = {first.setup.replicas}, "
            f"{shown(large)} at n = {last.setup.replicas}"
        )
        statement = f"{first.setup.protocol.upper()}'s messages {where} are {shape} in n"
        both = [n for n in small.keys() & large if small[n] and large[n]]
        powers = {n: math.log(large[n] / small[n], ratio) for n in both}
        cause = f"they grow as n to the power {shown(powers)}"
        return self._check(statement, outcome, figures, [first, last], cause)

    def _get(self, point: Point, figure: str) -> Series:
        return self._results.series(self._source, point, figure)

    def _check(
        self, statement: str, outcome: Outcome, figures: str, points: Iterable[Point], cause: str
    ) -> Check:
        saturated = any(self._results.is_saturated(self._source, point) for point in points)
        return Check(statement, outcome, figures, saturated, cause)
