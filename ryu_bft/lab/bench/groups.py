"""What groups gain: slowed replicas, and a group of three of its own for each client."""

from collections.abc import Iterator, Sequence
from contextlib import closing

from ryu_bft.client.connection import Connection
from ryu_bft.common.messages.evidence import Standing
from ryu_bft.common.messages.service import Assignment
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, ProtocolName, Settings
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.create import ADMIN, REASSIGNER, replica_names
from ryu_bft.lab.bench.tools.clients import Clients, for_seconds, reserving
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import Plan

EXECUTIONS_PER_SECOND = 20
GROUP = 3
# A slowed replica saves up a second's worth, which the warm-up uses up.
WARM_UP_SECONDS = 3.0
# Requests outstanding for each client, and whether all clients' paths share their switches.
LOADS = {"idle": (1, False), "backlog": (12, False), "backlog, shared path": (12, True)}


def run(sizes: Sequence[int], seconds: float) -> Iterator[dict[str, object]]:
    for replicas in sizes:
        baseline: dict[str, float] = {}
        for protocol in PROTOCOL_NAMES:
            for load, rate, executions in _measure(protocol, replicas, seconds):
                yield {
                    "replicas": replicas,
                    "protocol": protocol,
                    "load": load,
                    "per_second": round(rate, 1),
                    "times_mpbft": round(rate / baseline.setdefault(load, rate), 2),
                    "executions_per_request": round(executions, 2),
                }


def _measure(
    protocol: ProtocolName, count: int, seconds: float
) -> Iterator[tuple[str, float, float]]:
    replicas = replica_names(count)
    starts = range(0, count - GROUP + 1, GROUP)
    groups = {f"client{i}": tuple(replicas[i : i + GROUP]) for i in starts}
    plan = Plan(
        load_topology(f"linear:{2 * len(groups)}"),
        Settings(protocol),
        replica_count=count,
        speeds=dict.fromkeys(replicas, EXECUTIONS_PER_SECOND),
        clients=dict.fromkeys(groups),
        with_reassigner=False,
    )
    with Emulation(plan) as emulation:
        with Connection(Bundle(emulation.bundles / REASSIGNER), timeout=60) as reassigner:
            reassigner.request(Assignment(0, tuple(groups.items())))
        with closing(Clients(emulation.bundles / name for name in groups)) as clients:
            for load, (outstanding, is_shared) in LOADS.items():
                pairs = [0 if is_shared else i for i in range(len(groups))]
                scripts = [reserving(f"h{2 * i + 1}", f"h{2 * i + 2}") for i in pairs]
                before, end = _executions(emulation), WARM_UP_SECONDS + seconds
                asked = clients.closed_loop(scripts * outstanding, for_seconds(end))
                executions = (_executions(emulation) - before) / len(asked.answers)
                yield load, asked.steady_rate(WARM_UP_SECONDS, end), executions


def _executions(emulation: Emulation) -> int:
    with Connection(Bundle(emulation.bundles / ADMIN), timeout=60) as admin:
        standings: dict[str, Standing] = {}
        while len(standings) < emulation.plan.replica_count:
            standings |= admin.survey().standings
    return sum(dict(standing.events).get("executed", 0) for standing in standings.values())
