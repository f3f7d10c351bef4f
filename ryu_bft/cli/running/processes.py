"""The commands that run a member, and `share-socket`. Each imports only what it needs."""

import logging
import os
import sys
from pathlib import Path

import click

from ryu_bft.common.errors import InputError
from ryu_bft.deployment.bundle import RYU_FILE, Bundle
from ryu_bft.deployment.observe.logs import configure_logging

_BUNDLE = click.Path(path_type=Path)


@click.command()
@click.argument("bundle", type=_BUNDLE)
def replica(bundle: Path) -> None:
    """Run one replica, under Ryu if it is installed and otherwise under os-ken."""
    Bundle(bundle, "replica")
    config = bundle / RYU_FILE
    if not config.exists():
        raise InputError(f"{config} is missing; copy it from any replica's bundle")
    # A new process, because eventlet must patch the standard library before it is used.
    manager = [sys.executable, "-m", "ryu_bft.replica.manager"]
    os.execv(sys.executable, [*manager, "ryu_bft.app", "--config-file", str(config)])


@click.command()
@click.argument("bundles", nargs=-1, required=True, type=_BUNDLE)
def guard(bundles: tuple[Path, ...]) -> None:
    """Guard one switch for each bundle. Logging and metrics follow the first."""
    from ryu_bft.guard.service import run_guards

    opened = [Bundle(path, "guard") for path in bundles]
    configure_logging(opened[0])
    run_guards(opened)


@click.command()
@click.argument("bundle", type=_BUNDLE)
def gateway(bundle: Path) -> None:
    """Run the gateway, which makes a hosted app's connections and runs its programs, once."""
    from ryu_bft.gateway.service import Gateway

    opened = Bundle(bundle, "gateway")
    configure_logging(opened)
    Gateway(opened).run()


@click.command()
@click.argument("sockets", nargs=-1, required=True, type=click.Path(path_type=Path, readable=False))
@click.option("--group", default="ryu-bft", show_default=True, help="The guard's group.")
def share_socket(sockets: tuple[Path, ...], group: str) -> None:
    """As root, keep each BRIDGE.mgmt open to its guard, whenever Open vSwitch makes it anew."""
    from ryu_bft.deployment.sockets import share_sockets

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    share_sockets(sockets, group)


@click.command()
@click.argument("bundle", type=_BUNDLE)
def reassigner(bundle: Path) -> None:
    """Run the REASSIGNER, which keeps the groups fit for the loads and free of faulty replicas."""
    from ryu_bft.reassigner.service import Reassigner

    opened = Bundle(bundle, "reassigner")
    configure_logging(opened)
    Reassigner(opened).run()
