"""`ryu-bft groups`: an administrator's say over the REASSIGNER."""

from contextlib import closing
from pathlib import Path
from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.common.messages.service import BarReassigner


@click.group()
def groups() -> None:
    """Undo the REASSIGNER's work. `ryu-bft status` shows the groups."""


@groups.command()
@client_options
def reset(directory: Path | None, **who: Any) -> None:
    """Go back to the founding groups, and refuse the REASSIGNER's assignments from now on."""
    _bar(True, directory, who)
    click.echo("the founding groups hold, until `ryu-bft groups resume`")


@groups.command()
@client_options
def resume(directory: Path | None, **who: Any) -> None:
    """Take the REASSIGNER's assignments again."""
    _bar(False, directory, who)
    click.echo("the REASSIGNER sets the groups again")


def _bar(barred: bool, directory: Path | None, who: dict[str, Any]) -> None:
    with closing(connect(directory, **who)) as connection:
        connection.request(BarReassigner(barred))
