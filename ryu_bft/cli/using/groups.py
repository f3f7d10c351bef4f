"""`ryu-bft groups`: an administrator's say over the REASSIGNER."""

from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.common.messages.service import BarReassigner


@click.group()
def groups() -> None:
    """Undo the REASSIGNER's work. `ryu-bft status` shows the groups."""


@groups.command()
@client_options
def reset(**who: Any) -> None:
    """Go back to the founding groups, and refuse the REASSIGNER's assignments from now on."""
    with connect(**who) as connection:
        connection.request(BarReassigner(True))
    click.echo("the founding groups hold, until `ryu-bft groups resume`")


@groups.command()
@client_options
def resume(**who: Any) -> None:
    """Take the REASSIGNER's assignments again."""
    with connect(**who) as connection:
        connection.request(BarReassigner(False))
    click.echo("the REASSIGNER sets the groups again")
