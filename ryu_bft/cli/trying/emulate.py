"""`ryu-bft emulate`."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import click
from msgspec import Meta

from ryu_bft.cli.options import (
    ClusterChoices,
    cluster_options,
    convert,
    fault_option,
    pairs,
    parse_fault,
    policy_option,
    topology_option,
)
from ryu_bft.cli.output import progress, warn
from ryu_bft.common.topology.load import load_for_emulation
from ryu_bft.consensus.settings import title_of
from ryu_bft.deployment.emulations import DIRECTORY_VARIABLE
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import Plan
from ryu_bft.lab.emulation.sandbox import enter_sandbox
from ryu_bft.lab.plug_ins.policy_loading import ILP

_Speeds = dict[str, Annotated[float, Meta(gt=0, le=1e9)]]


@click.command()
@topology_option
@click.option("--mac", is_flag=True, help="As in Mininet: h1 is 00:00:00:00:00:01, and so on.")
@click.option("--arp", is_flag=True, help="As in Mininet: hosts know each other without ARP.")
@cluster_options
@policy_option
@fault_option
@click.option(
    "--speed",
    "speeds",
    multiple=True,
    metavar="REPLICA=RATE",
    help="Slow a replica to so many executions a second, which also becomes its capacity.",
)
@click.option(
    "--control",
    type=click.Choice(["out-of-band", "in-band"]),
    default="out-of-band",
    show_default=True,
)
@click.option(
    "--dir",
    "directory",
    type=click.Path(path_type=Path),
    help="Keep bundles and logs here. Default: a temporary directory.",
)
@click.option("--verbose", is_flag=True, help="Log each message of each request.")
@click.argument("command", nargs=-1)
def emulate(
    topology: str,
    mac: bool,
    arp: bool,
    policy: str | None,
    faults: tuple[str, ...],
    speeds: tuple[str, ...],
    control: str,
    directory: Path | None,
    verbose: bool,
    command: tuple[str, ...],
    **cluster: Any,
) -> None:
    """Start a network with its replicas, and open the Mininet prompt or run COMMAND.

    \b
    ryu-bft emulate --topology ring:5 --fault c2:wrong-path
    ryu-bft emulate -- ryu-bft exec h1 -- ping -c 3 10.0.0.16
    """
    choices = ClusterChoices(cluster)
    warnings: list[str] = []
    loaded, conditions = load_for_emulation(topology, warnings.append, mac)
    conditions.has_static_arp |= arp
    plan = Plan(
        loaded,
        choices.settings,
        choices.replicas,
        in_band=control == "in-band",
        application=choices.application,
        assignment=choices.assignment,
        speeds=convert("--speed", pairs("--speed", speeds), _Speeds),
        is_verbose=verbose,
        conditions=conditions,
        policy=policy or ILP,
    )
    planned_faults = [parse_fault(text) for text in faults]
    for replica, kind in planned_faults:
        plan.check_fault(replica, kind)
    enter_sandbox()
    for warning in warnings:
        warn(warning)
    with Emulation(plan, directory, progress) as emulation:
        for replica, kind in planned_faults:
            emulation.fault(replica, kind)
        network, protocol = emulation.network, title_of(plan.settings.protocol)
        progress(
            f"ready: {protocol}, {plan.replica_count} replicas, {control} control, "
            f"{network.datapath} datapath; link delay: {network.delay_method}"
        )
        if command:
            sys.exit(emulation.run(command))
        progress(f"from another terminal: export {DIRECTORY_VARIABLE}={emulation.directory}")
        os.environ.update(emulation.environment())
        network.prompt()
