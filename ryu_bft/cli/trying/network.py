"""Commands that act on the network of a running emulation."""

from contextlib import suppress
from pathlib import Path

import click

from ryu_bft.client.connection import Connection
from ryu_bft.common.errors import RyuBftError
from ryu_bft.deployment.bundle import anchor_factory
from ryu_bft.deployment.emulations import find_emulation
from ryu_bft.deployment.locate import DEPLOYMENT
from ryu_bft.lab.emulation.access import exec_in_node
from ryu_bft.lab.emulation.control import call

directory_option = click.option(
    "--dir",
    "directory",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The emulation's directory. Default: $RYU_BFT_DIR, else the only one running.",
)


@click.command("exec")
@directory_option
@click.argument("node")
@click.argument("command", nargs=-1, required=True)
def exec_(directory: Path | None, node: str, command: tuple[str, ...]) -> None:
    """Run a command on a host, or beside a switch.

    \b
    ryu-bft exec h1 -- ping -c 3 10.0.0.2
    ryu-bft exec s1 -- ovs-ofctl -O OpenFlow13 dump-flows s1
    """
    exec_in_node(find_emulation(directory), node, command)


@click.command()
@directory_option
@click.argument("a")
@click.argument("b")
@click.argument("state", type=click.Choice(["down", "up"]))
def link(directory: Path | None, a: str, b: str, state: str) -> None:
    """Cut or restore every link between two nodes."""
    call(find_emulation(directory), "link", a, b, state)
    click.echo(f"link {a} - {b} is {state}")


@click.command()
@directory_option
@click.argument("host")
@click.argument("target", metavar="SWITCH")
def move(directory: Path | None, host: str, target: str) -> None:
    """Plug a host into another switch."""
    port = call(find_emulation(directory), "move", host, target)
    click.echo(f"{host} is on port {port} of {target}")


@click.command()
@directory_option
@click.argument("name")
@click.argument("action", type=click.Choice(["down", "up", "restart"]))
def switch(directory: Path | None, name: str, action: str) -> None:
    """Fail a switch with its links, bring it back, or restart it with empty tables."""
    call(find_emulation(directory), "switch", name, action)
    click.echo(f"{name} has restarted" if action == "restart" else f"{name} is {action}")


@click.command()
@directory_option
@click.argument("replica")
@click.argument("kind")
def fault(directory: Path | None, replica: str, kind: str) -> None:
    """Make a replica fail, lie, or recover.

    \b
    kill, restart     SIGKILL; then start it again, as a correct replica
    freeze, thaw      SIGSTOP; SIGCONT
    wipe              restart it without its disk
    silent, slow      it sends nothing, or sends everything late
    wrong-path        it points every flow at the wrong port
    rogue-flow        unasked, it sends a drop-all rule, a wipe and a packet
    equivocate        it votes for everything, and tells peers different things
    replay            it sends old messages again
    garble            it changes one field of each message, and signs that
    withhold          it never votes, and keeps its outcomes to itself
    spoil-vote        it votes to one peer only, with a bad signature
    bad-coordinator   it rigs the closing of the epochs that it coordinates
    mute-coordinator  it proposes nothing when it is to coordinate
    cunning           it withholds, but behaves for as long as it is avoided
    phantom           its reports name runs and requests that it never supplies
    false-word        it vouches for a false outcome, before anyone else
    false-state       it offers a forged state to peers that catch up
    echo              it offers another's checkpoint, and never serves it
    FILE.py:CLASS     your own attack; see docs/plug-ins.md
    none              it stops misbehaving; a conviction stays

    The first four also take `reassigner`, `gateway`, or a switch's name for its guard.
    """
    call(find_emulation(directory), "fault", replica, anchor_factory(kind))
    click.echo(f"{replica}: {kind}")


def emulation_of(admin: Connection) -> Path | None:
    """One that release 1 started cannot change, and is treated as a real network."""
    bundles = admin.bundle.directory.resolve().parent
    with suppress(RyuBftError):
        if bundles.name == DEPLOYMENT:
            call(emulation := find_emulation(bundles.parent), "expect", "0")
            return emulation
    return None
