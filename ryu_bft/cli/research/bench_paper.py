"""`ryu-bft bench paper`."""

import math
from dataclasses import replace
from pathlib import Path

import click

from ryu_bft.cli.output import json_option, print_json, print_table, progress
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.lab.bench.paper.design import EXPERIMENTS, QUICK, SHORT, SOURCES, Design
from ryu_bft.lab.emulation.sandbox import enter_sandbox, missing_parts
from ryu_bft.lab.plug_ins.loading import load_protocol


def _defaults(field: str) -> str:
    full, short, quick = (getattr(design, field) for design in (Design(), SHORT, QUICK))
    return f"[default: {full:g}; {short:g} if short; {quick:g} if quick]"


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="paper-results",
    show_default=True,
    help="For the CSV files, plots and verdicts. A run resumes from what is there.",
)
@click.option("--short", is_flag=True, help="Fewer points and runs, in two hours and not a day.")
@click.option("--quick", is_flag=True, help="Small clusters on the fat tree, in a few minutes.")
@click.option(
    "--only",
    type=click.IntRange(EXPERIMENTS[0], EXPERIMENTS[-1]),
    multiple=True,
    metavar="N",
    help="Just this experiment; may be repeated. The projection runs with 4.",
)
@click.option("--simulated-only", is_flag=True, help="Needs neither root nor Open vSwitch.")
@click.option(
    "--repeats",
    type=click.IntRange(2, 100),
    help=f"Windows for each point.  {_defaults('repeats')}",
)
@click.option(
    "--seconds",
    type=click.FloatRange(0.5, 60),
    help=f"Length of a window.  {_defaults('seconds')}",
)
@click.option(
    "--dilation",
    type=click.IntRange(1, 100),
    help="Slow real time down by this factor, so that the cores stay under half busy.  "
    + _defaults("dilation"),
)
@click.option(
    "--baseline",
    "baselines",
    multiple=True,
    metavar="FILE.py:Class",
    help="Also measure this plug-in protocol, such as examples/pbft.py:Pbft; may be repeated.",
)
@json_option
def paper(
    out: Path,
    short: bool,
    quick: bool,
    only: tuple[int, ...],
    simulated_only: bool,
    repeats: int | None,
    seconds: float | None,
    dilation: int | None,
    baselines: tuple[str, ...],
    as_json: bool,
) -> None:
    """Run the paper's five experiments, on real switches and simulated, and judge its claims."""
    if seconds and math.isnan(seconds):
        raise InputError("--seconds needs a number, such as 2")
    if short and quick:
        raise InputError("--short and --quick are two designs; give only one of them")
    design = QUICK if quick else SHORT if short else Design()
    design = replace(design, repeats=repeats or design.repeats, seconds=seconds or design.seconds)
    design = replace(design, dilation=dilation or design.dilation)
    design = replace(design, baselines=tuple(dict.fromkeys(filter(load_protocol, baselines))))
    if not simulated_only:
        if missing := missing_parts():
            raise RyuBftError(f"real switches need {', '.join(missing)}; or add --simulated-only")
        enter_sandbox()
    from ryu_bft.lab.bench.paper.run import Evaluation

    evaluation = Evaluation(out, design, progress)
    evaluation.measure(only or EXPERIMENTS, ("simulated",) if simulated_only else SOURCES)
    report = evaluation.report()
    if as_json:
        print_json(report)
    else:
        rows = [
            (
                each.experiment,
                each.source,
                each.verdict,
                sum(check.outcome == "reproduced" for check in each.checks),
                sum(check.outcome == "not reproduced" for check in each.checks),
                sum(check.outcome == "inconclusive" for check in each.checks),
            )
            for each in report.verdicts
        ]
        print_table(("experiment", "source", "verdict", "for", "against", "undecided"), rows)
        click.echo(f"\nThe figures are in {report.files[0]}, with CSV files and plots beside it.")
    if report.problems:
        raise RyuBftError("\n".join(report.problems))
