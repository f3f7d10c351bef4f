"""What tolerance costs: the cluster and one plain Ryu app, in turn on the same switches."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from statistics import mean

import msgspec

from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.lab.bench import consensus_only
from ryu_bft.lab.bench.consensus_only import ConsensusFigures
from ryu_bft.lab.bench.tools import counts
from ryu_bft.lab.bench.tools.figures import median_ms, p99_ms, resident_mb
from ryu_bft.lab.bench.tools.stopwatch import setup_times
from ryu_bft.lab.bench.tools.testbed import BASELINE, Turns, plain_manager, testbed
from ryu_bft.lab.bench.tools.traffic import Traffic
from ryu_bft.lab.emulation.control_plane import ControlPlane
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.plan import Plan
from ryu_bft.lab.experiments.environment import hardware

IDLE_FLOWS, WINDOW, LOAD_SECONDS = 120, 256, 3.0


@dataclass(frozen=True)
class Figures:
    latency_ms: float
    latency_p99_ms: float
    # From the sender's interface to the receiver's, which adds the answer and the switches' work.
    first_packet_ms: float
    flows_per_second: float
    flows_lost: int
    cpu_ms_per_flow: float
    memory_mb: dict[str, float]


@dataclass(frozen=True)
class Overhead:
    latency_ratio: float
    throughput_ratio: float
    cpu_ratio: float
    protocol: str
    baseline: Figures
    protocols: dict[str, Figures]
    consensus_only: ConsensusFigures
    counts: counts.FlowCounts
    hardware: str


@dataclass
class _Samples(Turns):
    latencies: list[float] = field(default_factory=list)
    memory: dict[str, float] = field(default_factory=dict)

    def figures(self) -> Figures:
        return Figures(
            latency_ms=median_ms(self.latencies),
            latency_p99_ms=p99_ms(self.latencies),
            first_packet_ms=median_ms(self.first_packets),
            flows_per_second=round(mean(self.rates)),
            flows_lost=self.lost,
            cpu_ms_per_flow=round(1000 * mean(self.cpu_per_flow), 2),
            memory_mb=self.memory,
        )


class _TimedControlPlane(ControlPlane):
    guard_command = (sys.executable, "-m", "ryu_bft.lab.bench.tools.timed_guards")


def run(progress: Callable[[str], None], on_stand_ins: bool = False) -> Overhead:
    """Call it inside the sandbox."""
    default = Settings().protocol
    others = [name for name in PROTOCOL_NAMES if name != default]
    turns: list[str | None] = [None, default, others[0], None, others[1], default, None]
    samples: dict[str, _Samples] = {}
    with emulation_directory() as directory:
        with testbed(load_topology("fat-tree"), directory, on_stand_ins) as (network, traffic):
            for number, protocol in enumerate(turns, 1):
                name = protocol or BASELINE
                progress(f"[{number}/{len(turns) + 1}] {name}")
                _take_turn(network, traffic, protocol, samples.setdefault(name, _Samples()))
        progress(f"[{len(turns) + 1}/{len(turns) + 1}] consensus only")
        agreement = consensus_only.measure(directory / "consensus", Settings(), LOAD_SECONDS)
    figures = {name: each.figures() for name, each in samples.items()}
    baseline = figures.pop(BASELINE)
    return Overhead(
        latency_ratio=round(figures[default].latency_ms / baseline.latency_ms, 2),
        throughput_ratio=round(figures[default].flows_per_second / baseline.flows_per_second, 2),
        cpu_ratio=round(figures[default].cpu_ms_per_flow / baseline.cpu_ms_per_flow, 2),
        protocol=default,
        baseline=baseline,
        protocols=figures,
        consensus_only=agreement,
        counts=counts.routed(Settings()),
        hardware=hardware(),
    )


@contextmanager
def controlled(
    network: Network, traffic: Traffic, protocol: str | None
) -> Iterator[dict[str, int]]:
    """By the cluster, or for None by the baseline. Gives the ids of their processes."""
    with ExitStack() as stack:
        with traffic.hosts.unattended():
            pids = stack.enter_context(
                _cluster(network, protocol) if protocol else _baseline(network)
            )
        traffic.introduce()
        yield pids


def _take_turn(network: Network, traffic: Traffic, protocol: str | None, samples: _Samples) -> None:
    with controlled(network, traffic, protocol) as pids:
        idle = samples.take(traffic, IDLE_FLOWS, WINDOW, LOAD_SECONDS, pids.values())
        samples.memory = {name: resident_mb(pid) for name, pid in pids.items()}
    samples.latencies += setup_times(network.directory, idle.spans)


@contextmanager
def _cluster(network: Network, protocol: str) -> Iterator[dict[str, int]]:
    with _TimedControlPlane(Plan(network.topology, Settings(protocol)), network) as control:
        yield {name: control.processes.pid(name) for name in control.names}


@contextmanager
def _baseline(network: Network) -> Iterator[dict[str, int]]:
    (network.directory / "baseline.json").write_bytes(msgspec.json.encode(network.topology))
    with plain_manager(network, "ryu_bft.lab.bench.tools.baseline", says="ready") as pid:
        yield {BASELINE: pid}
