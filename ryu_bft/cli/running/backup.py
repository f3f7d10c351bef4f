"""`ryu-bft backup` and `ryu-bft restore`."""

from contextlib import closing
from pathlib import Path
from typing import Any

import click

from ryu_bft.backup import restoring, sources
from ryu_bft.backup.file import check_target, vouched_state, write_backup
from ryu_bft.backup.taking import take_backup
from ryu_bft.cli.options import bundle_options, client_options, connect
from ryu_bft.cli.output import json_option, print_json, warn
from ryu_bft.cli.running.deploy import plan_members, replica_addresses
from ryu_bft.client.hosted import is_hosting
from ryu_bft.common.errors import InputError
from ryu_bft.deployment.bundle import Deployment
from ryu_bft.deployment.create import AUTHORITY

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("file", type=_PATH)
@client_options
@json_option
def backup(file: Path, directory: Path | None, as_json: bool, **who: Any) -> None:
    """Write a state that f + 1 replicas vouch for to FILE, while the cluster serves."""
    check_target(file)
    with closing(connect(directory, **who)) as admin:
        taken = take_backup(admin)
    machine = vouched_state(taken, admin.bundle, "what the replicas sent")
    write_backup(file, taken)
    state, signers = taken.label.state, sorted(voucher.signer for voucher in taken.vouchers)
    if sources.lacks_memory(machine, admin.bundle):
        warn(f"{file} lacks {sources.NO_MEMORY}; `ryu-bft status` says why")
    if as_json:
        print_json(
            {"file": str(file), "epoch": state.epoch, "bytes": state.size, "vouched_by": signers}
        )
    else:
        click.echo(
            f"{file} holds the state at epoch {state.epoch} ({state.size:,} bytes), "
            f"for which {', '.join(signers)} vouch"
        )
        if is_hosting(admin.bundle):
            files = sources.app_files(machine, admin.bundle)
            click.echo(f"It holds that state only, and not the app's {files}; copy those too.")


@click.command()
@click.argument("file", required=False, type=_PATH)
@click.option(
    "--survivor",
    type=_PATH,
    metavar="BUNDLE",
    help="In place of FILE: a stopped replica, whose store you trust.",
)
@click.option(
    "--authority",
    "authority_directory",
    type=_PATH,
    default=Path("deployment", AUTHORITY),
    show_default=True,
    metavar="DIR",
    help="The old authority's directory. Bundles beside it lend their member.toml.",
)
@click.option(
    "--out",
    type=_PATH,
    default="restored",
    show_default=True,
    metavar="DIR",
    help="Where to write the new bundles.",
)
@click.option(
    "--host",
    "hosts",
    multiple=True,
    metavar="HOST[:PORT]",
    help="Where a replica is to run; give one for each, in order. Default: where they ran.",
)
@click.option(
    "--revoke", "revoked", multiple=True, metavar="NAME", help="A client that is not to come back."
)
@click.option("--dry-run", is_flag=True, help="Only check the state, and say what would be lost.")
@bundle_options
@json_option
def restore(
    file: Path | None,
    survivor: Path | None,
    authority_directory: Path,
    out: Path,
    hosts: tuple[str, ...],
    revoked: tuple[str, ...],
    dry_run: bool,
    as_json: bool,
    **layout: Any,
) -> None:
    """Make a new cluster from the backup in FILE: a bundle with a new key for every member."""
    if (authority_directory / AUTHORITY).is_dir():
        authority_directory /= AUTHORITY
    authority = Deployment(authority_directory)
    if file and not survivor:
        salvage = sources.from_backup(file, authority)
    elif survivor and not file:
        salvage = sources.from_survivor(survivor, authority)
    else:
        raise InputError("give either a backup's FILE or --survivor BUNDLE")
    machine = salvage.machine
    roles, replicas = restoring.roles_in(machine, revoked), list(machine.charter.names)
    addresses = replica_addresses(replicas, hosts or restoring.old_addresses(machine, authority))
    members = [
        restoring.as_before(member, authority, has_moved=bool(hosts))
        for member in plan_members(roles.items(), addresses, **layout)
    ]
    clients = [name for name, role in roles.items() if role in ("client", "admin")]
    lost = list(sources.losses(salvage, authority, clients))
    if not dry_run:
        if out.exists() and not (out.is_dir() and not any(out.iterdir())):
            raise InputError(f"{out} exists, and may hold keys; choose another --out")
        restoring.restore(machine, authority, members, addresses, out)
    if as_json:
        print_json({"vouched_by": salvage.vouched_by, "members": roles, "lost": lost})
        return
    word = "only your word for" if survivor else "the word of"
    click.echo(f"This state rests on {word} {', '.join(salvage.vouched_by)}. Lost are:")
    click.echo("\n".join(f"- {line}" for line in lost))
    if not dry_run:
        click.echo(
            f"Wrote {len(members)} bundles to {out}: "
            f"{', '.join(f'{name} at {address}' for name, address in addresses.items())}, "
            "the guards and the clients.\nPut each in the place of the member's old one; until "
            f"then that member obeys the old replicas. Keep {out / AUTHORITY} offline."
        )
