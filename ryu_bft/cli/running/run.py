"""`ryu-bft run`."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ryu_bft.cli.options import (
    agreement_options,
    application_for,
    application_options,
    chosen_agreement,
    fault_option,
    parse_fault,
)
from ryu_bft.common.errors import InputError
from ryu_bft.hosting.starting.choose import specify
from ryu_bft.lab.local import arguments
from ryu_bft.lab.local.bundles import LocalPlan
from ryu_bft.lab.local.cluster import LocalCluster, check_fault


@click.command(context_settings={"ignore_unknown_options": True})
@click.version_option(package_name="ryu-bft")
@agreement_options
@application_options
@fault_option
@click.option(
    "--dir",
    "directory",
    type=click.Path(path_type=Path),
    help="Keep the state and the logs here, and go on from them next time.",
)
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="[APP]... [RYU-MANAGER OPTIONS]")
def run(
    words: tuple[str, ...], faults: tuple[str, ...], directory: Path | None, **given: Any
) -> None:
    """Take the place of `ryu-manager`, with the same arguments. With no APP, run the router.

    It starts the replicas and guards on this machine, and listens for switches on loopback, ports
    6653 and 6633. One machine shows the behaviour, and does not give the protection.

    \b
    ryu-bft run my_app.py --observe-links
    ryu-bft run ryu.app.simple_switch_13 --fault c2:rogue-flow
    """
    manager = arguments.parse(words)
    unused = [w for w in manager.for_the_app if w.startswith("-") and not w.startswith("--config-")]
    if unused and not manager.apps:
        raise InputError(f"{unused[0]} is for a Ryu app; name one, or leave that out")
    settings, count = chosen_agreement(given)
    application = application_for(
        given, settings, manager.apps, [shlex.join(manager.for_the_app)], specify
    )
    plan = LocalPlan(settings, count, application)
    planned = [parse_fault(text) for text in faults]
    for name, kind in planned:
        check_fault(plan, name, kind)
    LocalCluster(plan, manager, _say).serve(directory, planned)


def _say(text: str) -> None:
    # After a hang-up there is no terminal, and the cluster must still be cleared away.
    with suppress(OSError):
        click.echo(f"ryu-bft: {text}", err=True)
