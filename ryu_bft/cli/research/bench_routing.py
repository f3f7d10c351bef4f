"""`ryu-bft bench reroute` and `guarantee`."""

import click

from ryu_bft.cli.output import json_option
from ryu_bft.cli.research.bench_targets import _report
from ryu_bft.consensus.settings import PROTOCOL_NAMES, ProtocolName
from ryu_bft.lab.bench.guarantee import run as run_guarantee
from ryu_bft.lab.bench.reroute import run as run_reroute
from ryu_bft.lab.emulation.sandbox import enter_sandbox


@click.command()
@click.option("--reservations", type=click.IntRange(1, 30_000), default=12_000, show_default=True)
@click.option("--protocol", type=click.Choice(PROTOCOL_NAMES), help="Default: each in turn.")
@json_option
def reroute(reservations: int, protocol: ProtocolName | None, as_json: bool) -> None:
    """Cut a link under many reservations: how soon they move, and how unrelated flows fare."""
    enter_sandbox()
    _report(run_reroute(reservations, protocol), as_json)


@click.command()
@json_option
def guarantee(as_json: bool) -> None:
    """What one TCP stream gets of its reservation, with and without congestion."""
    enter_sandbox()
    _report(run_guarantee(), as_json)
