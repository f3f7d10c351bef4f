"""What groups gain: slowed replicas, and a group of three of its own for each client."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import product

from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.deployment.create import replica_names
from ryu_bft.lab.experiments.description import Experiment, Reservations
from ryu_bft.lab.experiments.real import Emulator
from ryu_bft.lab.experiments.rows import steady_rate
from ryu_bft.lab.experiments.trial import prepare

EXECUTIONS_PER_SECOND = 20
GROUP = 3
# It takes in the second's worth that a slowed replica saves up, and the guards' first reports.
WARM_UP_SECONDS = 5.0
# Requests outstanding for each client, and whether all clients' paths share their switches.
LOADS = {"idle": (1, False), "backlog": (12, False), "backlog, shared path": (12, True)}


def run(sizes: Sequence[int], seconds: float) -> Iterator[dict[str, object]]:
    end, baseline = WARM_UP_SECONDS + seconds, dict[tuple[int, str], float]()
    with closing(Emulator()) as emulator:
        for replicas, protocol, load in product(sizes, PROTOCOL_NAMES, LOADS):
            rows = emulator.observe(prepare(describe(replicas, protocol, load, end))).rows
            rate = steady_rate(rows, WARM_UP_SECONDS, end)
            yield {
                "replicas": replicas,
                "protocol": protocol,
                "load": load,
                "per_second": round(rate, 1),
                "times_mpbft": round(rate / baseline.setdefault((replicas, load), rate), 2),
                "executions_per_request": round(sum(r.executions for r in rows) / len(rows), 2),
            }


def describe(count: int, protocol: str, load: str, seconds: float) -> Experiment:
    replicas, (outstanding, is_shared) = replica_names(count), LOADS[load]
    paths = [(f"h{2 * i + 1}", f"h{2 * i + 2}") for i in range(count // GROUP)]
    return Experiment(
        topology=f"linear:{2 * len(paths)}",
        workload=[
            Reservations(None, [paths[0] if is_shared else path], 1000, outstanding, path[0])
            for path in paths
        ],
        seconds=seconds,
        source="real",
        protocol=protocol,
        replicas=count,
        speeds=dict.fromkeys(replicas, EXECUTIONS_PER_SECOND),
        groups={src: replicas[GROUP * i : GROUP * (i + 1)] for i, (src, _) in enumerate(paths)},
    )
