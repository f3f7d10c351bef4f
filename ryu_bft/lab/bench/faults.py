"""Throughput and latency with one faulty replica."""

from collections.abc import Iterator, Sequence
from statistics import median

from ryu_bft.client.client import Client
from ryu_bft.lab.bench.tools.churn import WINDOW, loaded, scripts_for
from ryu_bft.lab.bench.tools.clients import Clients, for_seconds
from ryu_bft.lab.bench.tools.figures import Row
from ryu_bft.lab.emulation.cluster import Emulation


def run(kinds: Sequence[str]) -> Iterator[Row]:
    """Each fault is compared with the same cluster just before it."""
    for kind in kinds:
        with loaded("ring:4") as (emulation, clients), Client(emulation.directory) as admin:
            usual_latency, usual = _latency(clients, emulation), _throughput(clients, emulation)
            faulty = admin.status().groups["client0"][0]
            emulation.fault(faulty, kind)
            # The fault is in force throughout, so the time that it takes to notice it counts.
            after, latency = _throughput(clients, emulation), _latency(clients, emulation)
            found = next(r for r in admin.status().replicas if r.name == faulty)
        yield {
            "fault": kind,
            "state": "slow" if found.is_slow else found.state,
            "fault_free_per_second": round(usual),
            "per_second": round(after),
            "ratio": round(after / usual, 2),
            "fault_free_median_ms": round(1000 * usual_latency, 1),
            "latency_ratio": round(latency / usual_latency, 2),
        }


def _throughput(clients: Clients, emulation: Emulation) -> float:
    return clients.closed_loop(scripts_for(emulation, WINDOW), for_seconds(4)).rate(1, 4)


def _latency(clients: Clients, emulation: Emulation) -> float:
    return median(clients.closed_loop(scripts_for(emulation, 1), for_seconds(1.5)).latencies())
