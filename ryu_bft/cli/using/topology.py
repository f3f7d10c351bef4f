"""`ryu-bft topology`."""

from pathlib import Path

import click

from ryu_bft.cli.main import LazyGroup
from ryu_bft.cli.output import json_option, print_json, print_table, warn
from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import DEFAULT_PREFIX, Host, Topology
from ryu_bft.common.units import format_bandwidth

_COMMANDS = {name: f"using.topology_changes:{name}" for name in ("apply", "discover", "export")}


@click.group(cls=LazyGroup, homes={"show": "using.topology:show", **_COMMANDS})
def topology() -> None:
    """Inspect networks, and change the one that runs."""


@click.command()
@click.argument("spec", metavar="[NAME|FILE]", required=False)
@click.option(
    "--dir",
    "directory",
    type=click.Path(path_type=Path),
    help="The directory of the running network.",
)
@json_option
def show(spec: str | None, directory: Path | None, as_json: bool) -> None:
    """List a network's switches, links and hosts.

    NAME is fat-tree[:K], internet2, linear:N, ring:N, or one of Mininet's, such as tree,2,2.
    FILE is GraphML, GML, GEXF, JSON, YAML or TOML, or a Mininet class as FILE.py:NAME. With
    neither, shows the running network.
    """
    if spec is None:
        from ryu_bft.cli.using.topology_changes import running_topology

        network = running_topology(directory)
    elif directory is None:
        network = load_topology(spec, warn)
    else:
        raise InputError("give either a topology or --dir, not both")
    if as_json:
        print_json(network)
    else:
        _print_tables(network)


def _print_tables(network: Topology) -> None:
    print_table(
        ["NETWORK", "SWITCHES", "LINKS", "HOSTS"],
        [[network.name, len(network.switches), len(network.links), len(network.hosts)]],
    )
    click.echo()
    print_table(["SWITCH", "LABEL"], [[switch.name, switch.label] for switch in network.switches])
    if network.links:
        click.echo()
        print_table(
            ["FROM", "TO", "CAPACITY", "DELAY"],
            [
                [
                    f"{link.a}:{link.a_port}",
                    f"{link.b}:{link.b_port}",
                    format_bandwidth(link.capacity_bps),
                    f"{round(link.delay_ms, 3):g} ms",
                ]
                for link in network.links
            ],
        )
    click.echo()
    print_table(
        ["HOST", "AT", "IPV4", "IPV6", "MAC"],
        [[h.name, _place(h), _address(h), h.ip6, h.mac] for h in network.hosts],
    )


def _place(host: Host) -> str:
    return f"{host.switch}:{host.port}" + " (pinned)" * host.pinned


def _address(host: Host) -> str:
    address = host.ip if host.prefix == DEFAULT_PREFIX else f"{host.ip}/{host.prefix}"
    return f"{address} via {host.gateway}" if host.gateway else address
