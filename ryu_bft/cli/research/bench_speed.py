"""`ryu-bft bench size`."""

import click

from ryu_bft.cli.output import json_option
from ryu_bft.cli.research.bench_targets import _report
from ryu_bft.lab.bench.size import run as run_size


@click.command()
@json_option
def size(as_json: bool) -> None:
    """The CPU for one reservation on 20 switches and on 980, as reservations pile up."""
    _report(run_size(), as_json)
