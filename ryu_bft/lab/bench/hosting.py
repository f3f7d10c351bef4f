"""Ryu's `simple_switch_13`, hosted and under a plain `ryu-manager`, in turn on the same switches.

Each packet is from a new address to a known one on the same switch. So it costs one packet-in, one
flow-mod and one packet-out.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count, pairwise
from statistics import mean

import msgspec
from msgspec.structs import replace

from ryu_bft.common.packets import tcp_frame
from ryu_bft.common.topology.model import Host, Link, Switch, Topology
from ryu_bft.consensus.settings import ProtocolName, Settings
from ryu_bft.deployment.config import ApplicationConfig
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.hosting.spec import FACTORY
from ryu_bft.hosting.starting.choose import choose
from ryu_bft.lab.bench.tools import counts
from ryu_bft.lab.bench.tools.figures import median_ms, p99_ms
from ryu_bft.lab.bench.tools.testbed import Turns, plain_manager, testbed
from ryu_bft.lab.bench.tools.traffic import Traffic
from ryu_bft.lab.emulation.control_plane import ControlPlane
from ryu_bft.lab.emulation.plan import Plan
from ryu_bft.lab.experiments.environment import hardware

APP = "ryu.app.simple_switch_13"
IDLE_PACKETS, LOAD_SECONDS = 150, 2.5
# No more than the socket of a real switch holds.
WINDOW_PER_SWITCH = 96


@dataclass(frozen=True)
class Side:
    latency_ms: float
    latency_p99_ms: float
    packet_ins_per_second: float
    lost: int


@dataclass(frozen=True)
class Comparison:
    latency_ratio: float
    throughput_ratio: float
    plain: Side
    hosted: Side
    counts: counts.FlowCounts
    hardware: str


class NewSources(Traffic):
    def __init__(self, topology: Topology, traffic: Traffic) -> None:
        super().__init__(topology, traffic.hosts)
        self._ends = list(zip(topology.hosts[::2], topology.hosts[1::2], strict=True))
        self._pairs = (self._pair(number) for number in count(1))

    def introduce(self) -> None:
        for source, target in self._ends:
            self.hosts.send(target.name, tcp_frame(target, source, dst_port=9))
        self._pause(1.0)

    def _pair(self, number: int) -> tuple[Host, Host]:
        source, target = self._ends[number % len(self._ends)]
        return replace(source, mac=(6 << 40 | number).to_bytes(6, "big").hex(":")), target


def run(
    progress: Callable[[str], None], switches: int, protocol: ProtocolName, on_stand_ins: bool
) -> Comparison:
    """Call it inside the sandbox."""
    plan, turns = plan_for(APP, switches, Settings(protocol)), {False: Turns(), True: Turns()}
    topology, window = plan.topology, WINDOW_PER_SWITCH * switches
    for number, is_hosted in enumerate((False, True, True, False), 1):
        progress(f"[{number}/4] {'hosted' if is_hosted else 'plain'}")
        # New switches each time, as the app never removes a rule.
        with ExitStack() as stack:
            directory = stack.enter_context(emulation_directory())
            network, traffic = stack.enter_context(testbed(topology, directory, on_stand_ins))
            with traffic.hosts.unattended():
                if is_hosted:
                    stack.enter_context(ControlPlane(plan, network))
                else:
                    stack.enter_context(plain_manager(network, APP))
                    time.sleep(0.5)
            sources = NewSources(topology, traffic)
            sources.introduce()
            turns[is_hosted].take(sources, IDLE_PACKETS, window, LOAD_SECONDS)
    plain, hosted = _side(turns[False]), _side(turns[True])
    return Comparison(
        latency_ratio=round(hosted.latency_ms / plain.latency_ms, 2),
        throughput_ratio=round(hosted.packet_ins_per_second / plain.packet_ins_per_second, 2),
        plain=plain,
        hosted=hosted,
        counts=counts.hosted(plan.settings),
        hardware=hardware(),
    )


def _side(turns: Turns) -> Side:
    latencies = turns.first_packets
    return Side(median_ms(latencies), p99_ms(latencies), round(mean(turns.rates)), turns.lost)


def plan_for(app: str, switches: int, settings: Settings) -> Plan:
    spec = msgspec.to_builtins(choose([app], [], {}))
    return Plan(line(switches), settings, application=ApplicationConfig(FACTORY, spec))


def line(size: int) -> Topology:
    names = [f"s{number}" for number in range(1, size + 1)]
    hosts = (
        Host(
            f"h{n}",
            names[(n - 1) // 2],
            2 - n % 2,
            f"02:00:00:00:00:{n:02x}",
            f"10.0.0.{n}",
            f"fd00::{n}",
        )
        for n in range(1, 2 * size + 1)
    )
    switches = (Switch(name, name, number) for number, name in enumerate(names, 1))
    links = (Link(a, b, 3, 4, 10**9, 0) for a, b in pairwise(names))
    return Topology("line", tuple(switches), tuple(links), tuple(hosts))
