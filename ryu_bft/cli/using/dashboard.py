"""`ryu-bft dashboard`."""

import signal
from contextlib import closing, suppress
from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.cli.output import progress
from ryu_bft.client.dashboard.following import Dashboard
from ryu_bft.client.dashboard.server import USUAL_PORT, serving


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    help=f"On 127.0.0.1. With 0, any free one. Default: {USUAL_PORT}, if that is free.",
)
@client_options
def dashboard(port: int | None, **who: Any) -> None:
    """Serve a live, read-only page about the network, its health and its replicas."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        closing(Dashboard(lambda: connect(**who))) as board,
        serving(board.get, port) as url,
    ):
        click.echo(url)
        progress("Open that in a browser. Ctrl-C stops the dashboard.")
        board.run()
