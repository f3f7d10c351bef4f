"""`ryu-bft status` and `ryu-bft evidence`."""

import time
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.cli.output import json_option, print_json, print_table, progress, warn
from ryu_bft.client.health import read_status, unreachable
from ryu_bft.client.network import read_blueprint
from ryu_bft.client.proofs import describe, verify_proof, write_proof
from ryu_bft.client.survey import ReplicaStatus, Status
from ryu_bft.common.errors import RyuBftError
from ryu_bft.consensus.settings import title_of
from ryu_bft.deployment.locate import find_deployment
from ryu_bft.deployment.observe.problems import ClusterHealth
from ryu_bft.hosting.failures.explain import TROUBLES
from ryu_bft.hosting.status import AppStatus


@click.command()
@client_options
@json_option
def status(as_json: bool, **who: Any) -> None:
    """Say whether the network works, and if not, why. Then show the replicas and the groups."""
    with connect(**who) as connection:
        try:
            found = read_status(connection, connection.survey(), read_blueprint(connection))
        except RyuBftError:
            if as_json:
                print_json({"health": unreachable(connection)})
            else:
                _print_health(unreachable(connection))
            raise
    if as_json:
        print_json(found)
    else:
        _print_status(found)


def _print_health(health: ClusterHealth) -> None:
    click.echo(f"Health: {health.state}")
    for (effect, remedy), alike in groupby(health.problems, lambda p: (p.effect, p.remedy)):
        for problem in alike:
            click.echo(f"- {problem.summary}")
        click.echo(f"    Effect: {effect}\n    Remedy: {remedy}")
    click.echo()


def _print_status(found: Status) -> None:
    assert found.health is not None
    _print_health(found.health)
    click.echo(
        f"{title_of(found.protocol)} with n = {len(found.replicas)}, f = {found.max_byzantine}, "
        f"a = {found.max_crashed}, at level {found.level}. Further faults that it can bear: "
        f"{found.faults_left}, of which Byzantine: {found.byzantine_left}.\n"
    )
    header = "replica", "state", "epoch", "state hash", "groups", "utilisation"
    print_table(header, map(_row, found.replicas))
    if found.learners:
        click.echo(f"Catching up, and not counted yet: {' '.join(found.learners)}")
    _print_by_value(("group", "serves"), {n: " ".join(g) for n, g in found.groups.items()})
    if found.is_reassigner_barred:
        click.echo("The REASSIGNER is barred, until `ryu-bft groups resume`.")
    spoken = {name: str(level or "no link") for name, level in found.member_levels.items()}
    _print_by_value(("highest level", "members"), spoken)
    if found.switches_behind:
        click.echo(f"\nNot yet confirmed by: {' '.join(found.switches_behind)}")
    if found.revision:
        click.echo(f"\nThe network is at revision {found.revision}.")
    in_use = {problem.name for problem in found.health.problems if problem.part == "drain"}
    if clear := [name for name in found.drained if name not in in_use]:
        click.echo(f"Drained: {', '.join(clear)}")
    if faulty := [cable for cable in found.cables if cable.state != "ok"]:
        click.echo("\nThese cables differ from the topology, and carry no flows:")
        print_table(("state", "finding"), ((cable.state, cable.summary) for cable in faulty))
    if found.app:
        _print_app(found.app)


def _print_app(app: AppStatus) -> None:
    running = "running" if app.is_running else "NOT running"
    code = f" (code {app.code[:12]})" if app.code else ""
    click.echo(
        f"\nHosted: {' '.join(app.apps)}{code}, which is {running}.\n"
        f"Run {app.run}, since {_date(app.started)}: {app.summary}.\n"
        f"Its switches: {' '.join(app.switches) or 'none'}"
    )
    if app.barred:
        click.echo(f"Kept waiting, as the app failed on their input: {' '.join(app.barred)}")
    _print_memory(app)
    click.echo()
    rows = (
        (c.name, c.state, "-" if c.behind is None else c.behind, c.log or "-") for c in app.replicas
    )
    print_table(("replica", "app", "inputs behind", "the app's log"), rows)
    for child in app.replicas:
        if child.state in TROUBLES:
            click.echo(f"{child.name}: {TROUBLES[child.state]}")
    if differing := [child for child in app.replicas if child.difference]:
        click.echo("\nThe first message that last differed, as each replica tells it:")
    for child in differing:
        click.echo(f"  {child.name}'s side {child.difference}")


def _print_memory(app: AppStatus) -> None:
    if app.restored:
        click.echo(f"At {_date(app.restored)} it was {app.restore_summary}.")
    if app.snapshot_time:
        click.echo(f"Its last snapshot: {_date(app.snapshot_time)}, {app.snapshot_bytes:,} bytes.")
    if app.unkept:
        click.echo("\n  ".join(("No snapshot can be taken. This cannot be kept:", *app.unkept)))
    if app.refusal:
        click.echo(f"The last attempt to replace its copies failed: {app.refusal}")
    if not app.can_replay:
        click.echo("Its inputs are too many to keep, so a replica that restarts cannot rejoin it.")


def _date(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))


def _print_by_value(header: tuple[str, str], values: dict[str, str]) -> None:
    names: dict[str, list[str]] = {}
    for name, value in values.items():
        names.setdefault(value, []).append(name)
    click.echo()
    print_table(header, ((value, " ".join(alike)) for value, alike in names.items()))


def _row(replica: ReplicaStatus) -> tuple[object, ...]:
    share = "-" if replica.utilisation is None else f"{replica.utilisation:.0%}"
    return (
        replica.name,
        f"{replica.state}, slowing the others" if replica.is_slow else replica.state,
        "-" if replica.epoch is None else replica.epoch,
        (replica.state_hash or "no answer")[:12],
        replica.groups,
        f"{share} ({replica.load:g} of {replica.capacity:g}/s)",
    )


@click.command()
@click.option(
    "--export",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Write each proof to DIR/REPLICA.json.",
)
@click.option(
    "--verify",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Check an exported proof offline. --dir then needs only cluster.toml.",
)
@client_options
@json_option
def evidence(
    export: Path | None, verify: Path | None, directory: Path | None, as_json: bool, **who: Any
) -> None:
    """List the proofs against replicas, or verify one with public keys only."""
    if verify:
        charge = verify_proof(verify, find_deployment(directory))
        if as_json:
            print_json(asdict(charge) | {"valid": True})
        else:
            click.echo(f"valid: {charge.summary}")
            if former := " and ".join(charge.former_witnesses):
                warn(
                    f"the keys of {former} count no longer; it holds if they were not misused since"
                )
        return
    with connect(directory, **who) as connection:
        proofs = connection.survey().proofs
        for name, proof in proofs.items() if export else ():
            assert export is not None
            write_proof(export / f"{name}.json", proof, connection.bundle)
            progress(f"wrote {export / name}.json")
    charges = [describe(proof) for proof in proofs.values()]
    if as_json:
        print_json(charges)
    else:
        click.echo("\n".join(charge.summary for charge in charges) or "no replica is convicted")
