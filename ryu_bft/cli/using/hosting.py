"""`ryu-bft rest`, `check-app` and `restart-app`."""

import sys
from contextlib import suppress
from typing import Any

import click

from ryu_bft.cli.options import client_options, connect, hosted_spec, ryu_options
from ryu_bft.cli.output import json_option, print_json, progress, warn
from ryu_bft.client.hosted import is_hosting, need_hosting
from ryu_bft.client.renewals import renew_app
from ryu_bft.client.web.reservations import ReservationServer
from ryu_bft.client.web.rest import RestServer

AFRESH = "The app is starting afresh. The switches keep their rules, and connect anew."


@click.command()
@client_options
@click.option("--port", type=click.IntRange(0, 65535), default=8080, show_default=True)
@click.option("--listen", default="127.0.0.1", show_default=True, metavar="ADDRESS")
def rest(port: int, listen: str, **who: Any) -> None:
    """Serve a hosted app's HTTP routes, or the router's reservations, on the word of f + 1.

    \b
    ryu-bft rest &
    curl localhost:8080/stats/switches    # with ryu.app.ofctl_rest
    curl localhost:8080/openapi.json      # with the router
    """
    with connect(**who) as connection:
        member = connection.survey().roster.get(connection.bundle.name)
    is_admin = member is not None and member.role == "admin"
    kind = RestServer if is_hosting(connection.bundle) else ReservationServer
    with kind(listen, port, is_admin, lambda: connect(**who)) as server:
        if not server.address.is_local:
            warn(f"whoever reaches {listen} can now act as {connection.bundle.name}")
        click.echo(f"http://{server.address}/")
        with suppress(KeyboardInterrupt):
            server.serve_forever()


@click.command()
@client_options
@click.option("--keep-memory", is_flag=True, help="Give the new code what the old has learned.")
def restart_app(keep_memory: bool, **who: Any) -> None:
    """Load a hosted app's files anew on every replica, as after a restart of `ryu-manager`.

    The replicas try the files first. If they fail, the app goes on as it was.
    """
    with connect(**who) as connection:
        need_hosting(connection.bundle)
        renew_app(connection, keep_memory)
    if keep_memory:
        click.echo("The new code is taking over, with the app's memory and its switches.")
    else:
        click.echo(AFRESH)


@click.command()
@click.argument("apps", nargs=-1, required=True, metavar="APP...")
@ryu_options
@click.option("--get", "paths", multiple=True, metavar="PATH", help="Also call this HTTP route.")
@click.option("--replays", type=click.IntRange(1, 1000), default=5, show_default=True)
@click.option(
    "--seconds",
    type=click.IntRange(1, 3600),
    default=60,
    show_default=True,
    help="How long the run lasts by the app's clock.",
)
@json_option
def check_app(
    apps: tuple[str, ...],
    paths: tuple[str, ...],
    replays: int,
    seconds: int,
    as_json: bool,
    **ryu: Any,
) -> None:
    """Say whether Ryu apps, each a MODULE or FILE.py, are deterministic enough to be hosted.

    It records a short run on three made-up switches, and replays that in fresh processes. The exit
    code is 1 if a replay differs. It also restores a snapshot; if the app's memory cannot be kept,
    it names why, and the code is 3. It needs no root.
    """
    from ryu_bft.lab.app_check.check import check

    verdict = check(hosted_spec(apps, ryu, {}), paths, seconds, replays, progress)
    if as_json:
        print_json(verdict)
    else:
        click.echo(verdict.report())
    if not verdict.is_deterministic:
        sys.exit(1)
    sys.exit(0 if verdict.memory.is_kept else 3)
