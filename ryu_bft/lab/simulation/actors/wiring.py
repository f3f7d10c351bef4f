"""Simulated cables that carry the guards' probes and go wrong, and the check that they find out."""

from collections.abc import Callable, Iterable
from itertools import count
from random import Random

from ryu_bft.applications import Router
from ryu_bft.common.messages.routing import LINKS_DOWN_QUERY
from ryu_bft.common.messages.service import CableState
from ryu_bft.common.openflow import wire
from ryu_bft.common.topology.model import End
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.guard.cables.probe_frames import TO_GUARD, TO_TURN_ROUND, is_probe
from ryu_bft.guard.core import Guard
from ryu_bft.lab.simulation.checks.audit import settle
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.processes import GuardProcess
from ryu_bft.lab.simulation.world import World
from ryu_bft.state.cables import QUERY, decode_row

Findings = dict[End, tuple[CableState, End | None]]

_FIRST_SPARE_PORT = 100


class _ProbingGuard(GuardProcess):
    """A guard that knows the topology, on a switch that has ports."""

    def __init__(
        self, world: World, name: str, ports: Iterable[int], wire: Callable[[str, bytes], None]
    ) -> None:
        super().__init__(world, name)
        self.wire = wire
        self.live_ports = tuple(ports)
        self._start()

    def serial(self) -> int:
        return round(self.network.now * 1e9)

    def restart(self) -> None:
        super().restart()
        self._start()

    def ports(self, up: Iterable[int]) -> None:
        self.live_ports = tuple(up)
        super().ports(self.live_ports)

    def step(self) -> float:
        alarm = super().step()
        packet_outs, self.packet_outs = self.packet_outs, []
        for raw in packet_outs:
            self.wire(self.name, raw)
        return alarm

    def _start(self) -> None:
        world, seed = self.world, self.world.seed_of(self.name)
        near = surroundings(world.topology)[self.name]
        self.guard = Guard(world.cluster, self.name, seed, self.synced, near=near)
        self.guard.on_ports(self.live_ports)


class Wiring:
    """Replaces the guards of a new world. Each direction of a cable is an entry of `leads_to`."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._network = world.network
        self._spare_ports = count(_FIRST_SPARE_PORT)
        self.leads_to = world.topology.far_ends()
        # What a host does with the probes that reach it, and how long each frame takes, if it
        # arrives at all.
        self.hosts: dict[End, Callable[[bytes], None]] = {}
        self.delay: Callable[[End], float | None] = lambda _: 0.0002
        self._declared = dict(self.leads_to)
        ends = world.topology.used_ports()
        self._guards: dict[str, _ProbingGuard] = {}
        for name, plain in world.guards.items():
            plain.is_up = False
            self._network.processes[name].remove(plain)
            ports = (port for switch, port in ends if switch == name)
            self._guards[name] = _ProbingGuard(world, name, ports, self._packet_out)
        world.guards.update(self._guards)

    def join(self, a: End, b: End) -> None:
        self.leads_to |= {a: b, b: a}

    def new_port(self, switch: str) -> End:
        process, port = self._guards[switch], next(self._spare_ports)
        process.ports((*process.live_ports, port))
        return switch, port

    def mishap(self, random: Random) -> None:
        """A cable fails one way or both, two are swapped, or one is added."""
        whole = [(a, b) for a, b in self.leads_to.items() if self.leads_to.get(b) == a]
        kind = random.choice(("one way", "both ways", "swap", "stray")) if whole else "stray"
        if kind == "stray":
            a, b = map(self.new_port, random.sample(list(self._guards), 2))
            self.join(a, b)
        else:
            (a, b), (c, d) = random.choice(whole), random.choice(whole)
            if kind == "swap" and a not in (c, d):
                self.join(a, d)
                self.join(c, b)
            else:
                del self.leads_to[a]
                if kind == "both ways":
                    del self.leads_to[b]
        self._network.log("", f"CABLE MISHAP: {kind} at {a} and {b}")

    # Frames

    def arrive(self, at: End, frame: bytes) -> None:
        """As the switch's two rules for probes would."""
        if not self._is_up(at):
            return
        if frame.startswith(TO_TURN_ROUND):
            self._leave(at, TO_GUARD + frame[len(TO_GUARD) :])
        elif (process := self._guards[at[0]]).is_up:
            process.packet(at[1], frame)

    def _packet_out(self, switch: str, raw: bytes) -> None:
        port, frame = wire.parse_packet_out(raw)
        if not is_probe(frame):
            return
        if port == wire.PORT_TABLE:
            in_port = int.from_bytes(raw[12:16], "big")
            self._network.at(self._network.now, self.arrive, (switch, in_port), frame)
        else:
            self._leave((switch, port), frame)

    def _leave(self, at: End, frame: bytes) -> None:
        delay = self.delay(at)
        if delay is not None and at in self.leads_to:
            self._network.at(self._network.now + delay, self.arrive, self.leads_to[at], frame)
        elif delay is not None and at in self.hosts:
            self._network.at(self._network.now + delay, self.hosts[at], frame)

    def _is_up(self, end: End) -> bool:
        return end[1] in self._guards[end[0]].live_ports

    # Checking

    def truth(self) -> Findings:
        carrying = {a: b for a, b in self.leads_to.items() if self._is_up(a) and self._is_up(b)}
        found: Findings = {}
        for end, declared in self._declared.items():
            far = carrying.get(end)
            if far and carrying.get(far) == end:
                found[end] = "ok" if far == declared else "miswired", far
            else:
                found[end] = "silent" if self._is_up(end) else "down", None
        for far, end in carrying.items():
            # A silent link sends no greetings, so where it now leads, nothing is heard.
            if end not in self._declared and found.get(far, ("ok",))[0] != "silent":
                found[end] = "stray", far
        return found

    def reported(self) -> Findings:
        return {
            (switch, cable.port): (
                cable.state,
                (cable.peer, cable.peer_port or 0) if cable.peer else None,
            )
            for switch, cable in map(decode_row, self._query(QUERY))
        }

    def settle(self, within: float = 15.0) -> None:
        """Run until the replicated state knows the cables as they are. Raises `Violation`."""
        deadline = self._network.now + within
        while problem := self._what_is_unknown():
            if self._network.now > deadline:
                # Slow agreement is for the world to judge.
                settle(self._world)
                if problem := self._what_is_unknown():
                    raise Violation("cables", f"after {within:g} calm seconds, {problem}")
            self._network.run(0.1)
        settle(self._world)

    def _what_is_unknown(self) -> str | None:
        truth, reported = self.truth(), self.reported()
        for end in sorted(truth.keys() | reported.keys()):
            if truth.get(end) != reported.get(end):
                return f"{end} is {truth.get(end)}, but is held to be {reported.get(end)}"
        if isinstance(self._world.application, Router):
            faulty = sum(truth[end][0] != "ok" for end in self._declared) // 2
            if (avoided := len(self._query(LINKS_DOWN_QUERY))) != faulty:
                return f"{faulty} links are faulty, but the router avoids {avoided}"
        return None

    def _query(self, payload: bytes) -> tuple[bytes, ...]:
        machines = [each.node.machine for each in self._world.correct_replicas() if each.is_up]
        newest = max(machines, key=lambda m: sum(window.total for window in m.windows.values()))
        return newest.query(payload)
