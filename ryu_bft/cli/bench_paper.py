"""`ryu-bft bench paper`."""

import math
from dataclasses import replace
from pathlib import Path

import click

from ryu_bft.cli.output import json_option, print_json, print_table, progress
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.lab.bench.paper.design import EXPERIMENTS, QUICK, SOURCES, Design
from ryu_bft.lab.emulation.sandbox import enter_sandbox, missing_parts


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="paper-results",
    show_default=True,
    help="For the CSV files, plots and verdicts. A run resumes from what is there.",
)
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
    help=f"Windows for each point.  [default: {Design.repeats}; {QUICK.repeats} if quick]",
)
@click.option(
    "--seconds",
    type=click.FloatRange(0.5, 60),
    help=f"Length of a window.  [default: {Design.seconds:g}; {QUICK.seconds:g} if quick]",
)
@click.option(
    "--dilation",
    type=click.IntRange(1, 100),
    help="Slow real time down by this factor, so that the cores stay under half busy.  "
    f"[default: {Design.dilation:g}; {QUICK.dilation:g} if quick]",
)
@json_option
def paper(
    out: Path,
    quick: bool,
    only: tuple[int, ...],
    simulated_only: bool,
    repeats: int | None,
    seconds: float | None,
    dilation: int | None,
    as_json: bool,
) -> None:
    """Run the paper's five experiments, on real switches and simulated, and judge its claims."""
    if seconds and math.isnan(seconds):
        raise InputError("--seconds needs a number, such as 2")
    design = QUICK if quick else Design()
    design = replace(design, repeats=repeats or design.repeats, seconds=seconds or design.seconds)
    design = replace(design, dilation=dilation or design.dilation)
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
