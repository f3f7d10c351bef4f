"""`ryu-bft simulate`."""

import re
import shlex
import sys
import time
from dataclasses import replace
from typing import Any

import click

from ryu_bft.cli.options import policy_option, protocol_option
from ryu_bft.cli.output import json_option, print_json, print_table, progress
from ryu_bft.common.errors import InputError
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.deployment.bundle import load_factory
from ryu_bft.lab.simulation.campaign import REACH, Summary, run_seeds
from ryu_bft.lab.simulation.options import Options
from ryu_bft.lab.simulation.scenario import run_seed

_PROGRESS_SECONDS = 5
_BY_SEED = "By default each seed chooses."


@click.command()
@protocol_option
@click.option(
    "--replicas",
    type=click.IntRange(min=1),
    metavar="N",
    help="By default each seed chooses, from 4 to 13.",
)
@click.option("--max-byzantine", type=click.IntRange(min=0), metavar="F", help=_BY_SEED)
@click.option("--max-crashed", type=click.IntRange(min=0), metavar="A", help=_BY_SEED)
@click.option("--paper/--no-paper", default=None, help=f"Paper mode. {_BY_SEED}")
@click.option(
    "--seeds",
    default="0:100",
    show_default=True,
    metavar="A:B",
    help="From A up to, and not including, B; or one number.",
)
@click.option("--jobs", type=click.IntRange(min=1), metavar="J", help="By default, one per core.")
@click.option("--trace", is_flag=True, help="Print all that happens in one seed.")
@click.option("--application", metavar="MODULE:CLASS", help="Run this in place of the router.")
@click.option(
    "--hosted/--no-hosted", default=None, help="Host an app. By default, in every fourth seed."
)
@click.option(
    "--fault",
    "liars",
    multiple=True,
    metavar="KIND|FILE.py:CLASS",
    help=f"One replica lies so. It can be repeated. {_BY_SEED}",
)
@policy_option
@json_option
def simulate(
    seeds: str, jobs: int | None, trace: bool, application: str | None, as_json: bool, **fixed: Any
) -> None:
    """Run the real replica, guard and client code through seeded faults, and check the result.

    Needs no root and no switches. Exits with 1 if any seed shows a violation.
    """
    fixed["liars"] = liars = fixed["liars"] or None
    if liars and liars[1:] and fixed["max_byzantine"] is None:
        fixed["max_byzantine"] = len(liars)
    chosen, options = _parse_seeds(seeds), Options(**fixed)
    options.check_names()
    if trace and chosen[1:]:
        raise InputError(f"--trace follows one seed: add --seeds {chosen.start}")
    if options.hosted and application:
        raise InputError("--hosted runs an app of its own: leave out either it or --application")
    f, a = options.max_byzantine or 0, options.max_crashed or 0
    Quorums(options.replicas or 3 * f + 2 * a + 1, f, a)
    if liars and options.max_byzantine is not None and len(liars) > f:
        raise InputError(f"--fault makes more than {f} replicas lie; raise --max-byzantine")
    if application:
        options = replace(options, application=load_factory(application))

    summary, told_at = Summary(options.protocol), time.monotonic()
    findings = (
        [run_seed(options, chosen.start, progress if as_json else click.echo)]
        if trace
        else run_seeds(options, chosen, jobs)
    )
    progress(f"simulating {options.protocol}, seeds {chosen.start}:{chosen.stop}")
    for finding in findings:
        summary.add(finding, lambda seed: _replay_command(options, application, seed))
        if finding.violation:
            failure = summary.violations[-1]
            progress(f"seed {failure.seed} violates {failure.check}: {failure.detail}")
            progress(f"  replay it: {failure.replay}")
        if time.monotonic() - told_at > _PROGRESS_SECONDS:
            told_at = time.monotonic()
            progress(f"{summary.seeds} of {chosen.stop - chosen.start} seeds")

    if as_json:
        print_json(summary.document())
    else:
        _print_summary(summary)
    if summary.violations:
        sys.exit(1)


def _parse_seeds(text: str) -> range:
    if match := re.fullmatch(r"([0-9]{1,18})(?::([0-9]{1,18}))?", text.strip()):
        first = int(match[1])
        if seeds := range(first, int(match[2] or first + 1)):
            return seeds
    raise InputError(f"--seeds {text!r}: write one number, or A:B with A below B, such as 0:100")


def _replay_command(options: Options, application: str | None, seed: int) -> str:
    flags = {
        "--protocol": options.protocol,
        "--replicas": options.replicas,
        "--max-byzantine": options.max_byzantine,
        "--max-crashed": options.max_crashed,
        "--application": application,
        "--policy": options.policy,
        "--seeds": seed,
    }
    words = [str(word) for pair in flags.items() if pair[1] is not None for word in pair]
    words += [word for kind in options.liars or () for word in ("--fault", kind)]
    if options.paper is not None:
        words.append("--paper" if options.paper else "--no-paper")
    if options.hosted is not None:
        words.append("--hosted" if options.hosted else "--no-hosted")
    return shlex.join(["ryu-bft", "simulate", *words, "--trace"])


def _print_summary(summary: Summary) -> None:
    click.echo(
        f"{summary.protocol}: {summary.seeds} seeds, {summary.completed} of {summary.requests} "
        f"requests answered, {len(summary.violations)} violations\n"
    )
    rows = [(words, summary.reached[event]) for event, words in REACH.items()]
    print_table(("Reached", "Seeds"), rows)
