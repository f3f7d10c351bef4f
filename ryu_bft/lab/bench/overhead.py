"""What tolerance costs: the cluster and one plain Ryu app, in turn on the same switches."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean, median

import msgspec

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import Topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.lab.bench import consensus_only
from ryu_bft.lab.bench.consensus_only import ConsensusFigures
from ryu_bft.lab.bench.tools import counts
from ryu_bft.lab.bench.tools.figures import cpu_seconds, hardware, percentile, resident_mb
from ryu_bft.lab.bench.tools.stand_ins import StandIns
from ryu_bft.lab.bench.tools.stopwatch import setup_times
from ryu_bft.lab.bench.tools.traffic import Interfaces, Traffic
from ryu_bft.lab.emulation.control_plane import ControlPlane
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.plan import Plan
from ryu_bft.lab.emulation.processes import Supervisor

BASELINE = "baseline"
IDLE_FLOWS, IDLE_PAUSE_SECONDS = 120, 0.01
WINDOW, WARM_UP_SECONDS, LOAD_SECONDS = 256, 0.5, 3.0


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
class _Samples:
    latencies: list[float] = field(default_factory=list)
    first_packets: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    cpu_per_flow: list[float] = field(default_factory=list)
    lost: int = 0
    memory: dict[str, float] = field(default_factory=dict)

    def figures(self) -> Figures:
        return Figures(
            latency_ms=round(1000 * median(self.latencies), 2),
            latency_p99_ms=round(1000 * percentile(self.latencies, 0.99), 2),
            first_packet_ms=round(1000 * median(self.first_packets), 2),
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
def testbed(
    topology: Topology, directory: Path, on_stand_ins: bool
) -> Iterator[tuple[Network, Traffic]]:
    if on_stand_ins:
        with StandIns(topology, directory) as stand_ins:
            yield stand_ins, Traffic(topology, stand_ins)
    else:
        with Network(topology, directory) as network, closing(Interfaces(network)) as hosts:
            yield network, Traffic(topology, hosts)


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
        traffic.one_at_a_time(IDLE_FLOWS // 6, 0)
        idle = traffic.one_at_a_time(IDLE_FLOWS, IDLE_PAUSE_SECONDS)
        cpu, end = cpu_seconds(pids.values()), WARM_UP_SECONDS + LOAD_SECONDS
        busy = traffic.closed_loop(WINDOW, end)
        if not (idle.spans and busy.spans):
            raise RyuBftError(f"{protocol or BASELINE} set up no flows")
        samples.cpu_per_flow.append((cpu_seconds(pids.values()) - cpu) / len(busy.spans))
        samples.memory = {name: resident_mb(pid) for name, pid in pids.items()}
    samples.latencies += setup_times(network.directory, idle.spans)
    samples.first_packets += [arrived - sent for sent, arrived in idle.spans]
    samples.rates.append(busy.rate(WARM_UP_SECONDS, end))
    samples.lost += idle.sent - len(idle.spans) + busy.sent - len(busy.spans)


@contextmanager
def _cluster(network: Network, protocol: str) -> Iterator[dict[str, int]]:
    with _TimedControlPlane(Plan(network.topology, Settings(protocol)), network) as control:
        yield {name: control.processes.pid(name) for name in control.names}


@contextmanager
def _baseline(network: Network) -> Iterator[dict[str, int]]:
    (network.directory / "baseline.json").write_bytes(msgspec.json.encode(network.topology))
    with plain_manager(network, "ryu_bft.lab.bench.tools.baseline", says="ready") as pid:
        yield {BASELINE: pid}


@contextmanager
def plain_manager(network: Network, app: str, says: str = "connected") -> Iterator[int]:
    """Gives its process's id, once it has printed `says` for every switch."""
    sockets = [str(network.openflow_socket(switch.name)) for switch in network.topology.switches]
    argv = [sys.executable, "-m", "ryu_bft.replica.manager", app, "ryu_bft.lab.bench.dialler"]
    env = {"RYU_BFT_SOCKETS": "\n".join(sockets), "RYU_BFT_BASELINE": str(network.directory)}
    with Supervisor(network.directory) as processes:
        processes.start(BASELINE, argv, env=env)
        said = processes.log_path(BASELINE).read_text
        processes.wait_for(
            BASELINE, lambda: said().split().count(says) >= len(sockets), "did not start"
        )
        yield processes.pid(BASELINE)
