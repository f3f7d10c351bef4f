"""The paper's worked example, with the REASSIGNER running.

Five replicas of unequal speed serve two clients. Only one replica can bear both loads.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import product
from statistics import median

from ryu_bft.client.client import Client
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.deployment.config import AssignmentConfig
from ryu_bft.lab.bench.tools.clients import Clients, Run, for_seconds, reserving
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import Plan

SCALE = 1 / 20
CAPACITIES = {"c1": 500, "c2": 800, "c3": 900, "c4": 500, "c5": 500}
LOADS = {"client1": 500, "client2": 400}
PATHS = {"client1": ("h1", "h2"), "client2": ("h3", "h4")}
# The loads fill replicas to exactly 100%, where no queue with random arrivals settles.
OFFERED_SHARE = 0.8
SECONDS, DEADLINE_SECONDS, SUSTAINED_SHARE = 15.0, 1.0, 0.9
# In the second half, each client keeps this much of its load outstanding.
BACKLOG_SECONDS = 0.6


def run() -> Iterator[dict[str, object]]:
    for paper, protocol in product((False, True), PROTOCOL_NAMES):
        plan = Plan(
            load_topology("linear:4"),
            Settings(protocol, paper=paper),
            replica_count=len(CAPACITIES),
            assignment=AssignmentConfig(default_load=0, load=_scaled(LOADS)),
            speeds=_scaled(CAPACITIES),
            clients=dict.fromkeys(LOADS),
        )
        with Emulation(plan) as emulation, ThreadPoolExecutor(len(LOADS)) as pool:
            with Client(emulation.directory) as admin:
                groups = admin.status().groups
            steady = list(pool.map(partial(_ask_steadily, emulation), LOADS))
            backlog = list(pool.map(partial(_ask_with_backlog, emulation), LOADS))
        for client, asked, rate in zip(LOADS, steady, backlog, strict=True):
            timely = sum(took <= DEADLINE_SECONDS for took in asked.latencies()) / asked.sent
            share = rate / (SCALE * LOADS[client])
            yield {
                "protocol": protocol,
                "paper": paper,
                "client": client,
                "group": " ".join(groups[client]),
                "sent": asked.sent,
                "within_1_s": round(timely, 2),
                "median_ms": round(1000 * median(asked.latencies()), 1),
                "sustained": timely >= SUSTAINED_SHARE,
                "share_of_load_under_backlog": round(share, 2),
                "sustained_under_backlog": share >= SUSTAINED_SHARE,
            }


def _ask_steadily(emulation: Emulation, client: str) -> Run:
    rate = OFFERED_SHARE * SCALE * LOADS[client]
    with closing(Clients([emulation.bundles / client])) as clients:
        return clients.open_loop(reserving(*PATHS[client]), rate, SECONDS, seed=LOADS[client])


def _ask_with_backlog(emulation: Emulation, client: str) -> float:
    scripts = [reserving(*PATHS[client])] * round(BACKLOG_SECONDS * SCALE * LOADS[client])
    with closing(Clients([emulation.bundles / client])) as clients:
        return clients.closed_loop(scripts, for_seconds(SECONDS)).steady_rate(SECONDS / 4, SECONDS)


def _scaled(rates: dict[str, int]) -> dict[str, float]:
    return {name: SCALE * rate for name, rate in rates.items()}
