"""Behaviour under faults, overload, many flows and long use. All on real switches."""

import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import count, pairwise
from random import Random
from statistics import median
from threading import Event, Thread

from ryu_bft.client.client import Client
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Release, Reserve
from ryu_bft.common.messages.service import Answer
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import Topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.lab.bench.tools.clients import Clients, Script, for_seconds, until_sent
from ryu_bft.lab.bench.tools.figures import cpu_seconds, disk_mb, resident_mb
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import GUARDS, Plan
from ryu_bft.routing.flows.placement import decode_flow

Row = dict[str, object]
CLIENTS, WINDOW = 8, 128
_PORTS = count()


def faults(kinds: Sequence[str]) -> Iterator[Row]:
    """Each fault is compared with the same cluster just before it."""
    for kind in kinds:
        with _loaded("ring:4") as (emulation, clients), Client(emulation.directory) as admin:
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


def load() -> Iterator[Row]:
    for topology in ("fat-tree", "internet2"):
        with _loaded(topology) as (emulation, clients):
            script = _churn(emulation.plan.topology, Random(1))
            runs = {"64 requests/s": (clients.open_loop(script, per_second=64, seconds=8), 1)}
            for window in (64, 256, 1024, 2048) if topology == "fat-tree" else ():
                run = clients.closed_loop(_scripts(emulation, window), for_seconds(8))
                runs[f"{window} outstanding"] = run, 2
        for offered, (run, warm_up) in runs.items():
            yield {
                "topology": topology,
                "load": offered,
                "sent": run.sent,
                "served": len(run.answers),
                "per_second": round(run.rate(warm_up, 8)),
                "median_ms": round(1000 * median(run.latencies()), 1),
            }


def scale() -> Iterator[Row]:
    """Long enough at each size to take in its checkpoints and audits."""
    with _loaded("fat-tree") as (emulation, clients):
        topology, processes = emulation.plan.topology, emulation.processes
        replicas = [processes.pid(name) for name in emulation.plan.replicas]
        pids, random, standing, first = [*replicas, processes.pid(GUARDS)], Random(1), 0, 0.0
        for flows in (1_000, 10_000):
            scripts: list[Script] = [lambda _: _reservation(topology, random)] * WINDOW
            filled = clients.closed_loop(scripts, until_sent(flows - standing))
            standing += len(filled.answers) - filled.refused
            cpu = cpu_seconds(pids)
            run = clients.closed_loop(_scripts(emulation, WINDOW), until_sent(30_000))
            cost = (cpu_seconds(pids) - cpu) / len(run.answers)
            first = first or cost
            yield {
                "standing_flows": standing,
                "cpu_ms_per_request": round(1000 * cost, 3),
                "ratio": round(cost / first, 2),
                "per_second": round(run.rate(0, run.answers[-1][0])),
                "largest_replica_mb": max(map(resident_mb, replicas)),
            }


def soak(pairs: int) -> Iterator[Row]:
    with _loaded("linear:2") as (emulation, clients):
        processes, replicas = emulation.processes, emulation.plan.replicas
        scripts, done = _scripts(emulation, WINDOW), 0
        for _ in range(10):
            run = clients.closed_loop(scripts, until_sent(2 * pairs // 10))
            if run.refused or len(run.answers) < run.sent:
                raise RyuBftError(f"of {run.sent} requests, some were refused or never answered")
            done += len(run.answers)
            # A round ends in the middle of some pairs, and their flows would pass for a leak.
            with Client(emulation.directory) as admin:
                for flow in admin.flows():
                    admin.release(flow.id)
            yield {
                "pairs": done // 2,
                "largest_replica_mb": max(resident_mb(processes.pid(name)) for name in replicas),
                "guards_mb": resident_mb(processes.pid(GUARDS)),
                "largest_store_mb": max(disk_mb(emulation.bundles / c / "state") for c in replicas),
            }


def failover() -> Iterator[Row]:
    for protocol in PROTOCOL_NAMES:
        with Emulation(Plan(load_topology("fat-tree"), Settings(protocol))) as emulation:
            gaps = [_gap_after_cut(emulation) for _ in range(3)]
        yield {"failure": "link cut", "protocol": protocol, "worst_seconds": round(max(gaps), 3)}
    for kind in ("kill", "silent", "wrong-path"):
        with _loaded("fat-tree", replicas=7) as (emulation, clients):
            seconds = _time_to_remove(emulation, clients, kind)
        default = emulation.plan.settings.protocol
        yield {"failure": f"replica: {kind}", "protocol": default, "worst_seconds": seconds}


def _gap_after_cut(emulation: Emulation) -> float:
    """The longest silence in a ping that is sent every 5 ms."""
    first, *_, last = emulation.plan.topology.hosts
    argv = ["ping", "-D", "-n", "-i", "0.005", "-w", "3", last.ip]
    ping = emulation.network.popen(first.name, argv, stdout=subprocess.PIPE, text=True)
    time.sleep(1)
    with Client(emulation.directory) as admin:
        a, b = next(flow for flow in admin.flows() if flow.src == first.name).path[1:3]
    emulation.network.set_link(a, b, up=False)
    lines = ping.communicate()[0].splitlines()
    replies = [float(line[1 : line.index("]")]) for line in lines if "bytes from" in line]
    gap = max(later - earlier for earlier, later in pairwise([*replies, time.time()]))
    emulation.network.set_link(a, b, up=True)
    return gap


def _time_to_remove(emulation: Emulation, clients: Clients, kind: str) -> float:
    """From the order for the fault until the replica is in no group, under steady requests."""
    stop, script = Event(), _churn(emulation.plan.topology, Random(1))

    def ask_steadily() -> None:
        while not stop.is_set():
            clients.open_loop(script, per_second=20, seconds=0.5)

    asker = Thread(target=ask_steadily)
    asker.start()
    try:
        with Client(emulation.directory) as admin:
            faulty, started = admin.status().groups["client0"][0], time.monotonic()
            emulation.fault(faulty, kind)
            while any(faulty in group for group in admin.status().groups.values()):
                if time.monotonic() - started > 60:
                    raise RyuBftError(f"{faulty} ({kind}) is still in a group after a minute")
                time.sleep(0.02)
            return round(time.monotonic() - started, 3)
    finally:
        stop.set()
        asker.join()


@contextmanager
def _loaded(topology: str, replicas: int = 4) -> Iterator[tuple[Emulation, Clients]]:
    names = [f"client{number}" for number in range(CLIENTS)]
    plan = Plan(load_topology(topology), replica_count=replicas, clients=dict.fromkeys(names))
    with (
        Emulation(plan) as emulation,
        closing(Clients(emulation.bundles / n for n in names)) as all_,
    ):
        yield emulation, all_


def _reservation(topology: Topology, random: Random) -> bytes:
    """Each has a port of its own, so that each has rules of its own."""
    src, dst = random.sample(topology.hosts, 2)
    return encode(Reserve(src.name, dst.name, 10_000, "udp", next(_PORTS) % 65535 + 1))


def _churn(topology: Topology, random: Random) -> Script:
    def next_command(last: Answer | None) -> bytes:
        flow = decode_flow(last.payload) if last and last.status == "done" else None
        if last and flow and flow.id.endswith(f"{last.counter:x}"):
            return encode(Release(flow.id))
        return _reservation(topology, random)

    return next_command


def _scripts(emulation: Emulation, window: int) -> list[Script]:
    """Each reserves, releases what it got, and so on."""
    return [_churn(emulation.plan.topology, Random(number)) for number in range(window)]


def _throughput(clients: Clients, emulation: Emulation, seconds: float = 4) -> float:
    return clients.closed_loop(_scripts(emulation, WINDOW), for_seconds(seconds)).rate(1, seconds)


def _latency(clients: Clients, emulation: Emulation) -> float:
    return median(clients.closed_loop(_scripts(emulation, 1), for_seconds(1.5)).latencies())
