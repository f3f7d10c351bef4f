"""How near simulated response times are to real ones, and how much of the gap is dearer CPU."""

from collections.abc import Iterator
from dataclasses import dataclass

from ryu_bft.lab.bench.paper.design import SOURCES, Design, Point
from ryu_bft.lab.bench.paper.estimates import Estimate
from ryu_bft.lab.bench.paper.results import Results

# Two response times agree if the real one is within this share of the other.
AGREEMENT = 0.25


@dataclass(frozen=True)
class Comparison:
    point: Point
    real: Estimate
    simulated: Estimate
    # The simulated time, with all that is not on links multiplied by `cpu_factor`.
    corrected_ms: float | None

    def against(self, milliseconds: float) -> str:
        ratio = self.real.mean / milliseconds
        return f"{'yes' if abs(ratio - 1) <= AGREEMENT else 'no'}: {ratio:.2f} times"


def cpu_factor(design: Design, results: Results) -> float | None:
    """Real replicas' CPU over what the simulator charges. It uses no response time.

    It is taken at the highest load, where heartbeats and idle turns count least.
    """
    busiest = [point for point in design.points(3) if point.rate == max(design.rates)]
    real, simulated = (
        [cpu.mean for point in busiest if (cpu := results.estimate(s, point, "replica_cpu_ms"))]
        for s in SOURCES
    )
    return sum(real) / sum(simulated) if len(real) == len(simulated) == len(busiest) else None


def comparisons(results: Results, factor: float | None) -> Iterator[Comparison]:
    for point in [point for source, point in results.points() if source == "real"]:
        real, simulated = (results.estimate(source, point, "response_ms") for source in SOURCES)
        if not (real and simulated):
            continue
        corrected, links = None, results.estimate("simulated", point, "link_ms")
        # The example's times are set by its slowed replicas, and not by the CPU.
        if factor and links and not point.setup.is_example:
            corrected = links.mean + factor * (simulated.mean - links.mean)
        yield Comparison(point, real, simulated, corrected)
