"""`ryu-bft dashboard`."""

import signal
from contextlib import suppress
from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.cli.output import progress
from ryu_bft.client.dashboard.poller import Poller
from ryu_bft.client.dashboard.server import USUAL_PORT, serving
from ryu_bft.client.dashboard.site import Site


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    help=f"On 127.0.0.1. With 0, any free one. Default: {USUAL_PORT}, if that is free.",
)
@client_options
def dashboard(port: int | None, **who: Any) -> None:
    """Serve a live, read-only page about the network, the replicas and their faults."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), connect(**who) as connection:
        poller = Poller(connection)
        with serving(Site(connection.bundle, poller).get, port) as url:
            click.echo(url)
            progress("Open that in a browser. Ctrl-C stops the dashboard.")
            poller.run()
