"""How soon a cut link is bypassed, and a faulty replica is out of the groups."""

import subprocess
import time
from collections.abc import Iterator
from itertools import pairwise
from random import Random
from threading import Event, Thread

from ryu_bft.client.client import Client
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.lab.bench.tools.churn import churn, loaded
from ryu_bft.lab.bench.tools.clients import Clients
from ryu_bft.lab.bench.tools.figures import Row
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import Plan


def run() -> Iterator[Row]:
    for protocol in PROTOCOL_NAMES:
        with Emulation(Plan(load_topology("fat-tree"), Settings(protocol))) as emulation:
            gaps = [_gap_after_cut(emulation) for _ in range(3)]
        yield {"failure": "link cut", "protocol": protocol, "worst_seconds": round(max(gaps), 3)}
    for kind in ("kill", "silent", "wrong-path"):
        with loaded("fat-tree", replicas=7) as (emulation, clients):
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
    stop, script = Event(), churn(emulation.plan.topology, Random(1))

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
