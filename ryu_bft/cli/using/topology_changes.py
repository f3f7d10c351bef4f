"""`ryu-bft topology export`, `discover` and `apply`."""

from pathlib import Path
from typing import Any

import click
import msgspec

from ryu_bft.cli.options import client_options, connect, guard_listen_option
from ryu_bft.cli.output import json_option, print_json, print_table, progress, warn
from ryu_bft.cli.trying.network import emulation_of
from ryu_bft.cli.using.changes import impact_document, print_impact, warn_of_unconfirmed
from ryu_bft.cli.using.member import authority_option
from ryu_bft.client import discovery, network
from ryu_bft.client.cables import read_cables
from ryu_bft.client.replanning import AppliedTopology, Replanner
from ryu_bft.common import levels
from ryu_bft.common.disk import replace_file
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.topology.differences import TopologyDifference, differences
from ryu_bft.common.topology.formats.export import as_toml, as_yaml
from ryu_bft.common.topology.model import Topology
from ryu_bft.deployment.create import ADMIN, OVS_RUN_DIR, SwitchAccess
from ryu_bft.deployment.locate import find_deployment
from ryu_bft.lab.emulation.control import call

_GLANCE_SECONDS = 5.0
file_argument = click.argument("file", required=False, type=click.Path(path_type=Path))


@click.command()
@file_argument
@client_options
def export(file: Path | None, **who: Any) -> None:
    """Write the running topology as a file to edit and apply.

    FILE ends in .yaml, .toml or .json. Without one, YAML goes to standard output.
    """
    with connect(**who) as client:
        blueprint = network.read_blueprint(client)
    _write(blueprint.topology, file, f"Revision {blueprint.revision.number} of the network.")


@click.command()
@file_argument
@client_options
def discover(file: Path | None, **who: Any) -> None:
    """Write the topology with the links that the guards' probes find. It changes nothing.

    FILE ends in .yaml, .toml or .json. Without one, YAML goes to standard output.
    """
    with connect(**who) as client:
        blueprint = network.read_blueprint(client)
        client.require(levels.NETWORK_CHANGES)
        found = discovery.discover(blueprint.topology, read_cables(client, blueprint), warn)
    _write(found, file, "As the probes find it. They cannot measure capacities or delays.")
    changes = len(differences(blueprint.topology, found))
    progress(f"{len(found.links)} links found; differences from the running topology: {changes}")


def running_topology(directory: Path | None) -> Topology:
    """If the replicas cannot be asked, the one that the deployment was made with."""
    founding = find_deployment(directory).topology
    try:
        with connect(directory, ADMIN, _GLANCE_SECONDS) as client:
            return network.read_blueprint(client).topology
    except RyuBftError as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        warn(f"this is the topology that the deployment began with, as {cause}")
        return founding


def _write(topology: Topology, file: Path | None, remark: str) -> None:
    suffix = file.suffix.lower() if file else ".yaml"
    if suffix == ".json":
        text = msgspec.json.format(msgspec.json.encode(topology), indent=2).decode() + "\n"
    elif suffix in (".yaml", ".yml", ".toml"):
        text = f"# {remark}\n" + (as_toml if suffix == ".toml" else as_yaml)(topology)
    else:
        raise InputError(f"{file}: the name must end in .yaml, .toml or .json")
    if file is None:
        click.echo(text, nl=False)
        return
    try:
        replace_file(file, text.encode())
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    progress(f"wrote {file}")


@click.command()
@click.argument("spec", metavar="FILE")
@click.option("--dry-run", is_flag=True, help="Only show what would change.")
@click.option(
    "--if-revision",
    type=click.IntRange(min=0),
    metavar="N",
    help="Refuse unless the network is still at this revision, which a dry run prints.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where new guards' bundles go. Default: beside the administrator's.",
)
@click.option(
    "--ovs-run-dir",
    default=OVS_RUN_DIR,
    show_default=True,
    help="Where each new guard finds SWITCH.mgmt.",
)
@guard_listen_option
@authority_option
@client_options
@json_option
def apply(
    spec: str,
    dry_run: bool,
    if_revision: int | None,
    out: Path | None,
    ovs_run_dir: str,
    guard_listen: str | None,
    authority: Path | None,
    as_json: bool,
    **who: Any,
) -> None:
    """Make FILE the running network's topology, all at once or not at all.

    What it leaves unstated stays as it is. What it leaves out is removed. FILE may be anything
    that `topology show` takes. In an emulation, switches, cables and hosts are made to match.
    """
    with connect(**who) as admin:
        emulation = emulation_of(admin)
        if emulation and (out or authority):
            raise InputError("an emulation starts its guards itself; leave out --out, --authority")
        replanner = Replanner(admin, authority, out, SwitchAccess(ovs_run_dir, guard_listen))
        old, revision = replanner.blueprint.topology, replanner.blueprint.revision
        if if_revision not in (None, revision.number):
            raise RefusedError(
                f"the network is at revision {revision.number}, not {if_revision}, so nothing was "
                f"applied; the last change was made by {revision.author or 'nobody'}"
            )
        new = replanner.load(spec, warn)
        changes, stale = differences(old, new), sorted(replanner.stale_bootstrap(new))
        result = replanner.try_out(new) if changes else None
        if not as_json:
            _print_forecast(changes, result, stale)
        applied = None
        if changes and not dry_run:
            if emulation:
                call(emulation, "expect", str(revision.number + 1))
            applied = replanner.apply(new)
            result = applied.result
            if result.impact and not emulation:
                warn_of_unconfirmed(network.await_handovers(admin, result.revision, admin.timeout))
    number = applied.result.revision if applied else revision.number
    problems = call(emulation, "follow", str(number)) if emulation and not dry_run else []
    if as_json:
        print_json(
            {
                "applied": applied is not None,
                "revision": number,
                "differences": changes,
                "impact": result and impact_document(result),
                "bundles": {n: str(path) for n, path in applied.bundles.items()} if applied else {},
                "bootstrap": {n: applied and str(applied.bootstrap[n]) for n in stale},
            }
        )
    elif applied:
        click.echo(f"\nApplied. The network is at revision {number}.")
        if not emulation:
            _print_next_steps(applied, changes)
    else:
        click.echo(f"\nNothing was changed. The network is at revision {number}.")
    if problems:
        raise RyuBftError(f"the topology is applied, but {'; '.join(problems)}")


def _print_forecast(
    changes: list[TopologyDifference], trial: network.ChangeResult | None, stale: list[str]
) -> None:
    if trial is None:
        click.echo("That is the running topology.")
        return
    rows = ((f"{each.action} {each.kind}", each.name, each.detail) for each in changes)
    print_table(("change", "what", "details"), rows)
    if trial.impact:
        click.echo()
        print_impact(trial)
    if stale:
        click.echo(f"\nControl is in band. These need new bootstrap rules: {' '.join(stale)}")


def _print_next_steps(applied: AppliedTopology, changes: list[TopologyDifference]) -> None:
    for name, path in applied.bundles.items():
        click.echo(f"Move {path} to the machine of {name}, and start `ryu-bft guard` with it.")
    for each in changes:
        if (each.action, each.kind) == ("remove", "switch"):
            click.echo(f"Stop the guard of {each.name}. Its key is revoked.")
    for name, path in applied.bootstrap.items():
        click.echo(f"Copy {path} over bootstrap.of in the bundle of {name}, and restart its guard.")
    if applied.bootstrap:
        click.echo("Do all of those in one go: old and new bootstrap rules may not fit together.")
