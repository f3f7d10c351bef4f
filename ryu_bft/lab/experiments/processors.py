"""The production cores, each on a simulated processor of its own that charges for its work."""

import math
import time
from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import NamedTuple

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.records import Abstention, Checkpoint, Record
from ryu_bft.common.messages.service import Request
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.channel import Unsealed
from ryu_bft.common.rate import TokenBucket
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.membership.committee import Cluster
from ryu_bft.consensus.requester import Requester
from ryu_bft.guard.core import Guard
from ryu_bft.lab.experiments.journal import Journal
from ryu_bft.lab.experiments.workload import Arrival, Load
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.plug_ins.loading import load_fault, load_protocol
from ryu_bft.lab.simulation.network import Envelope, Network, Process
from ryu_bft.lab.simulation.signatures import HashSignatures
from ryu_bft.replica.node import Node
from ryu_bft.state.application import Application
from ryu_bft.state.execution import Execution
from ryu_bft.state.machine import Machine

Inbox = list[tuple[str, Message]]


class Charges(NamedTuple):
    """In seconds; the first three are for one message. `bench paper` measured the defaults."""

    send: float = 7e-6
    receive: float = 10e-6
    handle: float = 46e-6
    sign: float = 23e-6
    verify: float = 56e-6
    sync: float = 293e-6
    execute: float = 186e-6


class BilledSignatures(HashSignatures):
    """Quick to compute, and billed as Ed25519 to whichever process is stepping."""

    def __init__(self, charges: Charges) -> None:
        self.bill = 0.0
        self.charges = charges

    def sign(self, secret: bytes, payload: bytes) -> bytes:
        self.bill += self.charges.sign
        return super().sign(secret, payload)

    def verify(self, public: bytes, payload: bytes, signature: bytes) -> bool:
        self.bill += self.charges.verify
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


def seed_of(name: str) -> bytes:
    return sha256(name.encode()).digest()


class Processor(Process):
    """Like the real loop, it reads all that has arrived, decides, syncs, and then writes."""

    def __init__(self, network: Network, cluster: Cluster, name: str) -> None:
        super().__init__(network, name)
        assert isinstance(cluster.scheme, BilledSignatures)
        self.cluster, self._signatures = cluster, cluster.scheme
        self.charges = cluster.scheme.charges
        self.free_at = self.busy_seconds = 0.0
        self.is_frozen = False
        self._inbox: Inbox = []
        self.wake(0.0)

    def work(self, inbox: Inbox, now: float) -> tuple[list[Envelope], float]:
        """Returns what to send, and the next alarm."""
        raise NotImplementedError

    def spend(self, seconds: float) -> None:
        self.free_at += seconds
        self.busy_seconds += seconds

    def receive(self, sender: str, message: Message) -> None:
        self._inbox.append((sender, message))

    def step(self) -> float:
        now, charges, signatures = self.network.now, self.charges, self._signatures
        if self.is_frozen:
            return math.inf
        if now < self.free_at:
            return self.free_at
        inbox, self._inbox = self._inbox, []
        self.free_at, signatures.bill = now, 0.0
        envelopes, alarm = self.work(inbox, now)
        self.spend(len(inbox) * (charges.receive + charges.handle) + signatures.bill)
        self.network.send(self, envelopes)
        return alarm


class ReplicaProcessor(Processor):
    def __init__(
        self, network: Network, cluster: Cluster, name: str, app: Application, speed: float | None
    ) -> None:
        super().__init__(network, cluster, name)
        self.journal = Journal()
        self.messages_handled = 0
        self._application = app
        self._speed = TokenBucket(speed) if speed else None
        self._working_seconds = 0.0
        self._disk: list[Record] = []
        self._start(nonce=0)

    @property
    def core_seconds(self) -> float:
        """Real processor time that went into anything but executions."""
        return self._working_seconds - self._machine.executing_seconds

    def suffer(self, kind: str) -> None:
        if kind in ("freeze", "thaw"):
            self.is_frozen = kind == "freeze"
        elif kind == "kill":
            self.is_up = False
        elif kind in ("restart", "wipe"):
            self._disk = [Abstention(None)] if kind == "wipe" else self._disk
            self._start(self.network.random.getrandbits(62))
            # Its first turn has no links.
            self._store(self.node.step(self.network.now).records)
        else:
            self._fault = load_fault(kind)(self.node, self.network.random)
            self.is_correct = False
        self.wake(self.network.now)

    def _start(self, nonce: int) -> None:
        cluster, name = self.cluster, self.name
        self._machine = _TimedMachine(
            self._application, cluster.founders, settings=cluster.settings
        )
        plug_in = load_protocol(cluster.settings.protocol)
        self.node = Node(cluster, name, seed_of(name), self._machine, nonce, plug_in)
        self.node.restore(self._disk, self.network.now)
        self._fault = Fault(self.node, self.network.random)
        self.is_up, self._inbox = True, []

    def _store(self, records: Sequence[Record]) -> None:
        for record in records:
            if isinstance(record, Checkpoint):
                self._disk = []
            self._disk.append(record)

    def work(self, inbox: Inbox, now: float) -> tuple[list[Envelope], float]:
        started = time.thread_time()
        for sender, message in inbox:
            self.journal.note_received(sender, message, now)
            self._fault.overhear(sender, message)
            self.node.receive(sender, message, now)
        ready = self.node.step(now, 1 if self._speed else limits.EXECUTIONS_PER_TURN)
        if type(self._fault) is not Fault:
            ready.messages = self._fault.corrupt(ready.messages, now)
        self.journal.note_step(self._machine, ready, now)
        self._working_seconds += time.thread_time() - started
        self.messages_handled += len(inbox)
        self._store(ready.records)
        executions = sum(event == "executed" for event, _ in ready.events)
        self.spend(executions * self.charges.execute)
        self.spend(self.charges.sync if ready.records else 0)
        if self._speed:
            self._speed.wait(now)
            self._speed.spend(executions)
            self.spend(self._speed.wait(now))
        return ready.messages, min(self.node.alarm, self._fault.alarm)


class GuardProcessor(Processor):
    """Its switch applies updates at once."""

    on_packet_out: Callable[[bytes], None]

    def __init__(self, network: Network, cluster: Cluster, name: str) -> None:
        super().__init__(network, cluster, name)
        self.guard = Guard(cluster, name, seed_of(name))

    def work(self, inbox: Inbox, now: float) -> tuple[list[Envelope], float]:
        for sender, message in inbox:
            if not isinstance(message, Unsealed):
                self.guard.receive(sender, message, now)
        orders = self.guard.step(0, now)
        self.spend(self.charges.sync if orders.updates else 0)
        for _, installed in orders.updates:
            self.guard.confirm(installed)
            self.guard.on_synced(installed.version)
        for raw in (
            *(raw for each, _ in orders.updates for raw in each.openflow),
            *orders.packet_outs,
        ):
            if raw[1] == wire.Type.PACKET_OUT:
                self.network.at(self.free_at, self.on_packet_out, raw)
        return orders.messages, now if orders.updates else self.guard.clock.alarm


class ClientProcessor(Processor):
    # When the workload starts.
    start = 0.0

    def __init__(self, network: Network, cluster: Cluster, name: str, load: Load) -> None:
        super().__init__(network, cluster, name)
        self._load = load
        self._clock = Clock()
        self._requester = Requester(cluster, name, seed_of(name), self._clock)
        self._unanswered: dict[int, Arrival] = {}

    def submit(self, arrival: Arrival) -> None:
        if not self._requester.has_room:
            self._load.dropped(arrival, self.network.now - self.start)
            return
        self._clock.now = self.network.now
        arrival.counter = self._requester.submit(arrival.command, 0).counter
        self._unanswered[arrival.counter] = arrival
        self.wake(self.network.now)

    def work(self, inbox: Inbox, now: float) -> tuple[list[Envelope], float]:
        self._clock.now = now
        for sender, message in inbox:
            if answer := self._requester.receive(sender, message):
                self._load.answered(self._unanswered.pop(answer.counter), answer, now - self.start)
        self._clock.set(now)
        self._requester.advance()
        for counter, pending in self._requester.pending.items():
            self._unanswered[counter].was_resent = pending.retry.attempts > 1
        return self._requester.take_outbox(), self._clock.alarm
