"""`ryu-bft bench`."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, astuple

import click

from ryu_bft.cli.output import json_option, print_json, print_table, progress
from ryu_bft.cli.research.bench_paper import paper
from ryu_bft.consensus.settings import PROTOCOL_NAMES, ProtocolName, Settings
from ryu_bft.lab.bench import app_memory
from ryu_bft.lab.bench import assignment as ilp
from ryu_bft.lab.bench import example as worked_example
from ryu_bft.lab.bench import floods as flooding
from ryu_bft.lab.bench import groups as disjoint_groups
from ryu_bft.lab.bench import load as many_requests
from ryu_bft.lab.bench.failover import run as run_failover
from ryu_bft.lab.bench.faults import run as run_faults
from ryu_bft.lab.bench.guarantee import run as run_guarantee
from ryu_bft.lab.bench.hosting import run as run_hosting
from ryu_bft.lab.bench.overhead import run as run_overhead
from ryu_bft.lab.bench.reroute import run as run_reroute
from ryu_bft.lab.bench.size import run as run_size
from ryu_bft.lab.bench.tools.counts import FlowCounts
from ryu_bft.lab.bench.tools.testbed import BASELINE
from ryu_bft.lab.emulation.sandbox import enter_sandbox
from ryu_bft.lab.faults.kinds import FAULTS


@click.group(commands=[paper])
def bench() -> None:
    """Measure the system. Keep the machine otherwise idle."""


def _report(measured: Iterable[Mapping[str, object]], as_json: bool) -> None:
    rows = []
    for row in measured:
        progress(", ".join(f"{key} {value}" for key, value in row.items()))
        rows.append(row)
    if as_json:
        print_json(rows)
    else:
        print_table([key.replace("_", " ") for key in rows[0]], [list(r.values()) for r in rows])


def _print_counts(counts: FlowCounts) -> None:
    click.echo()
    rows = ("at once", *astuple(counts.at_once)), ("later", *astuple(counts.later))
    print_table(("one flow", *asdict(counts.at_once)), rows)


@bench.command()
@click.option("--inputs", type=click.IntRange(1000), default=1_000_000, show_default=True)
@json_option
def memory(inputs: int, as_json: bool) -> None:
    """Measure a hosted app after a tenth of the inputs and after all, and a large snapshot."""
    enter_sandbox()
    *ages, snapshot = app_memory.run(progress, inputs)
    if as_json:
        print_json({"ages": ages, "snapshot": snapshot})
    else:
        _report(ages, as_json)
        _report([snapshot], as_json)


@bench.command()
@json_option
def assignment(as_json: bool) -> None:
    """Time both ILP solvers on 34 and 340 requesters. None: not installed, or not licensed."""
    _report(ilp.run(), as_json)


@bench.command()
@json_option
def example(as_json: bool) -> None:
    """The paper's worked example: which protocols sustain two clients on unequal replicas."""
    enter_sandbox()
    _report(worked_example.run(), as_json)


@bench.command()
@click.option(
    "--fault", "kinds", multiple=True, type=click.Choice(list(FAULTS)), help="Default: all."
)
@json_option
def faults(kinds: tuple[str, ...], as_json: bool) -> None:
    """Throughput and latency with one faulty replica."""
    enter_sandbox()
    _report(run_faults(kinds or list(FAULTS)), as_json)


@bench.command()
@click.option("--seconds", type=click.FloatRange(3, 3600), default=60.0, show_default=True)
@json_option
def floods(seconds: float, as_json: bool) -> None:
    """An honest client, and the replicas' memory, beside a flooding client or guard."""
    enter_sandbox()
    _report(flooding.run(seconds), as_json)


@bench.command()
@click.option(
    "--replicas", "sizes", multiple=True, type=click.IntRange(6, 40), help="Default: 7 and 13."
)
@click.option("--seconds", type=click.FloatRange(3, 3600), default=8.0, show_default=True)
@json_option
def groups(sizes: tuple[int, ...], seconds: float, as_json: bool) -> None:
    """The three protocols on slowed replicas with disjoint groups, idle and under backlog."""
    enter_sandbox()
    _report(disjoint_groups.run(sizes or (7, 13), seconds), as_json)


@bench.command()
@json_option
def load(as_json: bool) -> None:
    """Steady requests on both topologies, and then ever more of them at once."""
    enter_sandbox()
    _report(many_requests.overload(), as_json)


@bench.command()
@json_option
def scale(as_json: bool) -> None:
    """Cost and memory with 1,000 and with 10,000 standing flows."""
    enter_sandbox()
    _report(many_requests.scale(), as_json)


@bench.command()
@click.option("--pairs", type=click.IntRange(100), default=100_000, show_default=True)
@json_option
def soak(pairs: int, as_json: bool) -> None:
    """Reserve and release for a long time, watching memory and disk."""
    enter_sandbox()
    _report(many_requests.soak(pairs), as_json)


@bench.command()
@json_option
def failover(as_json: bool) -> None:
    """How soon traffic is back after a link is cut, and a faulty replica is out of the groups."""
    enter_sandbox()
    _report(run_failover(), as_json)


@bench.command()
@click.option("--reservations", type=click.IntRange(1, 30_000), default=12_000, show_default=True)
@click.option("--protocol", type=click.Choice(PROTOCOL_NAMES), help="Default: each in turn.")
@json_option
def reroute(reservations: int, protocol: ProtocolName | None, as_json: bool) -> None:
    """Cut a link under many reservations: how soon they move, and how unrelated flows fare."""
    enter_sandbox()
    _report(run_reroute(reservations, protocol), as_json)


@bench.command()
@json_option
def guarantee(as_json: bool) -> None:
    """What one TCP stream gets of its reservation, with and without congestion."""
    enter_sandbox()
    _report(run_guarantee(), as_json)


@bench.command()
@json_option
def size(as_json: bool) -> None:
    """The CPU for one reservation on 20 switches and on 980, as reservations pile up."""
    _report(run_size(), as_json)


@bench.command()
@click.option(
    "--stand-ins",
    is_flag=True,
    help="Use light stand-ins for the switches, as cbench does, so the controllers set the pace.",
)
@json_option
def overhead(stand_ins: bool, as_json: bool) -> None:
    """Compare the cluster with one plain Ryu controller, on the same switches."""
    enter_sandbox()
    result = run_overhead(progress, stand_ins)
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
    _print_counts(result.counts)
    alone = result.consensus_only
    click.echo(
        f"\n{result.protocol.upper()} has {result.latency_ratio} times the baseline's latency, "
        f"{result.cpu_ratio} times its CPU, and {result.throughput_ratio} of its throughput.\n"
        f"Consensus only: median {alone.one_client_median_ms} ms with one client; "
        f"{alone.requests_per_second} requests/s with {alone.clients}.\n{result.hardware}"
    )


@bench.command()
@click.option("--switches", type=click.IntRange(1, 32), default=4, show_default=True)
@click.option(
    "--protocol", type=click.Choice(PROTOCOL_NAMES), default=Settings().protocol, show_default=True
)
@click.option("--stand-ins", is_flag=True, help="Use light stand-ins for the switches.")
@json_option
def hosting(switches: int, protocol: ProtocolName, stand_ins: bool, as_json: bool) -> None:
    """Compare simple_switch_13 when it is hosted and under a plain ryu-manager."""
    enter_sandbox()
    result = run_hosting(progress, switches, protocol, stand_ins)
    if as_json:
        print_json(result)
        return
    names = "median latency, ms", "p99 latency, ms", "packet-ins a second", "packets lost"
    rows = zip(names, astuple(result.plain), astuple(result.hosted), strict=True)
    print_table(("", "plain", "hosted"), rows)
    _print_counts(result.counts)
    click.echo(
        f"\nHosted, it has {result.latency_ratio} times the latency, and "
        f"{result.throughput_ratio} of the throughput.\n{result.hardware}"
    )
