"""Agreement alone: four replicas on loopback, an application that does nothing, no switches."""

import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.config import ApplicationConfig, ClusterConfig
from ryu_bft.deployment.create import (
    FIRST_PORT,
    Founding,
    create_deployment,
    member_config,
    replica_names,
)
from ryu_bft.lab.bench.tools.clients import Clients, for_seconds
from ryu_bft.lab.bench.tools.figures import cpu_seconds, median_ms, p99_ms
from ryu_bft.lab.emulation.processes import Supervisor
from ryu_bft.state.application import Application
from ryu_bft.state.transaction import Transaction

CLIENTS = 64
WARM_UP_SECONDS = 0.5


class Nothing(Application):
    def on_command(self, tx: Transaction, payload: bytes) -> bytes:
        return b""


@dataclass(frozen=True)
class ConsensusFigures:
    one_client_median_ms: float
    one_client_p99_ms: float
    clients: int
    requests_per_second: float
    replica_cpu_ms_per_request: float


def measure(directory: Path, settings: Settings, seconds: float) -> ConsensusFigures:
    """Signed requests, TLS and the disk are all on. Call it inside the sandbox."""
    replicas, names = replica_names(4), [f"client{number}" for number in range(CLIENTS)]
    config = ClusterConfig(
        consensus=settings,
        addresses={name: f"127.0.0.1:{FIRST_PORT + i}" for i, name in enumerate(replicas, 1)},
        application=ApplicationConfig(factory="ryu_bft.lab.bench.consensus_only:Nothing"),
    )
    members = [Founding("replica", member_config(name)) for name in replicas]
    members += [Founding("client", member_config(name)) for name in names]
    create_deployment(directory, config, load_topology("linear:1"), members)
    with Supervisor(directory) as processes:
        for name in replicas:
            processes.start(
                name, [sys.executable, "-m", "ryu_bft", "replica", str(directory / name)]
            )
        pids = [processes.pid(name) for name in replicas]
        with closing(Clients(directory / name for name in names)) as clients:
            alone = clients.closed_loop([lambda _: b""], for_seconds(WARM_UP_SECONDS + seconds / 3))
            cpu = cpu_seconds(pids)
            end = WARM_UP_SECONDS + seconds
            crowd = clients.closed_loop([lambda _: b""] * CLIENTS, for_seconds(end))
            cpu = cpu_seconds(pids) - cpu
    latencies = alone.latencies(WARM_UP_SECONDS)
    return ConsensusFigures(
        one_client_median_ms=median_ms(latencies),
        one_client_p99_ms=p99_ms(latencies),
        clients=CLIENTS,
        requests_per_second=round(crowd.rate(WARM_UP_SECONDS, end)),
        replica_cpu_ms_per_request=round(1000 * cpu / len(crowd.spans), 3),
    )
