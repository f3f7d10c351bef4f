"""The paper's worked example, with the REASSIGNER running.

Five replicas of unequal speed serve two clients. Only one replica can bear both loads.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import product
from statistics import median

from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.deployment.config import AssignmentConfig
from ryu_bft.lab.experiments.description import Experiment, Reservations
from ryu_bft.lab.experiments.real import Emulator
from ryu_bft.lab.experiments.rows import steady_rate
from ryu_bft.lab.experiments.trial import Trial, prepare

SCALE = 1 / 20
CAPACITIES = {"c1": 500, "c2": 800, "c3": 900, "c4": 500, "c5": 500}
LOADS = {"client1": 500 * SCALE, "client2": 400 * SCALE}
PATHS = {"client1": ("h1", "h2"), "client2": ("h3", "h4")}
# The loads fill replicas to exactly 100%, where no queue with random arrivals settles.
OFFERED_SHARE = 0.8
SECONDS, DEADLINE_MS, SUSTAINED_SHARE = 15.0, 1000, 0.9
# Under backlog, each client keeps this much of its load outstanding.
BACKLOG_SECONDS = 0.6


def run() -> Iterator[dict[str, object]]:
    with closing(Emulator()) as emulator:
        for paper, protocol in product((False, True), PROTOCOL_NAMES):
            steady = emulator.observe(trial_of(protocol, paper, has_backlog=False))
            backlog = emulator.observe(trial_of(protocol, paper, has_backlog=True))
            for client, (src, _) in PATHS.items():
                sent = [row for row in steady.rows if row.src == src and row.fate != "dropped"]
                times = [row.finished_ms for row in sent if row.finished_ms is not None]
                timely = sum(took <= DEADLINE_MS for took in times) / len(sent)
                own = [row for row in backlog.rows if row.src == src]
                share = steady_rate(own, SECONDS / 4, SECONDS) / LOADS[client]
                yield {
                    "protocol": protocol,
                    "paper": paper,
                    "client": client,
                    "group": " ".join(steady.groups[src]),
                    "sent": len(sent),
                    "within_1_s": round(timely, 2),
                    "median_ms": round(median(times), 1),
                    "sustained": timely >= SUSTAINED_SHARE,
                    "share_of_load_under_backlog": round(share, 2),
                    "sustained_under_backlog": share >= SUSTAINED_SHARE,
                }


def trial_of(protocol: str, paper: bool, has_backlog: bool) -> Trial:
    experiment = Experiment(
        topology="linear:4",
        workload=[
            Reservations(None, [PATHS[client]], 1000, round(BACKLOG_SECONDS * load))
            if has_backlog
            else Reservations(OFFERED_SHARE * load, [PATHS[client]], 1000)
            for client, load in LOADS.items()
        ],
        seconds=SECONDS,
        source="real",
        protocol=protocol,
        replicas=len(CAPACITIES),
        paper=paper,
        speeds={name: SCALE * rate for name, rate in CAPACITIES.items()},
    )
    return replace(prepare(experiment), declared=AssignmentConfig(default_load=0, load=LOADS))
