"""`ryu-bft hosts` and `pin`."""

from typing import Any

import click

from ryu_bft.cli.options import client_options
from ryu_bft.cli.output import json_option, print_json, print_table
from ryu_bft.client.client import Client, KnownHost


@click.command()
@client_options
@json_option
def hosts(as_json: bool, **who: Any) -> None:
    """List who is where, and any conflict over an address."""
    with Client(**who) as client:
        listed = client.hosts()
    if as_json:
        print_json(listed)
    elif not listed:
        click.echo("no hosts")
    else:
        print_table(
            ("host", "mac", "vlan", "switch", "port", "state", "addresses"), map(_row, listed)
        )
        for conflict in dict.fromkeys(host.conflict for host in listed if host.conflict):
            click.echo(f"conflict: {conflict}")


def _row(host: KnownHost) -> tuple[str, ...]:
    marks = ("up" if host.up else "down", host.pinned and "pinned", host.conflict and "conflict")
    state = ", ".join(mark for mark in marks if mark)
    place = str(host.vlan or "-"), host.switch, str(host.port)
    return host.name, host.mac, *place, state, " ".join(host.addresses)


@click.command()
@click.argument("host")
@click.option("--off", is_flag=True, help="Let it move again.")
@client_options
@json_option
def pin(host: str, off: bool, as_json: bool, **who: Any) -> None:
    """Hold a host to the port that it is on, so that a clone of its MAC address takes nothing."""
    with Client(**who) as client:
        found = client.pin(host, not off)
    if as_json:
        print_json(found)
    elif off:
        click.echo(f"{found.name} may move")
    else:
        click.echo(f"{found.name} is pinned to {found.switch} port {found.port}")
