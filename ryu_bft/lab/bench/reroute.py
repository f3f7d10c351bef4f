"""Cutting a link under many reservations, on real switches."""

import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count

from ryu_bft.client.client import Client
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, ProtocolName, Settings
from ryu_bft.lab.bench.tools.clients import Clients, until_sent
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import Plan

WINDOW, PATIENCE_SECONDS = 128, 180
# The guard at one end has reported the cut by then.
HEAD_START_SECONDS = 0.3


def run(reservations: int, protocol: ProtocolName | None = None) -> Iterator[dict[str, object]]:
    for name in [protocol] if protocol else PROTOCOL_NAMES:
        plan = Plan(load_topology("ring:4"), Settings(name))
        with Emulation(plan) as emulation, Client(emulation.directory) as admin:
            _reserve(emulation, reservations)
            with ThreadPoolExecutor(1) as pool:
                cut_at = time.monotonic()
                emulation.network.set_link("s1", "s2", up=False)
                rerouted_at = pool.submit(_wait_for_switches, emulation, reservations)
                time.sleep(HEAD_START_SECONDS)
                first_ping, waits = _ping(emulation), []
                for port in count(1):
                    asked_at = time.monotonic()
                    admin.reserve("h4", "h3", 1000, protocol="tcp", port=port)
                    waits.append(time.monotonic() - asked_at)
                    if rerouted_at.done():
                        break
                    time.sleep(0.25)
                seconds = rerouted_at.result() - cut_at
            moved = sum(len(flow.path) == 4 for flow in admin.flows() if flow.src == "h1")
        yield {
            "protocol": name,
            "rerouted": moved,
            "seconds": round(seconds, 1),
            "per_second": round(moved / seconds),
            "unrelated_first_ping_s": round(first_ping, 2),
            "unrelated_reservation_worst_s": round(max(waits), 2),
        }


def _reserve(emulation: Emulation, reservations: int) -> None:
    """Each has a match of its own, and so its own rules and meter."""
    ports = count(1)

    def script(_: object) -> bytes:
        return encode(Reserve("h1", "h2", 1000, "udp", next(ports)))

    with closing(Clients([emulation.bundles / "admin"])) as clients:
        asked = clients.closed_loop([script] * WINDOW, until_sent(reservations))
    if asked.refused or len(asked.spans) < reservations:
        raise RyuBftError(f"only {len(asked.spans) - asked.refused} reservations were accepted")


def _ping(emulation: Emulation) -> float:
    """Between two hosts that have never talked, from a cold ARP cache."""
    target, started = emulation.plan.topology.hosts[3].ip, time.monotonic()
    argv = ["ping", "-n", "-c", "1", "-w", str(PATIENCE_SECONDS), target]
    if emulation.network.popen("h3", argv, stdout=subprocess.DEVNULL).wait():
        raise RyuBftError("the unrelated hosts never reached each other")
    return time.monotonic() - started


def _wait_for_switches(emulation: Emulation, reservations: int) -> float:
    """When every switch of the new path holds the rules, by its own count."""
    deadline, h1 = time.monotonic() + PATIENCE_SECONDS, emulation.plan.topology.hosts[0]
    far_ends = emulation.plan.topology.far_ends()
    port_to = {(switch, far[0]): port for (switch, port), far in far_ends.items()}
    onward, arrival = port_to["s1", "s4"], port_to["s2", "s3"]
    filters = {"s4": "", "s3": "", "s2": f",in_port={arrival}", "s1": f",out_port={onward}"}
    for switch, narrowing in filters.items():
        match = f"udp,dl_src={h1.mac}{narrowing}"
        argv = ["ovs-ofctl", "-O", "OpenFlow13", "dump-aggregate", switch, match]
        while True:
            said = emulation.network.popen(switch, argv, stdout=subprocess.PIPE, text=True)
            # One more rule is for the fragments of them all.
            if int(said.communicate()[0].partition("flow_count=")[2] or 0) > reservations:
                break
            if time.monotonic() > deadline:
                raise RyuBftError(f"{switch} lacks some of the rules after {PATIENCE_SECONDS} s")
            time.sleep(0.25)
    return time.monotonic()
