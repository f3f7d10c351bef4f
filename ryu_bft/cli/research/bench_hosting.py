"""`ryu-bft bench hosting`."""

from dataclasses import astuple

import click

from ryu_bft.cli.output import json_option, print_json, print_table, progress
from ryu_bft.consensus.settings import PROTOCOL_NAMES, ProtocolName, Settings
from ryu_bft.lab.emulation.sandbox import enter_sandbox


@click.command()
@click.option("--switches", type=click.IntRange(1, 32), default=4, show_default=True)
@click.option(
    "--protocol", type=click.Choice(PROTOCOL_NAMES), default=Settings().protocol, show_default=True
)
@click.option("--stand-ins", is_flag=True, help="Use light stand-ins for the switches.")
@json_option
def hosting(switches: int, protocol: ProtocolName, stand_ins: bool, as_json: bool) -> None:
    """Compare simple_switch_13 when it is hosted and under a plain ryu-manager."""
    from ryu_bft.lab.bench.hosting import run

    enter_sandbox()
    result = run(progress, switches, protocol, stand_ins)
    if as_json:
        print_json(result)
        return
    names = "median latency, ms", "p99 latency, ms", "packet-ins a second", "packets lost"
    rows = zip(names, astuple(result.plain), astuple(result.hosted), strict=True)
    print_table(("", "plain", "hosted"), rows)
    click.echo(
        f"\nHosted, it has {result.latency_ratio} times the latency, and "
        f"{result.throughput_ratio} of the throughput.\n{result.hardware}"
    )
