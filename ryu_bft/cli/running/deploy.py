"""`ryu-bft init` and `ryu-bft check`."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from ryu_bft.cli.options import (
    ClusterChoices,
    bundle_options,
    cluster_options,
    topology_option,
)
from ryu_bft.cli.output import json_option, print_json, warn
from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.service import Role
from ryu_bft.common.topology.load import load_topology
from ryu_bft.deployment.check import check_bridges, check_bundles, find_bundles
from ryu_bft.deployment.config import ClusterConfig, GatewayConfig
from ryu_bft.deployment.create import (
    ADMIN,
    AUTHORITY,
    FIRST_METRICS_PORT,
    FIRST_PORT,
    REASSIGNER,
    Founding,
    SwitchAccess,
    create_deployment,
    gateway_name,
    listen_on,
    member_config,
    replica_names,
    suit_timers,
)
from ryu_bft.hosting.spec import FACTORY


@click.command()
@click.argument("directory", required=False, type=click.Path(path_type=Path))
@click.option("--dir", "named", type=click.Path(path_type=Path), hidden=True)
@topology_option
@cluster_options
@click.option(
    "--host",
    "hosts",
    multiple=True,
    metavar="HOST[:PORT]",
    help="Where a replica runs; give one for each, in order. Default: all on this machine.",
)
@click.option("--client", "clients", multiple=True, metavar="NAME", help="Default: one, `client`.")
@bundle_options
def init(
    directory: Path | None,
    named: Path | None,
    topology: str,
    hosts: tuple[str, ...],
    clients: tuple[str, ...],
    ovs_run_dir: str,
    guard_listen: str | None,
    metrics_host: str,
    log_format: str,
    **cluster: Any,
) -> None:
    """Write a deployment's keys and configuration: one bundle for each process.

    DIRECTORY defaults to ./deployment.
    """
    directory = directory or named or Path("deployment")
    cluster["replicas"] = cluster["replicas"] or len(hosts) or None
    choices, network = ClusterChoices(cluster), load_topology(topology, warn)
    choices.settings.refuse_plug_in()
    replicas = replica_names(choices.replicas)
    addresses = replica_addresses(replicas, hosts or ("127.0.0.1",) * len(replicas))
    roles: list[tuple[str, Role]] = [(name, "replica") for name in replicas]
    roles += [(switch.name, "guard") for switch in network.switches]
    roles += [(name, "client") for name in clients or ("client",)]
    roles += [(ADMIN, "admin"), (REASSIGNER, "reassigner")]
    if is_hosting := choices.application.factory == FACTORY:
        roles.append((gateway_name(dict(roles)), "gateway"))
    members = plan_members(roles, addresses, ovs_run_dir, guard_listen, metrics_host, log_format)
    config = ClusterConfig(
        consensus=suit_timers(choices.settings, network, len(replicas)),
        addresses={name: str(address) for name, address in addresses.items()},
        application=choices.application,
        assignment=choices.assignment,
    )
    create_deployment(directory, config, network, members)
    click.echo(
        f"Wrote {len(members)} bundles to {directory}: {len(replicas)} replicas, "
        f"{len(network.switches)} guards, {'the gateway, ' * is_hosting}"
        "the clients and the REASSIGNER.\n"
        f"Move each bundle to its own machine, and keep {directory / AUTHORITY} offline."
    )


def plan_members(
    roles: Iterable[tuple[str, Role]],
    addresses: Mapping[str, Address],
    ovs_run_dir: str,
    guard_listen: str | None,
    metrics_host: str,
    log_format: str,
) -> list[Founding]:
    """For the values of `bundle_options`."""
    members, reach = [], SwitchAccess(ovs_run_dir, guard_listen)
    offsets = {
        "reassigner": count(0),
        "replica": count(1),
        "gateway": count(99),
        "guard": count(101),
    }
    for name, role in roles:
        fields = reach.fields(name) if role == "guard" else {}
        if role == "replica":
            fields["listen"] = (listen_on(addresses[name]),)
        if role == "gateway":
            fields["gateway"] = GatewayConfig()
        if role in offsets:
            port = FIRST_METRICS_PORT + next(offsets[role])
            fields["metrics"] = str(_address(metrics_host, port))
        config = replace(member_config(name), log_format=log_format, **fields)
        members.append(Founding(role, config))
    return members


def replica_addresses(replicas: list[str], hosts: Sequence[str]) -> dict[str, Address]:
    if len(hosts) != len(replicas):
        raise InputError(f"{len(replicas)} replicas need as many --host options, not {len(hosts)}")
    addresses: dict[str, Address] = {}
    for number, (name, host) in enumerate(zip(replicas, hosts, strict=True), 1):
        address = _address(host, FIRST_PORT + number)
        if address in addresses.values():
            raise InputError(f"--host {address} is given twice; give each replica its own port")
        addresses[name] = address
    return addresses


def _address(host: str, port: int) -> Address:
    has_port = host.count(":") == 1 or "]:" in host
    try:
        return Address.parse(host if has_port else f"{host}:{port}")
    except ValueError:
        raise InputError(f"{host!r} is not a host name or address, with or without :PORT") from None


@click.command()
@click.argument("directory", required=False, type=click.Path(path_type=Path))
@click.option("--dir", "named", type=click.Path(path_type=Path), hidden=True)
@click.option("--bridges", is_flag=True, help="Examine the bridge of every guard among them.")
@json_option
def check(directory: Path | None, named: Path | None, bridges: bool, as_json: bool) -> None:
    """Validate a bundle, or a directory of them, without starting anything.

    Given one guard's bundle, it also examines that guard's bridge, if that is on this machine.
    """
    bundles = find_bundles(directory or named or Path("deployment"))
    problems = check_bundles(bundles)
    if bridges or len(bundles) == 1:
        for finding in check_bridges(bundles, must_exist=bridges):
            report = problems.append if finding.is_certain or bridges else warn
            report(f"{finding.problem}; {finding.remedy}")
    if as_json:
        print_json({"bundles": len(bundles), "problems": problems})
    elif not problems:
        click.echo(f"{len(bundles)} checked, and no problem found")
    for problem in problems:
        click.echo(f"error: {problem}", err=True)
    if problems:
        sys.exit(InputError.exit_code)
