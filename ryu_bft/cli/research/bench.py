"""`ryu-bft bench`."""

import click

from ryu_bft.cli.main import LazyGroup
from ryu_bft.cli.output import json_option, print_json, print_table, progress
from ryu_bft.lab.emulation.sandbox import enter_sandbox


@click.group(
    cls=LazyGroup,
    homes={
        "assignment": "research.bench_targets:assignment",
        "example": "research.bench_targets:example",
        "failover": "research.bench_targets:failover",
        "faults": "research.bench_targets:faults",
        "guarantee": "research.bench_targets:guarantee",
        "floods": "research.bench_targets:floods",
        "groups": "research.bench_targets:groups",
        "hosting": "research.bench_hosting:hosting",
        "load": "research.bench_targets:load",
        "overhead": "research.bench:overhead",
        "paper": "research.bench_paper:paper",
        "reroute": "research.bench_targets:reroute",
        "scale": "research.bench_targets:scale",
        "size": "research.bench_targets:size",
        "soak": "research.bench_targets:soak",
    },
)
def bench() -> None:
    """Measure the system. Keep the machine otherwise idle."""


@click.command()
@click.option(
    "--stand-ins",
    is_flag=True,
    help="Use light stand-ins for the switches, as cbench does, so the controllers set the pace.",
)
@json_option
def overhead(stand_ins: bool, as_json: bool) -> None:
    """Compare the cluster with one plain Ryu controller, on the same switches."""
    from ryu_bft.lab.bench.overhead import BASELINE, run

    enter_sandbox()
    result = run(progress, stand_ins)
    if as_json:
        print_json(result)
        return
    contenders = {BASELINE: result.baseline, **result.protocols}
    rows: dict[str, list[float]] = {
        "median set-up, ms": [each.latency_ms for each in contenders.values()],
        "p99 set-up, ms": [each.latency_p99_ms for each in contenders.values()],
        "first packet, ms": [each.first_packet_ms for each in contenders.values()],
        "flows a second": [each.flows_per_second for each in contenders.values()],
        "flows lost": [each.flows_lost for each in contenders.values()],
        "CPU ms a flow": [each.cpu_ms_per_flow for each in contenders.values()],
        "largest process, MB": [max(each.memory_mb.values()) for each in contenders.values()],
    }
    print_table(("", *contenders), ((name, *values) for name, values in rows.items()))
    alone = result.consensus_only
    click.echo(
        f"\n{result.protocol.upper()} has {result.latency_ratio} times the baseline's latency, "
        f"{result.cpu_ratio} times its CPU, and {result.throughput_ratio} of its throughput.\n"
        f"Consensus only: median {alone.one_client_median_ms} ms with one client; "
        f"{alone.requests_per_second} requests/s with {alone.clients}.\n{result.hardware}"
    )
