"""What `ryu-bft member` does for a replica. In an emulation that includes starting and stopping."""

from contextlib import suppress
from pathlib import Path

import click
import msgspec
from msgspec.structs import replace

from ryu_bft.cli.output import progress
from ryu_bft.cli.trying.network import emulation_of
from ryu_bft.client.amending import Amender
from ryu_bft.client.connection import Connection
from ryu_bft.client.membership import Registrar
from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.deployment.config import MemberConfig
from ryu_bft.deployment.create import FIRST_METRICS_PORT, Authority, listen_on, member_config
from ryu_bft.lab.emulation.control import call

CATCH_UP_SECONDS = 120.0


def add_replica(
    admin: Connection, name: str, address: str | None, authority: Authority, target: Path
) -> None:
    if emulation := emulation_of(admin):
        if address or target != admin.bundle.directory.resolve().parent / name:
            raise InputError("an emulation starts the replica itself; leave out --address, --out")
        _add_emulated(admin, member_config(name).name, authority, target, emulation)
        return
    if address is None:
        raise InputError(f"say where the others will reach {name}, with --address HOST:PORT")
    try:
        parsed = Address.parse(address)
    except ValueError as error:
        raise InputError(f"--address: {error}") from None
    seniority = len({each for c in admin.requester.charter_history.charters for each in c.everyone})
    config = replace(
        member_config(name),
        listen=(listen_on(parsed),),
        metrics=f"127.0.0.1:{FIRST_METRICS_PORT + seniority % 99 + 1}",
        log_format=admin.bundle.member.log_format,
    )
    Registrar(admin).add_replica(config, str(parsed), authority, target)
    click.echo(
        f"{name} is admitted. Move {target} to its machine, and start it with `ryu-bft replica`.\n"
        "It counts once it has caught up, which `ryu-bft status` shows."
    )


def _add_emulated(
    admin: Connection, name: str, authority: Authority, target: Path, emulation: Path
) -> None:
    """It is started first, so that the change completes even if this command is killed."""
    address, fields = call(emulation, "plan-replica", name)
    config, is_started = msgspec.convert(fields, MemberConfig), False

    def start() -> None:
        nonlocal is_started
        is_started = call(emulation, "start-replica", name)

    try:
        Registrar(admin).add_replica(config, address, authority, target, start)
    except RefusedError:
        if is_started and not target.exists():
            with suppress(RyuBftError):
                call(emulation, "stop-replica", name)
        raise
    progress(f"{name} is admitted, and is catching up")
    amender = Amender(admin)
    amender.await_promotion(name, max(admin.timeout, CATCH_UP_SECONDS))
    click.echo(f"{name} counts now; {_summary(admin)}")


def remove_replica(admin: Connection, name: str) -> None:
    Amender(admin).remove(name)
    if emulation := emulation_of(admin):
        call(emulation, "stop-replica", name)
        click.echo(f"{name} is removed and stopped; {_summary(admin)}")
    else:
        click.echo(f"{name} is removed; {_summary(admin)}. Stop it, and destroy its key.")


def _summary(admin: Connection) -> str:
    quorums = admin.quorums
    return f"n = {quorums.n}, f = {quorums.f}, a = {quorums.a}"
