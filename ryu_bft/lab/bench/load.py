"""Many requests: at once, on top of many flows, and for a long time."""

from collections.abc import Iterator
from random import Random

from ryu_bft.client.client import Client
from ryu_bft.common.errors import RyuBftError
from ryu_bft.lab.bench.tools.churn import WINDOW, churn, loaded, reservation, scripts_for
from ryu_bft.lab.bench.tools.clients import Script, for_seconds, until_sent
from ryu_bft.lab.bench.tools.figures import Row, cpu_seconds, disk_mb, median_ms, resident_mb
from ryu_bft.lab.emulation.plan import GUARDS


def overload() -> Iterator[Row]:
    for topology in ("fat-tree", "internet2"):
        with loaded(topology) as (emulation, clients):
            script = churn(emulation.plan.topology, Random(1))
            runs = {"64 requests/s": (clients.open_loop(script, per_second=64, seconds=8), 1)}
            for window in (64, 256, 1024, 2048) if topology == "fat-tree" else ():
                run = clients.closed_loop(scripts_for(emulation, window), for_seconds(8))
                runs[f"{window} outstanding"] = run, 2
        for offered, (run, warm_up) in runs.items():
            yield {
                "topology": topology,
                "load": offered,
                "sent": run.sent,
                "served": len(run.spans),
                "per_second": round(run.rate(warm_up, 8)),
                "median_ms": median_ms(run.latencies(), 1),
            }


def scale() -> Iterator[Row]:
    """Long enough at each size to take in its checkpoints and audits."""
    with loaded("fat-tree") as (emulation, clients):
        topology, processes = emulation.plan.topology, emulation.processes
        replicas = [processes.pid(name) for name in emulation.plan.replicas]
        pids, random, standing, first = [*replicas, processes.pid(GUARDS)], Random(1), 0, 0.0
        for flows in (1_000, 10_000):
            scripts: list[Script] = [lambda _: reservation(topology, random)] * WINDOW
            filled = clients.closed_loop(scripts, until_sent(flows - standing))
            standing += len(filled.spans) - filled.refused
            cpu = cpu_seconds(pids)
            run = clients.closed_loop(scripts_for(emulation, WINDOW), until_sent(30_000))
            cost = (cpu_seconds(pids) - cpu) / len(run.spans)
            first = first or cost
            yield {
                "standing_flows": standing,
                "cpu_ms_per_request": round(1000 * cost, 3),
                "ratio": round(cost / first, 2),
                "per_second": round(run.rate(0, run.spans[-1][1] - run.started)),
                "largest_replica_mb": max(map(resident_mb, replicas)),
            }


def soak(pairs: int) -> Iterator[Row]:
    with loaded("linear:2") as (emulation, clients):
        processes, replicas = emulation.processes, emulation.plan.replicas
        scripts, done = scripts_for(emulation, WINDOW), 0
        for _ in range(10):
            run = clients.closed_loop(scripts, until_sent(2 * pairs // 10))
            if run.refused or run.lost:
                raise RyuBftError(f"of {run.sent} requests, some were refused or never answered")
            done += len(run.spans)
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
