"""`ryu-bft quota`."""

from typing import Any

import click
from msgspec.structs import asdict

from ryu_bft.cli.options import client_options
from ryu_bft.cli.output import json_option, print_json, print_table
from ryu_bft.client.client import Client
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.routing import Quota
from ryu_bft.common.units import format_bandwidth


@click.command()
@click.argument("name", metavar="[CLIENT]", required=False)
@click.option("--bandwidth", help="The most that its reservations may add up to, such as 100M.")
@click.option("--flows", type=click.IntRange(0, 10**9), help="The most reservations it may hold.")
@click.option("--clear", is_flag=True, help="Remove the limits that are not given here.")
@client_options
@json_option
def quota(
    name: str | None,
    bandwidth: str | None,
    flows: int | None,
    clear: bool,
    as_json: bool,
    **who: Any,
) -> None:
    """Show what clients may reserve, or set it for one. A client has no limit until then."""
    is_setting = clear or bandwidth is not None or flows is not None
    if is_setting and name is None:
        raise InputError("name the client whose quota this is: ryu-bft quota CLIENT --flows 10")
    with Client(**who) as client:
        listed = [each for each in client.quotas() if name in (None, each.client)]
        if is_setting and name is not None:
            limit: int | str | None = bandwidth
            for old in () if clear else listed:
                limit = old.bandwidth_bps if bandwidth is None else bandwidth
                flows = old.flows if flows is None else flows
            listed = [client.set_quota(name, bandwidth=limit, flows=flows)]
    if as_json:
        print_json([asdict(each) for each in listed])
    elif not listed:
        click.echo(f"{name} has no quota" if name else "no quotas")
    else:
        print_table(("client", "bandwidth", "in use", "flows", "in use"), map(_row, listed))


def _row(each: Quota) -> tuple[str, ...]:
    bandwidth = "any" if each.bandwidth_bps is None else format_bandwidth(each.bandwidth_bps)
    flows = "any" if each.flows is None else str(each.flows)
    return each.client, bandwidth, format_bandwidth(each.used_bps), flows, str(each.used_flows)
