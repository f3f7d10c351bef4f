"""`ryu-bft explain`."""

from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.cli.output import json_option, print_json
from ryu_bft.client.tracing import explain as tracing
from ryu_bft.client.tracing.headers import TracedTraffic
from ryu_bft.client.tracing.report import Explanation
from ryu_bft.common.errors import InputError
from ryu_bft.common.text import printable
from ryu_bft.common.units import parse_bandwidth
from ryu_bft.lab.local.wiring import local_wiring

_PORT = click.IntRange(1, 65535)


@click.command()
@click.argument("src")
@click.argument("dst")
@click.option(
    "--protocol",
    "--proto",
    type=click.Choice(["icmp", "tcp", "udp"], case_sensitive=False),
    help="Default: a ping, or TCP if there is a port.",
)
@click.option("--port", type=_PORT, help="The destination port (80).")
@click.option("--source-port", type=_PORT, help="The source port (49152).")
@click.option("--bandwidth", help="Also see whether so much could be reserved.")
@client_options
@json_option
def explain(
    src: str, dst: str, protocol: Any, bandwidth: str | None, as_json: bool, **given: Any
) -> None:
    """Say whether SRC reaches DST by the switches' real tables, and if not, why. It sends nothing.

    A host is a name, an IP or a MAC address, perhaps with %VLAN. One that the cluster does not
    know is IP,MAC@SWITCH:PORT.
    """
    ports = {name: port for name in ("port", "source_port") if (port := given.pop(name))}
    if ports and protocol == "icmp":
        raise InputError("a port needs a protocol: tcp or udp")
    traffic = TracedTraffic(protocol or ("tcp" if ports else "icmp"), **ports)
    bps = None if bandwidth is None else parse_bandwidth(bandwidth)
    with connect(**given) as connection:
        # Only `ryu-bft run` starts without a topology.
        look_around = None if connection.bundle.topology.switches else local_wiring
        found = tracing.explain(connection, src, dst, traffic, bps, look_around)
    if as_json:
        print_json(found)
    else:
        click.echo("\n".join(map(printable, _lines(found))))


def _lines(found: Explanation) -> list[str]:
    lines = []
    for leg in found.legs:
        lines.append(leg.packet)
        for step in leg.steps:
            lines.append(f"  {step.switch}, in at port {step.in_port}: {step.action}")
            lines += [f"      {rule}" for rule in step.rules]
        lines += [f"  {leg.end.reason}", ""]
    return [
        *lines,
        found.summary,
        *([f"The rule: {found.rule}"] if found.rule else []),
        *found.notes,
    ]
