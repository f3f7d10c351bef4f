"""`ryu-bft config`: the settings that can change while the cluster runs."""

from typing import Any

import click
import msgspec

from ryu_bft.cli.options import client_options, connect, pairs
from ryu_bft.cli.output import json_option, print_json, print_table
from ryu_bft.cli.using.hosting import AFRESH
from ryu_bft.client.configuration import configure, read_configuration


@click.group()
def config() -> None:
    """Show and change f, a, the protocol, capacities, loads and the application's options."""


@config.command()
@client_options
@json_option
def show(as_json: bool, **who: Any) -> None:
    """Show the settings that are in force."""
    with connect(**who) as connection:
        found = read_configuration(connection)
    if as_json:
        print_json(found)
        return
    joining = f" Catching up: {' '.join(found.learners)}." if found.learners else ""
    click.echo(f"Charter {found.charter}. Replicas: {' '.join(found.replicas)}.{joining}\n")
    print_table(("key", "value"), ((key, _shown(it)) for key, it in found.settings.items()))


@config.command("set")
@click.argument("settings", nargs=-1, required=True, metavar="KEY=VALUE...")
@client_options
def set_(settings: tuple[str, ...], **who: Any) -> None:
    """Change settings, all of them or none. KEY=null brings back what cluster.toml has.

    \b
    f, a, protocol
    capacity.REPLICA, load.REQUESTER, location.MEMBER
    default_capacity, default_load, max_delay_ms
    option.NAME, for the application; a hosted app then starts afresh, without its memory
    """
    changes = pairs("config set", settings)
    with connect(**who) as connection:
        is_app_restarted = configure(connection, changes)
    click.echo(f"in force: {' '.join(f'{key}={_shown(it)}' for key, it in changes.items())}")
    if is_app_restarted:
        click.echo(AFRESH)


def _shown(value: object) -> str:
    """As it would be typed."""
    if isinstance(value, str) and value.isprintable():
        return value
    return msgspec.json.encode(value).decode().removesuffix(".0")
