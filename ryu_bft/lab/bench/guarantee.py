"""What one TCP stream gets of its reservation, alone and on a congested link."""

import json
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack

from msgspec.structs import replace

from ryu_bft.client.client import Client
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import Plan

CAPACITY_MBPS, RESERVED_MBPS, SECONDS = 100, (1, 10, 50), 10


def run() -> Iterator[dict[str, object]]:
    """h1 sends to h3, and h2 offers it twice what their shared link can carry."""
    line = load_topology("linear:3")
    links = tuple(replace(link, capacity_bps=CAPACITY_MBPS * 10**6) for link in line.links)
    plan = Plan(replace(line, links=links), Settings())
    with Emulation(plan) as emulation, Client(emulation.directory) as admin:
        for megabits in RESERVED_MBPS:
            flow = admin.reserve("h1", "h3", megabits * 10**6)
            for offered in (0, 2 * CAPACITY_MBPS):
                with ExitStack() as stack:
                    rival = ["--udp", "--bitrate", f"{offered}M", "--time", str(SECONDS + 1)]
                    udp = _start(emulation, stack, "h2", 5202, rival) if offered else None
                    tcp = _start(emulation, stack, "h1", 5201, ["-C", "cubic", "-t", str(SECONDS)])
                    got, others = _rates(tcp)[1], _rates(udp) if udp else (0, 0)
                yield {
                    "reserved_mbps": megabits,
                    "udp_offered_mbps": round(others[0]),
                    "udp_carried_mbps": round(others[1], 1),
                    "tcp_mbps": round(got, 2),
                    "share": round(got / megabits, 2),
                }
            admin.release(flow.id)


def _start(
    emulation: Emulation, stack: ExitStack, host: str, port: int, flags: list[str]
) -> "subprocess.Popen[str]":
    def iperf(node: str, *arguments: str) -> "subprocess.Popen[str]":
        argv = ["iperf3", "--port", str(port), *arguments]
        process = emulation.network.popen(node, argv, stdout=subprocess.PIPE, text=True)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    server = iperf("h3", "--server", "--one-off", "--forceflush")
    if not any("listening" in line for line in server.stdout or ()):
        raise RyuBftError("iperf3 did not start; is it installed?")
    return iperf(host, "--client", emulation.plan.topology.hosts[2].ip, "--json", *flags)


def _rates(client: "subprocess.Popen[str]") -> tuple[float, float]:
    """Sent and received, in Mbit/s."""
    report = json.loads(client.communicate()[0])
    if "error" in report:
        raise RyuBftError(f"iperf3: {report['error']}")
    sent, received = (report["end"][end]["bits_per_second"] for end in ("sum_sent", "sum_received"))
    return sent / 1e6, received / 1e6
