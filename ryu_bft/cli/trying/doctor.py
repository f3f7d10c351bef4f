"""`ryu-bft doctor`."""

import sys
from concurrent.futures import ThreadPoolExecutor

import click

from ryu_bft.cli.output import json_option, print_json
from ryu_bft.cli.trying.diagnosis import USES, diagnose


@click.command()
@click.argument("uses", nargs=-1, type=click.Choice(list(USES), case_sensitive=False))
@json_option
def doctor(uses: tuple[str, ...], as_json: bool) -> None:
    """Say what this machine lacks for each use, and how to get it.

    No machine needs them all, so the exit code is 1 only if a use that you name is not ready.
    """
    with ThreadPoolExecutor() as pool:
        found = list(pool.map(diagnose, dict.fromkeys(uses or USES)))
    if as_json:
        print_json({"uses": found})
    else:
        for each in found:
            click.echo(
                f"{each.use:<10} {'ready' if each.ready else 'NOT READY':<10} {each.purpose}"
            )
            for part in each.missing:
                click.echo(f"{'':<10} needs {part}")
    if uses and not all(each.ready for each in found):
        sys.exit(1)
