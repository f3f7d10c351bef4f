"""What one flow costs an idle cluster, counted on the real cores in simulated time.

Unlike times, counts do not wander. `python -m ryu_bft.lab.bench.tools.counts` prints them.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass
from functools import partial

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.base import Message
from ryu_bft.common.packets import gratuitous_arp, tcp_frame
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.lab.simulation.hosted.world import HostedWorld
from ryu_bft.lab.simulation.network import Process
from ryu_bft.lab.simulation.processes import GuardProcess, ReplicaProcess
from ryu_bft.lab.simulation.signatures import HashSignatures
from ryu_bft.lab.simulation.world import World

_HOP_SECONDS = 0.0001
# Long enough for every round, and too short for any timer.
_AT_ONCE_SECONDS = 0.005
# Between two heartbeats.
_SETTLING_SECONDS = 3.03
_LATER_SECONDS = 1.0


@dataclass(frozen=True)
class Counts:
    """Of replicas and guards together. A turn is one step of one of them."""

    turns: int = 0
    messages: int = 0
    signatures: int = 0
    verifications: int = 0
    syncs: int = 0
    executions: int = 0


@dataclass(frozen=True)
class FlowCounts:
    at_once: Counts
    # What it adds to the next second, as work that was put off.
    later: Counts


class _Meter(HashSignatures):
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()

    def sign(self, secret: bytes, payload: bytes) -> bytes:
        self.counts["signatures"] += 1
        return super().sign(secret, payload)

    def verify(self, public: bytes, payload: bytes, signature: bytes) -> bool:
        self.counts["verifications"] += 1
        return signature == super().sign(public, payload)

    def watch(self, world: World) -> None:
        world.network.fate = self._carry
        for [process] in world.network.processes.values():
            vars(process)["step"] = partial(self._step, process, process.step)

    def over(self, world: World, seconds: float) -> Counter[str]:
        world.network.run(seconds)
        counts, self.counts = self.counts, Counter()
        return counts

    def _carry(self, source: Process, target: Process, message: Message) -> Iterable[float]:
        self.counts["messages"] += 1
        return (_HOP_SECONDS,)

    def _step(self, process: Process, step: Callable[[], float]) -> float:
        stored, executed = _stored_by(process), _executed_by(process)
        alarm = step()
        self.counts["turns"] += 1
        self.counts["syncs"] += _stored_by(process) != stored
        self.counts["executions"] += _executed_by(process) - executed
        return alarm


def _stored_by(process: Process) -> int:
    if isinstance(process, ReplicaProcess):
        return len(process.disk)
    return process.version if isinstance(process, GuardProcess) else 0


def _executed_by(process: Process) -> int:
    return process.events["executed"] if isinstance(process, ReplicaProcess) else 0


# Sends a flow's first packet, and gives a way to ask whether that has been passed on.
_Send = Callable[[], Callable[[], bool]]


def _count(prepare: Callable[[_Meter], tuple[World, _Send]]) -> FlowCounts:
    """The same cluster runs twice. What it does without the flow is taken off."""
    periods = []
    for has_flow in (True, False):
        world, send = prepare(meter := _Meter())
        meter.over(world, _SETTLING_SECONDS)
        is_served = send() if has_flow else lambda: True
        at_once = meter.over(world, _AT_ONCE_SECONDS)
        if not is_served():
            raise RyuBftError("the flow's first packet had to wait for a timer")
        periods.append((at_once, meter.over(world, _LATER_SECONDS)))
    for busy, idle in zip(*periods, strict=True):
        busy.subtract(idle)
    return FlowCounts(*(Counts(**counts) for counts in periods[0]))


def routed(settings: Settings) -> FlowCounts:
    """The router's, over five switches."""

    def prepare(meter: _Meter) -> tuple[World, _Send]:
        world = World(load_topology("linear:5"), settings, clients=0, scheme=meter)
        meter.watch(world)
        source, *_, target = world.topology.hosts
        for host in (source, target):
            meter.over(world, _LATER_SECONDS)
            world.guards[host.switch].packet(host.port, gratuitous_arp(host.mac, host.ip))
        guard, frame = world.guards[source.switch], tcp_frame(source, target, dst_port=9)

        def send() -> Callable[[], bool]:
            guard.packet(source.port, frame)
            return lambda: any(frame in raw for raw in guard.packet_outs)

        return world, send

    return _count(prepare)


def hosted(settings: Settings) -> FlowCounts:
    """A packet that a hosted app answers. The work of the app's copies is not counted."""

    def prepare(meter: _Meter) -> tuple[World, _Send]:
        world = HostedWorld(load_topology("linear:1"), settings, scheme=meter)
        meter.watch(world)
        [relay] = world.relays.values()
        # Another has come just before, so the journal is awake.
        world.network.at(_SETTLING_SECONDS - _LATER_SECONDS / 2, relay.packet)

        def send() -> Callable[[], bool]:
            serial = relay.packet()
            return lambda: serial in relay.answered

        return world, send

    return _count(prepare)


if __name__ == "__main__":
    for kind in (routed, hosted):
        for protocol in PROTOCOL_NAMES:
            print(f"{kind.__name__}, {protocol}:", *astuple(kind(Settings(protocol))))
