"""Points in the simulator: the production cores, each on a processor of its own.

Messages take the topology's shortest delay. Forwarding them, and installing rules, is free.
"""

import time
from collections.abc import Iterable, Sequence
from hashlib import sha256
from itertools import pairwise
from random import Random

from msgspec import Struct
from msgspec.structs import replace

from ryu_bft.applications import Router
from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.service import Assignment, Member, Request, Role
from ryu_bft.common.rate import TokenBucket
from ryu_bft.common.topology.paths import delays_ms
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.membership.committee import Cluster
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.create import REASSIGNER, suit_timers
from ryu_bft.guard.core import Guard
from ryu_bft.lab.bench.paper import workload
from ryu_bft.lab.bench.paper.design import Design, Point
from ryu_bft.lab.bench.paper.journal import Journal, ObservedNode
from ryu_bft.lab.bench.paper.windows import Window, cut_into_windows
from ryu_bft.lab.bench.paper.workload import DRAIN_SECONDS, Arrival
from ryu_bft.lab.simulation.network import Envelope, Network, Process
from ryu_bft.lab.simulation.signatures import HashSignatures
from ryu_bft.state.execution import Execution
from ryu_bft.state.machine import Machine

_TICK = 0.05


class Costs(Struct, frozen=True, forbid_unknown_fields=True):
    """In seconds. The first three are for one message."""

    send: float
    receive: float
    handle: float
    sign: float
    verify: float
    sync: float
    # By topology.
    execute: dict[str, float]


def free_of_cost(point: Point) -> Costs:
    return Costs(0, 0, 0, 0, 0, 0, {point.setup.topology: 0})


def simulate(
    point: Point, run: range, assignment: Assignment, design: Design, costs: Costs
) -> list[Window]:
    windows = Simulation(point, costs).measure(design, run, assignment)
    return with_link_times(windows, run, assignment, design)


def with_link_times(
    windows: list[Window], run: range, assignment: Assignment, design: Design
) -> list[Window]:
    point = windows[0].point
    if not any(link.delay_ms for link in workload.topology_named(point.setup.topology).links):
        return [replace(window, link_ms=0.0) for window in windows]
    free = Simulation(point, free_of_cost(point)).measure(design, run, assignment)
    return [replace(a, link_ms=b.response_ms) for a, b in zip(windows, free, strict=True)]


class _BilledSignatures(HashSignatures):
    """Quick to compute, and billed as Ed25519 to whichever process is stepping."""

    def __init__(self, costs: Costs) -> None:
        self.bill = 0.0
        self._costs = costs

    def sign(self, secret: bytes, payload: bytes) -> bytes:
        self.bill += self._costs.sign
        return super().sign(secret, payload)

    def verify(self, public: bytes, payload: bytes, signature: bytes) -> bool:
        self.bill += self._costs.verify
        return signature == super().sign(public, payload)


class _TimedExecution(Execution):
    machine: "_TimedMachine"

    def step(self) -> None:
        started = time.thread_time()
        super().step()
        self.machine.executing_seconds += time.thread_time() - started


class _TimedMachine(Machine):
    executing_seconds = 0.0

    def begin(self, requests: Sequence[Request], is_early: bool = False) -> Execution:
        execution = _TimedExecution(self, requests, is_early)
        execution.machine = self
        return execution


class _Processor(Process):
    """Like the real loop, it reads all that has arrived, decides, syncs, and then writes."""

    def __init__(self, simulation: "Simulation", name: str) -> None:
        super().__init__(simulation.network, name)
        self.simulation = simulation
        self.free_at = 0.0
        self.busy_seconds = 0.0
        self._inbox: list[tuple[str, Message]] = []
        self.wake(0.0)

    def work(self, inbox: list[tuple[str, Message]], now: float) -> tuple[list[Envelope], float]:
        """Returns what to send, and the next alarm."""
        raise NotImplementedError

    def spend(self, seconds: float) -> None:
        self.free_at += seconds
        self.busy_seconds += seconds

    def receive(self, sender: str, message: Message) -> None:
        self._inbox.append((sender, message))

    def step(self) -> float:
        now, costs, signatures = self.network.now, self.simulation.costs, self.simulation.signatures
        if now < self.free_at:
            return self.free_at
        inbox, self._inbox = self._inbox, []
        self.free_at, signatures.bill = now, 0.0
        envelopes, alarm = self.work(inbox, now)
        self.spend(len(inbox) * (costs.receive + costs.handle) + signatures.bill)
        self.network.send(self, envelopes)
        return alarm


class _Replica(_Processor):
    def __init__(self, simulation: "Simulation", name: str) -> None:
        super().__init__(simulation, name)
        cluster = simulation.cluster
        self._machine = _TimedMachine(
            simulation.router, cluster.founders, settings=cluster.settings
        )
        self.node = ObservedNode(simulation.cluster, name, _seed(name), self._machine, nonce=0)
        self.node.journal = simulation.journal
        self.node.restore([], 0.0)
        speed = workload.speeds_of(simulation.point.setup).get(name)
        self._speed = TokenBucket(speed) if speed else None
        self.messages_handled = 0
        self._working_seconds = 0.0

    @property
    def core_seconds(self) -> float:
        """Real processor time that went into anything but executions."""
        return self._working_seconds - self._machine.executing_seconds

    def work(self, inbox: list[tuple[str, Message]], now: float) -> tuple[list[Envelope], float]:
        started, costs = time.thread_time(), self.simulation.costs
        for sender, message in inbox:
            self.node.receive(sender, message, now)
        outbox = self.node.step(now, 1 if self._speed else limits.EXECUTIONS_PER_TURN)
        self._working_seconds += time.thread_time() - started
        self.messages_handled += len(inbox)
        executions = sum(event == "executed" for event, _ in outbox.events)
        self.spend(executions * costs.execute[self.simulation.point.setup.topology])
        self.spend(costs.sync if outbox.records else 0)
        if self._speed:
            self._speed.wait(now)
            self._speed.spend(executions)
            self.spend(self._speed.wait(now))
        return outbox.messages, self.node.alarm


class _Guard(_Processor):
    def __init__(self, simulation: "Simulation", name: str) -> None:
        super().__init__(simulation, name)
        self.guard = Guard(simulation.cluster, name, _seed(name))

    def work(self, inbox: list[tuple[str, Message]], now: float) -> tuple[list[Envelope], float]:
        for sender, message in inbox:
            self.guard.receive(sender, message, now)
        orders = self.guard.step(0, now)
        self.spend(self.simulation.costs.sync if orders.updates else 0)
        for _, installed in orders.updates:
            self.guard.confirm(installed)
        return orders.messages, now if orders.updates else self.guard.clock.alarm


class _Client(_Processor):
    def __init__(self, simulation: "Simulation", name: str) -> None:
        super().__init__(simulation, name)
        self._clock = Clock()
        self.requester = Requester(simulation.cluster, name, _seed(name), self._clock)
        self._unanswered: dict[int, Arrival] = {}

    def submit(self, arrival: Arrival) -> None:
        if self.requester.has_room:
            self._clock.now = self.network.now
            arrival.counter = self.requester.submit(arrival.command, 0).counter
            self._unanswered[arrival.counter] = arrival
            self.wake(self.network.now)

    def work(self, inbox: list[tuple[str, Message]], now: float) -> tuple[list[Envelope], float]:
        for sender, message in inbox:
            if answer := self.requester.receive(sender, message):
                self._unanswered.pop(answer.counter).answered_at = now
        self._clock.set(now)
        self.requester.advance()
        for counter, pending in self.requester.pending.items():
            self._unanswered[counter].was_resent = pending.retry.attempts > 1
        return self.requester.take_outbox(), self._clock.alarm


class Simulation:
    def __init__(self, point: Point, costs: Costs) -> None:
        setup, topology = point.setup, workload.topology_named(point.setup.topology)
        self.point, self.costs = point, costs
        self.journal = Journal()
        self.router = Router(topology)
        self.signatures = _BilledSignatures(costs)
        self.network = Network(Random(0))
        self.network.fate = self._fate

        replicas = workload.placement(setup.topology, setup.replicas)
        guards = {switch.name: switch.name for switch in topology.switches}
        clients = {client.name: client.host.switch for client in workload.clients_of(setup)}
        self._places = replicas | guards | clients
        roles: dict[str, Role] = {REASSIGNER: "reassigner"}
        roles |= dict.fromkeys(replicas, "replica")
        roles |= dict.fromkeys(guards, "guard")
        roles |= dict.fromkeys(clients, "client")
        founders = tuple(Member(name, role, _seed(name)) for name, role in roles.items())
        has_delays = any(link.delay_ms for link in topology.links)
        self._delays = delays_ms(topology) if has_delays else None
        # Where no link has a delay, one switch has the same span, and is far quicker to survey.
        spanned = topology if has_delays else workload.topology_named("linear:1")
        settings = suit_timers(workload.settings_of(setup), spanned, setup.replicas)
        self.cluster = Cluster("simulation", settings, founders, self.signatures)
        self.replicas = [_Replica(self, name) for name in replicas]
        self._guards = [_Guard(self, name) for name in guards]
        self._clients = {name: _Client(self, name) for name in clients}

    def measure(self, design: Design, run: range, assignment: Assignment) -> list[Window]:
        network = self.network
        self._start(assignment)
        edges = workload.window_edges(self.point.setup, design, run, network.now)
        arrivals = workload.arrivals(self.point, run, network.now, edges[-1])
        for arrival in arrivals:
            network.at(arrival.at, self._clients[arrival.client].submit, arrival)
        spent = []
        for edge in edges:
            network.run(edge - network.now)
            spent.append([replica.busy_seconds for replica in self.replicas])
        clients, deadline = self._clients.values(), network.now + DRAIN_SECONDS
        while network.now < deadline and any(client.requester.pending for client in clients):
            network.run(_TICK)
        cpu = [
            min(1.0, max(b - a for a, b in zip(before, after, strict=True)) / design.seconds)
            for before, after in pairwise(spent)
        ]
        for edge, (before, after) in zip(edges, pairwise(spent), strict=False):
            self.journal.counts.append((edge, "cpu_us", round(1e6 * (sum(after) - sum(before)))))
        return cut_into_windows("simulated", self.point, run, edges, arrivals, self.journal, cpu)

    def _start(self, assignment: Assignment) -> None:
        """Until the groups hold, and every switch has its first rules."""
        keys = self.cluster.keyring(REASSIGNER, _seed(REASSIGNER), self.cluster.roster())
        request = keys.sign(Request(1, assignment))
        for replica in self.replicas:
            replica.receive(REASSIGNER, request)
        self.network.run(_TICK)
        while self.network.now < DRAIN_SECONDS and any(
            replica.node.delivery.switches_behind() or not replica.node.ctx.groups.number
            for replica in self.replicas
        ):
            self.network.run(_TICK)

    def _fate(self, source: Process, target: Process, message: Message) -> Iterable[float]:
        assert isinstance(source, _Processor)
        source.spend(self.costs.send)
        delay = source.free_at - self.network.now
        if self._delays:
            row = self._delays[self._places[source.name]]
            delay += row[self._places[target.name]] / 1000
        return (delay,)


def _seed(name: str) -> bytes:
    return sha256(name.encode()).digest()
