"""Switches on which controllers take turns, and what is measured of each."""

import sys
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.model import Topology
from ryu_bft.lab.bench.tools.figures import Timings, cpu_seconds
from ryu_bft.lab.bench.tools.stand_ins import StandIns
from ryu_bft.lab.bench.tools.traffic import Interfaces, Traffic
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.processes import Supervisor

BASELINE = "baseline"
IDLE_PAUSE_SECONDS, WARM_UP_SECONDS = 0.01, 0.5


@dataclass
class Turns:
    """Of one controller. In each turn it gets one flow at a time, and then a window of them."""

    first_packets: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    cpu_per_flow: list[float] = field(default_factory=list)
    lost: int = 0

    def take(
        self, traffic: Traffic, flows: int, window: int, seconds: float, pids: Collection[int] = ()
    ) -> Timings:
        """Returns those of the `flows` that came one at a time."""
        traffic.one_at_a_time(flows // 6, 0)
        idle = traffic.one_at_a_time(flows, IDLE_PAUSE_SECONDS)
        cpu, end = cpu_seconds(pids), WARM_UP_SECONDS + seconds
        busy = traffic.closed_loop(window, end)
        if not (idle.spans and busy.spans):
            raise RyuBftError("no packet arrived")
        self.cpu_per_flow.append((cpu_seconds(pids) - cpu) / len(busy.spans))
        self.first_packets += idle.latencies()
        self.rates.append(busy.rate(WARM_UP_SECONDS, end))
        self.lost += idle.lost + busy.lost
        return idle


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
