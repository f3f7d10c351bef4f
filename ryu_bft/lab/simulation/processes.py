"""Simulated shells around the production replica, guard and client cores."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from ryu_bft.common import levels
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.charter import Consent, Succession
from ryu_bft.common.messages.records import Abstention, Checkpoint, Record
from ryu_bft.common.messages.service import Answer, Body, Change, Installed, Outcome, Request
from ryu_bft.common.messages.voting import OptimisticCommit, Prepare, PrePrepare
from ryu_bft.common.openflow.channel import Unsealed
from ryu_bft.common.openflow.table import effect_of
from ryu_bft.common.topology.model import Topology
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.machine import Effects
from ryu_bft.consensus.membership.committee import Cluster, members_of
from ryu_bft.consensus.requester import Requester
from ryu_bft.guard.core import Guard
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.plug_ins.loading import load_protocol
from ryu_bft.lab.simulation.history import History, Violation
from ryu_bft.lab.simulation.network import Envelope, Network, Process
from ryu_bft.lab.simulation.trace import describe
from ryu_bft.replica.node import Node
from ryu_bft.replica.ready import Ready
from ryu_bft.state.application import Application
from ryu_bft.state.execution import Execution
from ryu_bft.state.machine import Machine


class Environment(Protocol):
    """What a process sees of its `World`."""

    topology: Topology
    application: Application
    cluster: Cluster
    network: Network
    history: History
    budget: int
    first_outcome: Outcome | None
    replicas: dict[str, "ReplicaProcess"]

    def seed_of(self, name: str) -> bytes: ...
    def is_correct(self, name: str) -> bool: ...
    def reconnect(self, process: Process) -> None: ...


class _Traced(Process):
    def __init__(self, world: Environment, name: str) -> None:
        super().__init__(world.network, name)
        self.world = world

    def send(self, envelopes: Iterable[Envelope]) -> None:
        envelopes = list(envelopes)
        for recipients, message in envelopes:
            if isinstance(message, Request):
                self.world.history.submitted(message)
            elif isinstance(message, PrePrepare | Prepare | OptimisticCommit) and message.run:
                self.world.history.proposed(message.run)
            if self.network.is_traced and recipients and (text := describe(message)):
                self.network.log(self.label, f"-> {','.join(recipients)}: {text}")
        self.network.send(self, envelopes)

    def serial(self) -> int:
        return round(self.network.now * 1e6)


class _WatchedExecution(Execution):
    on_outcome: Callable[[Outcome], Outcome]

    def outcome(self) -> Outcome:
        return self.on_outcome(super().outcome())


class FoundingMachine(Machine):
    def __init__(self, world: Environment) -> None:
        self._world = world
        cluster = world.cluster
        super().__init__(
            world.application, cluster.founders, cluster.founding_level, settings=cluster.settings
        )

    def _first_outcome(self, level: int) -> Outcome:
        """Computed once, since a seed starts many machines."""
        world = self._world
        world.first_outcome = world.first_outcome or super()._first_outcome(level)
        return world.first_outcome


class _WatchedMachine(FoundingMachine):
    on_execute: Callable[[Outcome], Outcome]
    failures: list[Exception]
    owner: str
    on_apply: Callable[[Effects], None] | None = None

    def begin(self, requests: Sequence[Request], is_early: bool = False) -> Execution:
        execution = _WatchedExecution(self, requests, is_early)
        execution.on_outcome = self.on_execute
        return execution

    def permits(self, request: Request) -> bool:
        """A replica's own request is sent only inside other messages, so it is noted here."""
        world, signer = self._world, request.signer
        if signer == self.owner or (signer in world.replicas and not world.is_correct(signer)):
            world.history.submitted(request)
        if signer == self.owner and isinstance(request.body, Consent) and world.is_correct(signer):
            world.history.consented_to.add(request.body.charter)
        return super().permits(request)

    def on_failure(self, error: Exception, where: str) -> None:
        self.failures.append(error)

    def apply(self, outcome: Outcome) -> Effects:
        effects = super().apply(outcome)
        if self.on_apply:
            self.on_apply(effects)
        return effects


class ReplicaProcess(_Traced):
    def __init__(self, world: Environment, name: str, charters: Sequence[Succession] = ()) -> None:
        """`charters` are those that came with its bundle."""
        super().__init__(world, name)
        self.disk: list[Record] = []
        self._plug_in = load_protocol(world.cluster.settings.protocol)
        self._issued = self._charters = charters
        self.events: Counter[str] = Counter()
        # It is at fault, but only for having computed one outcome wrongly.
        self.has_slipped = False
        self._slips = False
        self._fault_kind = Fault
        self._dies_writing = False
        self.start()

    def start(self) -> None:
        world = self.world
        # What a step applies counts once its records are written. Until then nobody knows of it.
        self._unwritten: deque[Effects] = deque()
        machine = _WatchedMachine(world)
        machine.on_execute, machine.on_apply = self._computed, self._applied
        machine.failures, machine.owner = world.history.failures, self.name
        nonce = self.network.random.getrandbits(62)
        seed = world.seed_of(self.name)
        self.node = Node(world.cluster, self.name, seed, machine, nonce, self._plug_in)
        self._is_restoring = True
        self.node.restore(self.disk, self.network.now)
        self._is_restoring = False
        for succession in self._charters:
            self.node.consensus.learn(succession)
        self._charters = self.node.charter_history.successions
        self.fault = self._fault_kind(self.node, self.network.random)
        self.is_up, self._dies_writing = True, False
        self.wake(self.network.now)

    def turn(self, fault: type[Fault]) -> None:
        self.is_correct = False
        self._fault_kind = fault
        self.fault = fault(self.node, self.network.random)

    def slip(self) -> None:
        """Its next outcome is wrong, as after a flipped bit. It must then repair itself."""
        self.is_correct, self.has_slipped, self._slips = False, True, True

    def reform(self) -> None:
        """From its next start."""
        self.is_correct, self._fault_kind = True, Fault

    def crash(self) -> None:
        self.network.log(self.label, "CRASHES")
        self.is_up = False

    def crash_while_writing(self) -> None:
        """At its next write: the write is lost, or it lasts and only some messages get out."""
        self._dies_writing = True

    def restart(self) -> None:
        self.network.log(self.label, "RESTARTS")
        self.start()
        self.world.reconnect(self)

    def lose_disk(self) -> None:
        self.network.log(self.label, "LOSES ITS DISK")
        self.disk, self._charters = [Abstention(None)], self._issued
        self.restart()

    def receive(self, sender: str, message: Message) -> None:
        self.fault.overhear(sender, message)
        self.node.receive(sender, message, self.network.now)

    def step(self) -> float:
        random, now = self.network.random, self.network.now
        outbox = self._step_core()
        if executed := sum(event == "executed" for event, _ in outbox.events):
            self.spend(executed * self.network.costs.execution)
        messages = outbox.messages if self.is_correct else self.fault.corrupt(outbox.messages, now)
        for event, subject in outbox.events:
            self.events[event] += 1
            if self.is_correct:
                self.world.history.noted(self.name, event, subject, self.world.is_correct)
            if self.network.is_traced:
                self.network.log(self.label, f"[{event} {subject}]")
        if outbox.records and self._dies_writing:
            self.crash()
            if random.random() < 0.5:
                return math.inf
            messages = [(self.fault.halves(names)[0], message) for names, message in messages]
        while self._unwritten:
            self.world.history.applied(self.name, self._unwritten.popleft())
        for record in outbox.records:
            if isinstance(record, Checkpoint):
                self.disk = []
            self.disk.append(record)
            if self.is_correct:
                self.world.history.stored(self.name, record)
        self.send(messages)
        if self.is_correct:
            # A crash may lose these, but they have been acted on.
            for record in self.node.consensus.deferral.held:
                self.world.history.stored(self.name, record)
            self.world.history.spoke(self.name, messages)
        return min(self.node.alarm, self.fault.alarm)

    def _step_core(self) -> Ready:
        return self.node.step(self.network.now, self.world.budget)

    def _computed(self, outcome: Outcome) -> Outcome:
        machine = self.node.machine
        if self._is_restoring and levels.DIGEST_REPORTS.at(machine.level):
            raise Violation("restart", f"{self.name} executed a request again")
        if self._slips and levels.DIGEST_REPORTS.at(machine.level):
            self._slips = False
            slip = Change(f"slip of {self.name}", 0, (("key", b"value"),), ())
            return Outcome(outcome.results, (*outcome.changes, slip))
        self.world.history.computed(outcome)
        return outcome

    def _applied(self, effects: Effects) -> None:
        if self.is_correct:
            self._unwritten.append(effects)


class GuardProcess(_Traced):
    """Its switch applies updates at once. So does its disk, unless that has stalled."""

    def __init__(self, world: Environment, name: str) -> None:
        super().__init__(world, name)
        # The switch's, the one on disk, and the last that it has confirmed or sent packets for.
        self.version = self.synced = self._promised = 0
        self._is_disk_stalled = False
        self.packet_outs: list[bytes] = []
        self.events: Counter[tuple[str, str]] = Counter()
        self.guard = Guard(world.cluster, name, world.seed_of(name))
        self.wake(0.0)

    @property
    def requester(self) -> Requester:
        return self.guard.requester

    def restart(self) -> None:
        self.network.log(self.label, "RESTARTS")
        if self.synced < self._promised:
            raise Violation("promise", f"{self.name} has forgotten version {self._promised}")
        self._is_disk_stalled = False
        known = self.requester.charter_history
        self.guard = Guard(
            self.world.cluster, self.name, self.world.seed_of(self.name), self.synced
        )
        self.requester.rekey(known.roster_number, members_of(known.first).values())
        for succession in known.successions:
            self.requester.learn(succession)
        self.world.reconnect(self)

    def stall_disk(self) -> None:
        """Until the next restart, only a sync that the guard waits for gets through."""
        self._is_disk_stalled = True

    def packet(self, port: int, frame: bytes) -> None:
        self.guard.on_packet(port, frame, self.serial(), self.network.now)
        self.wake(self.network.now)

    def ports(self, up: Iterable[int]) -> None:
        self.guard.on_ports(up)
        self.wake(self.network.now)

    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, Unsealed):
            self.events["refused_unsealed", sender] += 1
        else:
            self.guard.receive(sender, message, self.network.now)

    def step(self) -> float:
        orders = self.guard.step(self.serial(), self.network.now)
        for update, installed in orders.updates:
            self.network.log(self.label, f"applies version {update.version}")
            self.world.history.installed(update, self.synced if update.full else self.version)
            self.version = update.version
            self.guard.confirm(installed)
            if None in map(effect_of, update.openflow):
                self._promised = update.version
        if orders.syncs_first or (orders.updates and not self._is_disk_stalled):
            self.synced = self.version
            self.world.history.synced(self.name, self.synced)
            self.guard.on_synced(self.synced)
        for _, message in orders.messages:
            if isinstance(message, Installed):
                self._promised = max(self._promised, message.version)
        self.packet_outs += orders.packet_outs
        self.events.update((event, who) for event, who, _ in orders.events)
        self.send(orders.messages)
        return self.network.now if orders.updates else self.guard.clock.alarm


class ClientProcess(_Traced):
    def __init__(self, world: Environment, name: str) -> None:
        super().__init__(world, name)
        self.clock = Clock()
        self.requester = Requester(world.cluster, name, world.seed_of(name), self.clock)
        self.answers: dict[int, Answer] = {}
        self._then: dict[int, Callable[[Answer], None]] = {}

    def submit(self, body: Body, then: Callable[[Answer], None] | None = None) -> Request:
        self.clock.now = self.network.now
        request = self.requester.submit(body, self.serial())
        if then:
            self._then[request.counter] = then
        self.wake(self.network.now)
        return request

    def receive(self, sender: str, message: Message) -> None:
        self.clock.now = self.network.now
        if answer := self.requester.receive(sender, message):
            self.answers[answer.counter] = answer
            self.world.history.answered(self.name, answer)
            if then := self._then.pop(answer.counter, None):
                then(answer)

    def step(self) -> float:
        self.clock.set(self.network.now)
        self.requester.advance()
        self.send(self.requester.take_outbox())
        return self.clock.alarm


class Outsider(_Traced):
    """Holds a key and says whatever it is told to: a liar, or the REASSIGNER."""

    def __init__(self, world: Environment, name: str) -> None:
        super().__init__(world, name)
        self.is_correct = False
        self.keys = world.cluster.keyring(name, world.seed_of(name), world.cluster.roster())

    def receive(self, sender: str, message: Message) -> None:
        pass

    def step(self) -> float:
        return math.inf
