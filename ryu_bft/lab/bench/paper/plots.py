"""One picture for each experiment, with a row for real figures and a row for simulated ones."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ryu_bft.consensus.settings import title_of
from ryu_bft.lab.bench.paper import workload
from ryu_bft.lab.bench.paper.design import FAT_TREE, INTERNET2, SOURCES, Design, Point, Source
from ryu_bft.lab.bench.paper.results import Results
from ryu_bft.lab.bench.paper.verdicts import SUSTAINED

# From Okabe and Ito's palette, which the colour-blind can tell apart.
_LOOKS = {"mpbft": ("#D55E00", "s"), "sbft": ("#0072B2", "^"), "obft": ("#009E73", "o")}
_BASELINE_LOOKS = ("#CC79A7", "D"), ("#E69F00", "v"), ("#56B4E9", "P")
_NETWORKS = {FAT_TREE: "fat tree", INTERNET2: "Internet2"}
_RESPONSE = "median response time, ms"
_X: dict[str, Callable[[Point], float]] = {
    "tolerated Byzantine replicas, f": lambda point: point.setup.f,
    "replicas, n": lambda point: point.setup.replicas,
    "requests a second": lambda point: point.rate,
    "switches": lambda point: len(workload.topology_named(point.setup.topology).switches),
}
_F, _N, _RATE, _SWITCHES = _X
_PROTOCOL = "protocol"


@dataclass(frozen=True)
class _Panel:
    title: str
    points: Sequence[Point]
    x: str
    figure: str
    y: str

    @property
    def looks(self) -> dict[str, tuple[str, str]]:
        baselines = {p.setup.protocol: None for p in self.points if p.setup.protocol not in _LOOKS}
        return _LOOKS | dict(zip(baselines, cycle(_BASELINE_LOOKS)))

    def place(self, point: Point) -> float:
        if self.x == _PROTOCOL:
            return list(self.looks).index(point.setup.protocol)
        return _X[self.x](point)


def draw_all(directory: Path, design: Design, results: Results) -> list[Path]:
    drawn = []
    for name, (title, panels) in _pictures(design).items():
        needed = [point for panel in panels for point in panel.points]
        sources = [s for s in SOURCES if any(results.windows(s, point) for point in needed)]
        if name == "projection":
            is_there = any(results.windows("simulated", point) for point in design.projection())
            sources = ["simulated"] if is_there else []
        if sources:
            drawn.append(directory / f"{name}.png")
            _draw(title, panels, sources, results).savefig(drawn[-1], dpi=130)
    return drawn


def _pictures(design: Design) -> dict[str, tuple[str, list[_Panel]]]:
    def by_network(experiment: int, x: str) -> list[_Panel]:
        points = design.points(experiment)
        return [
            _Panel(_NETWORKS[name], _on(name, points), x, "response_ms", _RESPONSE)
            for name in design.topologies
        ]

    third, fourth, fifth = (design.points(number) for number in (3, 4, 5))
    most, projected = design.projected_sizes[-1], design.projection()
    grown = _on(FAT_TREE, [*fourth, *projected])
    widened = [point for point in projected if point.setup.replicas == most]
    each = "messages per request"
    return {
        "1-faults": (f"1. Response time as f rises (n = {design.fault_size})", by_network(1, _F)),
        "2-replicas": ("2. Response time as n rises (groups of 3)", by_network(2, _N)),
        "3-acceptance": (
            f"3. Acceptance as the load rises (fat tree, n = {design.sizes[0]})",
            [
                _Panel("accepting runs", third, _RATE, "acceptance", "share of requests"),
                _Panel("all requests", third, _RATE, "any_response_ms", _RESPONSE),
            ],
        ),
        "4-messages": (
            "4. Messages as n rises (fat tree, groups of 3)",
            [
                _Panel("between replicas", fourth, _N, "replica_messages", each),
                _Panel("replicas to switches", fourth, _N, "switch_messages", each),
                _Panel(
                    "heartbeats, apart", fourth, _N, "heartbeats_per_second", "messages a second"
                ),
            ],
        ),
        "5-example": (
            "5. The worked example: five unequal replicas, two clients",
            [
                _Panel(
                    "the worse-off client", fifth, _PROTOCOL, "timely", "share served within 1 s"
                ),
                _Panel("all requests", fifth, _PROTOCOL, "any_response_ms", _RESPONSE),
            ],
        ),
        "projection": (
            "Projection to larger clusters and fat trees (simulated only)",
            [
                _Panel("20 switches", grown, _N, "response_ms", _RESPONSE),
                _Panel("20 switches, between replicas", grown, _N, "replica_messages", each),
                _Panel(f"n = {most}", widened, _SWITCHES, "response_ms", _RESPONSE),
            ],
        ),
    }


def _on(topology: str, points: Iterable[Point]) -> list[Point]:
    return [point for point in points if point.setup.topology == topology]


def _draw(
    title: str, panels: Sequence[_Panel], sources: Sequence[Source], results: Results
) -> Figure:
    size = max(7.5, 4.0 * len(panels)), 0.9 + 3.1 * len(sources)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, fontweight="bold")
    grid = figure.subplots(len(sources), len(panels), squeeze=False)
    for source, row in zip(sources, grid, strict=True):
        for panel, axes in zip(panels, row, strict=True):
            _fill(
                axes, replace(panel, title=f"{source.capitalize()}: {panel.title}"), source, results
            )
    handles = [
        Line2D([], [], color=colour, marker=marker, label=title_of(name))
        for name, (colour, marker) in panels[0].looks.items()
    ]
    hollow = Line2D([], [], color="0.3", marker="o", markerfacecolor="white", linestyle="")
    hollow.set_label("processors too busy")
    bar = Line2D([], [], color="0.3", marker="|", markersize=12, linestyle="", label="95% interval")
    figure.legend(
        handles=[*handles, hollow, bar], loc="outside lower center", ncols=6, frameon=False
    )
    return figure


def _fill(axes: Axes, panel: _Panel, source: Source, results: Results) -> None:
    place, looks = panel.place, panel.looks
    ticks, means = sorted({place(point) for point in panel.points}), []
    span = ticks[-1] - ticks[0] or 1
    for turn, (protocol, (colour, marker)) in enumerate(looks.items()):
        # Side by side, so that no interval hides another.
        shift = 0 if panel.x == _PROTOCOL else (turn - (len(looks) - 1) / 2) * 0.015 * span
        line = []
        for point in sorted(panel.points, key=place):
            estimate = results.estimate(source, point, panel.figure)
            if point.setup.protocol != protocol or estimate is None:
                continue
            x, is_saturated = place(point) + shift, results.is_saturated(source, point)
            line.append((x, estimate.mean))
            face = "white" if is_saturated else colour
            axes.plot(x, estimate.mean, marker, color=colour, markerfacecolor=face, zorder=3)
            if math.isfinite(estimate.margin):
                axes.vlines(x, estimate.low, estimate.high, color=colour, alpha=0.6)
        axes.plot(
            *zip(*line, strict=True), color=colour, linestyle=":" if source != "real" else "-"
        )
        means += [mean for _, mean in line]
    names = list(map(title_of, looks)) if panel.x == _PROTOCOL else None
    axes.set_xticks(ticks, names)
    edge = span * (0.25 if names else 0.08 if len(ticks) > 1 else 0.2)
    axes.set(xlim=(ticks[0] - edge, ticks[-1] + edge), title=panel.title, ylabel=panel.y)
    axes.set_xlabel("" if names else panel.x)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.3)
    _scale(axes, panel, means)


def _scale(axes: Axes, panel: _Panel, means: Sequence[float]) -> None:
    """By the means, since one wide interval would flatten everything else."""
    if not means:
        axes.text(0.5, 0.5, "no data", ha="center", transform=axes.transAxes)
    elif panel.figure == "acceptance":
        axes.set_ylim(-0.04, 1.05)
    elif panel.figure == "timely":
        axes.set_ylim(-0.04, 1.1)
        axes.axhline(SUSTAINED, color="0.4", linestyle="--", linewidth=1)
        axes.text(-0.45, SUSTAINED + 0.02, "sustained", color="0.4")
    elif panel.y == _RESPONSE and max(means) > 10 * min(means):
        axes.set(yscale="log", ylim=(min(means) / 2, max(means) * 2), ylabel=f"{panel.y} (log)")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, 1.3 * max(means) or 1)
