"""`ryu-bft demo`."""

from contextlib import ExitStack

import click
from msgspec.structs import replace
from rich.console import Console

from ryu_bft.cli.options import connect, topology_option
from ryu_bft.cli.output import warn
from ryu_bft.common.errors import InputError
from ryu_bft.common.keys import ED25519
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.paths import components, neighbours
from ryu_bft.consensus.settings import PROTOCOL_NAMES, ProtocolName, Settings
from ryu_bft.lab.demo.real import RealStage
from ryu_bft.lab.demo.simulated import SimulatedStage
from ryu_bft.lab.demo.story import Stage, tell
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import Plan
from ryu_bft.lab.emulation.sandbox import enter_sandbox, missing_parts
from ryu_bft.lab.simulation.world import World


@click.command()
@topology_option
@click.option("--protocol", type=click.Choice(PROTOCOL_NAMES), default=Settings().protocol)
@click.option("--simulated", is_flag=True, help="Use simulated switches, even as root.")
def demo(topology: str, protocol: ProtocolName, simulated: bool) -> None:
    """Watch a network keep routing while one of its four controllers attacks it."""
    warnings: list[str] = []
    network = _main_piece(load_topology(topology, warnings.append))
    missing = [] if simulated else missing_parts()
    if not (simulated or missing):
        enter_sandbox()
    for warning in warnings:
        warn(warning)
    console = Console(highlight=False, soft_wrap=True)
    if missing:
        console.print(
            f"Real switches need {', '.join(missing)}. These are simulated.", markup=False
        )
    with ExitStack() as stack:
        with console.status("starting") as status:
            if simulated or missing:
                kind = "simulated switches"
                stage: Stage = SimulatedStage(World(network, Settings(protocol), scheme=ED25519))
            else:
                kind = "Open vSwitch instances"
                emulation = Emulation(Plan(network, Settings(protocol)), progress=status.update)
                stack.enter_context(emulation)
                admin = stack.enter_context(connect(emulation.directory, "admin", 30))
                stage = RealStage(emulation, admin)
        console.print(
            f"[green]ok[/]   the network is up: {len(network.switches)} {kind}, "
            f"{len(network.hosts)} hosts, and 4 replicas running {protocol.upper()} with f = 1"
        )
        tell(stage, network, console)
    console.print("One hacked controller was not enough. To try it yourself: ryu-bft emulate")


def _main_piece(topology: Topology) -> Topology:
    """Only hosts that can reach each other take part."""
    piece = max(components(neighbours(topology)), key=len)
    hosts = tuple(host for host in topology.hosts if host.switch in piece)
    if len(hosts) < 3:
        raise InputError("the demo needs three hosts that can reach each other; try linear:3")
    return replace(topology, hosts=hosts)
