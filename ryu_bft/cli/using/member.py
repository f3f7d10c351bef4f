"""`ryu-bft member`: who belongs to a running deployment."""

from pathlib import Path
from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.cli.output import json_option, print_json, print_table
from ryu_bft.cli.using.replicas import add_replica, remove_replica
from ryu_bft.client.connection import Connection
from ryu_bft.client.membership import Registrar
from ryu_bft.common.errors import InputError, RefusedError
from ryu_bft.deployment.create import AUTHORITY, Authority

_INSTEAD = {
    "guard": "it goes with its switch, by `ryu-bft topology apply`",
    "reassigner": "`ryu-bft groups reset` shuts it out",
}

authority_option = click.option(
    "--authority",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The authority's directory. Default: beside the administrator's bundle.",
)
out_option = click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="Where to write the new bundle."
)


@click.group()
def member() -> None:
    """Add and remove clients and replicas, and replace keys, while the cluster runs."""


@member.command("list")
@client_options
@json_option
def list_(as_json: bool, **who: Any) -> None:
    """Show the roster."""
    with connect(**who) as admin:
        roster = [(m.name, m.role, m.key.hex()) for m in admin.survey().roster.values()]
    header = "name", "role", "key"
    if as_json:
        print_json([dict(zip(header, row, strict=True)) for row in roster])
    else:
        print_table(header, roster)


@member.command()
@click.argument("name")
@click.option(
    "--admin", "is_admin", is_flag=True, help="Let it release any flow and change members."
)
@click.option("--replica", "is_replica", is_flag=True, help="A replica, and not a client.")
@click.option("--gateway", "is_gateway", is_flag=True, help="The gateway of a hosted app.")
@click.option("--address", metavar="HOST:PORT", help="Where the others reach the new replica.")
@out_option
@authority_option
@client_options
def add(
    name: str,
    is_admin: bool,
    is_replica: bool,
    is_gateway: bool,
    address: str | None,
    out: Path | None,
    authority: Path | None,
    **who: Any,
) -> None:
    """Admit a client, replica or gateway, and write its bundle. An emulation starts a replica."""
    if is_admin + is_replica + is_gateway > 1 or (address and not is_replica):
        raise InputError(
            "--admin is for a client, and --address for a --replica; a --gateway is neither"
        )
    with connect(**who) as admin:
        target = out or _beside(admin, name)
        issuer = Authority(authority or _beside(admin, AUTHORITY))
        if is_replica:
            add_replica(admin, name, address, issuer, target)
            return
        if is_gateway:
            Registrar(admin).add_gateway(name, issuer, target)
        else:
            Registrar(admin).add_client(name, is_admin, issuer, target)
    click.echo(f"{name} is admitted; its bundle is {target}")


@member.command()
@click.argument("name")
@client_options
def remove(name: str, **who: Any) -> None:
    """Take a replica out of the cluster, or revoke a client. An emulation also stops a replica."""
    with connect(**who) as admin:
        registrar = Registrar(admin)
        role = registrar.member(name).role
        if role in ("guard", "reassigner"):
            raise RefusedError(f"{name} is a {role}; {_INSTEAD[role]}")
        if role not in ("client", "admin") and registrar.was_replica(name):
            remove_replica(admin, name)
            return
        registrar.revoke(name)
    click.echo(f"{name} is revoked")


@member.command()
@click.argument("name")
@client_options
def revoke(name: str, **who: Any) -> None:
    """Shut a client out. Its reservations stay until an administrator releases them."""
    with connect(**who) as admin:
        Registrar(admin).revoke(name)
    click.echo(f"{name} is revoked")


@member.command()
@click.argument("name")
@out_option
@authority_option
@client_options
def rekey(name: str, out: Path | None, authority: Path | None, **who: Any) -> None:
    """Give a member a new key and bundle. A convicted replica is thereby readmitted."""
    with connect(**who) as admin:
        target = out or _beside(admin, f"{name}.new")
        issuer = Authority(authority or _beside(admin, AUTHORITY))
        Registrar(admin).rekey(name, issuer, _beside(admin, name), target)
    click.echo(f"the old key of {name} is void; start it from the bundle {target}")


def _beside(admin: Connection, name: str) -> Path:
    return admin.bundle.directory.resolve().parent / name
