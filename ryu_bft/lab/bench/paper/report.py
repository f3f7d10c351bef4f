"""verdicts.md, and the same as data."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from ryu_bft.consensus.settings import PROTOCOL_NAMES, title_of
from ryu_bft.lab.bench.paper import workload
from ryu_bft.lab.bench.paper.costs import Costs
from ryu_bft.lab.bench.paper.design import SOURCES, Design
from ryu_bft.lab.bench.paper.realism import comparisons, cpu_factor
from ryu_bft.lab.bench.paper.results import Results
from ryu_bft.lab.bench.paper.verdicts import CLAIMS, EQUAL, SUSTAINED, Verdict, difference, shown
from ryu_bft.lab.bench.paper.windows import TIMELY_MS
from ryu_bft.lab.experiments.rows import SATURATED

VERDICTS_FILE = "verdicts.md"
_METHOD = f"""\
Figures are means over windows, ± their 95% confidence interval. Every protocol meets the same
arrivals and groups, so windows are compared in pairs. A comparison is reproduced if the interval
of the differences lies wholly on the paper's side. It is not reproduced if it lies wholly on the
other, or shows the two equal within {EQUAL:.0%}; and otherwise inconclusive. A claim is
reproduced if all of its comparisons are, and not reproduced if any one is not.

On real switches, links, clocks, and the computing of replicas and guards are all slowed by one
factor, and the results scaled back. Switches, clients and the disk are not slowed, so they count
for that many times less. The worked example is not slowed in this way. "On links" is the
response time in a simulation in which computing is free.

Response time is a window's median, from a request's arrival until a replica hears the last
switch's confirmation, over accepting runs. A run is accepting unless its request was executed in
the batch that closes an epoch, or was rejected and sent again. Messages per request leave out
heartbeats. Growth is named by the nearest whole power of n. A client is sustained if
{SUSTAINED:.0%} of its requests are served within {TIMELY_MS} ms.

"Saturated" means that the machine was over {SATURATED["real"]:.0%} busy or, if simulated, the
busiest replica over {SATURATED["simulated"]:.0%}. Times then say more about the machine than
about the protocol."""
_BASELINES = """\
No verdict rests on these. Response times here are over all requests that were served, so that a
protocol gains nothing by rejecting or batching the slow ones."""
_CORRECTION = """\
At the highest load, real replicas used {factor:.2f} times the CPU that the simulator charges.
"Corrected" is the simulated time with all that is not on links multiplied by that."""


@dataclass(frozen=True)
class Report:
    settings: str
    verdicts: list[Verdict]
    requests: dict[str, int]
    # Points at which a request went unserved, and clusters that could not be measured.
    problems: list[str]
    costs: Costs | None
    files: list[str]


def as_markdown(report: Report, design: Design, results: Results) -> str:
    lines = ["# Verdicts on the paper's claims", "", f"{report.settings}.", ""]
    summary = ((each.experiment, each.source, f"**{each.verdict}**") for each in report.verdicts)
    lines += _table(("Experiment", "Source", "Verdict"), summary)
    counts = " and ".join(f"{count} {source}" for source, count in report.requests.items())
    lines += [f"Requests measured: {counts or 'none'}.", ""]
    lines += [f"- {each.splitlines()[0]}" for each in report.problems] or ["Every one was served."]
    lines += ["", _METHOD, ""]
    for number, claim in CLAIMS.items():
        if verdicts := [each for each in report.verdicts if each.experiment == number]:
            lines += [f"## Experiment {number}", "", claim, ""]
        for verdict in verdicts:
            lines += [f"### {verdict.source.capitalize()}: {verdict.verdict}", ""]
            rows = (
                (c.statement, c.outcome, c.figures, c.cause, "yes" if c.saturated else "no")
                for c in verdict.checks
            )
            lines += _table(("Comparison", "Outcome", "Figures", "Cause", "Saturated"), rows)
    lines += _baselines(results)
    lines += _real_against_simulated(design, results)
    if projected := list(_projection(design, results)):
        lines += ["## Projection (simulated)", ""]
        header = "Switches", "n", "Protocol", "Response, ms", "Accepted", "Messages", "CPU"
        lines += _table(header, projected)
    if costs := report.costs:
        named = {
            name: getattr(costs, name) for name in costs.__struct_fields__ if name != "execute"
        }
        named |= {f"execute on {name}": seconds for name, seconds in costs.execute.items()}
        lines += ["## Measured costs that the simulator charges", ""]
        lines += _table(("Step", "µs"), ((name, round(1e6 * s)) for name, s in named.items()))
    return "\n".join(lines)


def _baselines(results: Results) -> list[str]:
    """All that the directory holds, each beside the paper's protocols at the same point."""
    rows = []
    for source, point in results.points():
        if point.setup.protocol in PROTOCOL_NAMES:
            continue
        own = results.series(source, point, "any_response_ms")
        others = (replace(point, setup=replace(point.setup, protocol=p)) for p in PROTOCOL_NAMES)
        gaps = (difference(results.series(source, p, "any_response_ms"), own) for p in others)
        figures = (results.series(source, point, f) for f in ("acceptance", "replica_messages"))
        place = f"{point.setup}, {point.rate:g}/s"
        rows.append((source, place, *map(shown, (own, *gaps, *figures))))
    header = "Source", "Point", "Response, ms", *(f"{p.upper()} less it" for p in PROTOCOL_NAMES)
    table = _table((*header, "Accepted", "Messages"), rows)
    return ["## Baselines", "", _BASELINES, "", *table] if rows else []


def _real_against_simulated(design: Design, results: Results) -> list[str]:
    factor, rows = cpu_factor(design, results), []
    for each in comparisons(results, factor):
        point, corrected = each.point, each.corrected_ms
        cpu = (results.estimate(source, point, "replica_cpu_ms") for source in SOURCES)
        rows.append(
            (
                f"{point.setup}, {point.rate:g}/s",
                *(each.real, each.simulated, each.against(each.simulated.mean)),
                *((f"{corrected:.1f}", each.against(corrected)) if corrected else ("", "")),
                " and ".join(map(str, cpu)),
            )
        )
    if not rows:
        return []
    lines = ["## Real against simulated", ""]
    if factor:
        lines += [_CORRECTION.format(factor=factor), ""]
    header = "Point", "Real, ms", "Simulated, ms", "Agree", "Corrected, ms", "Agree"
    return lines + _table((*header, "Replicas' CPU a request, real and simulated, ms"), rows)


def _projection(design: Design, results: Results) -> Iterator[Sequence[object]]:
    figures = "response_ms", "acceptance", "replica_messages", "cpu"
    for point in design.projection():
        if results.windows("simulated", point):
            switches = len(workload.topology_named(point.setup.topology).switches)
            estimates = (
                results.estimate("simulated", point, name) or "no data" for name in figures
            )
            yield switches, point.setup.replicas, title_of(point.setup.protocol), *estimates


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    lines = [header, ["---"] * len(header), *rows]
    return [*(f"| {' | '.join(map(str, line))} |" for line in lines), ""]
