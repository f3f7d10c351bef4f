"""verdicts.md, and the same as data."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from ryu_bft.lab.bench.paper import workload
from ryu_bft.lab.bench.paper.design import Design
from ryu_bft.lab.bench.paper.results import SATURATED, Results
from ryu_bft.lab.bench.paper.simulated import Costs
from ryu_bft.lab.bench.paper.verdicts import CLAIMS, SUSTAINED, Verdict
from ryu_bft.lab.bench.paper.windows import TIMELY_MS

VERDICTS_FILE = "verdicts.md"
_METHOD = f"""\
Figures are means over successive windows of one start of the cluster, ± their 95% confidence
interval. Every protocol meets the same arrivals, so windows are compared in pairs. A comparison
is reproduced if the interval of the differences lies wholly on the paper's side, not reproduced
if wholly on the other, and otherwise inconclusive. A claim is reproduced if all of its comparisons
are, and not reproduced if any one is not.

Response time is a window's median, from a request's arrival until a replica hears the last
switch's confirmation, over accepting runs. A run is accepting unless its request was executed in
the batch that closes an epoch, or was rejected and sent again. Messages per request leave out
heartbeats. Growth is named by the nearest whole power of n. A client is sustained if
{SUSTAINED:.0%} of its requests are served within {TIMELY_MS} ms.

"Saturated" means that the processors were over {SATURATED:.0%} busy: the whole machine's, or, if
simulated, the busiest replica's. Times then say more about the machine than about the protocol."""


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
                (check.statement, check.outcome, check.figures, "yes" if check.saturated else "no")
                for check in verdict.checks
            )
            lines += _table(("Comparison", "Outcome", "Figures", "Saturated"), rows)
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


def _projection(design: Design, results: Results) -> Iterator[Sequence[object]]:
    figures = "response_ms", "acceptance", "replica_messages", "cpu"
    for point in design.projection():
        if results.windows("simulated", point):
            switches = len(workload.topology_named(point.setup.topology).switches)
            estimates = (
                results.estimate("simulated", point, name) or "no data" for name in figures
            )
            yield switches, point.setup.replicas, point.setup.protocol.upper(), *estimates


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    lines = [header, ["---"] * len(header), *rows]
    return [*(f"| {' | '.join(map(str, line))} |" for line in lines), ""]
