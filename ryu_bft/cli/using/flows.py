"""`ryu-bft reserve`, `release` and `flows`."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

import click

from ryu_bft.cli.options import client_options
from ryu_bft.cli.output import json_option, print_json, print_table, warn
from ryu_bft.client.client import Client, Flow, flows_in
from ryu_bft.common.errors import RefusedError, RyuBftError
from ryu_bft.common.messages.routing import FLOW_QUERY, SHADOWED_QUERY
from ryu_bft.common.units import format_bandwidth, parse_bandwidth


@click.command()
@click.argument("src")
@click.argument("dst")
@click.option("--bandwidth", default="1M", show_default=True, help="Such as 500k, 10M or 1G.")
@click.option(
    "--protocol",
    "--proto",
    type=click.Choice(["tcp", "udp"], case_sensitive=False),
    help="Only this traffic.",
)
@click.option("--port", type=click.IntRange(1, 65535), help="Only this destination port.")
@click.option("--idempotency-key", "key", help="Repeated with this key, it books only once.")
@client_options
@json_option
def reserve(
    src: str,
    dst: str,
    bandwidth: str,
    protocol: Any,
    port: int | None,
    key: str | None,
    as_json: bool,
    **who: Any,
) -> None:
    """Reserve bandwidth from one host to another, on the cheapest path that has it."""
    bps = parse_bandwidth(bandwidth)
    with Client(**who) as client:
        try:
            flow = client.reserve(src, dst, bps, protocol=protocol, port=port, idempotency_key=key)
        except RefusedError as refusal:
            if as_json:
                asked = {"src": src, "dst": dst, "path": [], "bandwidth_bps": bps}
                print_json({"id": None, "status": "refused", **asked, "reason": str(refusal)})
            raise
        flow = _as_it_stands(client, flow)
        if as_json:
            print_json(flow)
        else:
            click.echo(
                f"{flow.id}: {format_bandwidth(bps)} from {flow.src} to {flow.dst}, {_way(flow)}"
            )
        if flow.reason:
            raise RefusedError(
                f"{flow.id} is stranded: {flow.reason}. It is tried again when there is room; "
                f"`ryu-bft release {flow.id}` gives it up"
            )
        _warn_if_shadowed(client, flow)


def _as_it_stands(client: Client, flow: Flow) -> Flow:
    """A switch may have refused it since the replicas accepted it."""
    with suppress(RyuBftError):
        return next(iter(flows_in(client.query(FLOW_QUERY + flow.id.encode()))), flow)
    return flow


def _warn_if_shadowed(client: Client, flow: Flow) -> None:
    # The reservation stands, so a failure here must not read as its failure.
    with suppress(RyuBftError):
        if client.query(SHADOWED_QUERY + flow.id.encode()):
            warn(
                "another reservation carries this traffic on a different path, so this one adds "
                "nothing until that is released; release both and reserve the total, or narrow "
                "them with --protocol and --port"
            )


@click.command()
@click.argument("flow_id", metavar="ID")
@client_options
@json_option
def release(flow_id: str, as_json: bool, **who: Any) -> None:
    """Give a flow's bandwidth back, and remove its rules."""
    with Client(**who) as client:
        try:
            flow = client.release(flow_id)
        except RefusedError as refusal:
            if as_json:
                print_json({"id": flow_id, "status": "refused", "reason": str(refusal)})
            raise
    if as_json:
        print_json(asdict(flow) | {"status": "released"})
    else:
        click.echo(f"released {format_bandwidth(flow.bandwidth_bps)} from {flow.src} to {flow.dst}")


@click.command()
@client_options
@json_option
def flows(as_json: bool, **who: Any) -> None:
    """List reservations, and the flows that packets have set up."""
    with Client(**who) as client:
        listed = client.flows()
    if as_json:
        print_json(listed)
    elif not listed:
        click.echo("no flows")
    else:
        print_table(("id", "from", "to", "bandwidth", "traffic", "path"), map(_row, listed))


def _row(flow: Flow) -> tuple[str, ...]:
    traffic = "/".join(str(part) for part in (flow.protocol, flow.port) if part) or "all"
    bandwidth = format_bandwidth(flow.bandwidth_bps) if flow.bandwidth_bps else "best effort"
    return flow.id, flow.src, flow.dst, bandwidth, traffic, _way(flow)


def _way(flow: Flow) -> str:
    return " > ".join(flow.path) or f"stranded: {flow.reason}"
