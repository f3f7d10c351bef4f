"""What this machine takes for each thing that a simulated process does."""

import socket
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from random import Random
from statistics import median

from msgspec import Struct
from msgspec.structs import asdict

from ryu_bft.applications import Router
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.keys import ED25519
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.records import Voted
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import Command, Member, Request
from ryu_bft.common.messages.voting import Prepare, Run, Vote
from ryu_bft.common.topology.model import Host
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.config import ClusterConfig
from ryu_bft.deployment.create import Founding, create_deployment, member_config, replica_names
from ryu_bft.deployment.net.link import SocketLink, frame, length_prefixed
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.tls import Tls
from ryu_bft.deployment.store import Store
from ryu_bft.lab.bench.paper import workload
from ryu_bft.lab.bench.paper.design import FAT_TREE, RATE, Design, Point, Setup
from ryu_bft.lab.bench.paper.groups import assignment_of
from ryu_bft.lab.experiments.processors import Charges
from ryu_bft.lab.experiments.simulated import Simulation
from ryu_bft.state.machine import Machine

_SAMPLES = 200
_EXECUTIONS = 15
FREE = Charges(0, 0, 0, 0, 0, 0, 0)


class Costs(Struct, frozen=True, forbid_unknown_fields=True):
    """The simulator's `Charges`, with an execution's for each topology."""

    send: float
    receive: float
    handle: float
    sign: float
    verify: float
    sync: float
    execute: dict[str, float]

    def on(self, topology: str) -> Charges:
        return Charges(**asdict(self) | {"execute": self.execute[topology]})


def measure_costs(topologies: Iterable[str]) -> Costs:
    public, secret = ED25519.keypair(bytes(32))
    digest = bytes(32)
    signature = ED25519.sign(secret, digest)
    command = _reservation(*workload.topology_named(FAT_TREE).hosts[:2])
    run = Run(0, Request(1, command, signer="client1", signature=signature), sequence=1)
    vote = Prepare(0, Vote(0, run.digest, signer="c1", signature=signature), run)
    with tempfile.TemporaryDirectory() as scratch:
        send, receive = _link_costs(Path(scratch) / "deployment", vote)
        store = Store(Path(scratch) / "store")
        store.load("c1", "")
        append = partial(store.append, [Voted(run)], levels.HIGHEST)
        sync = median(_seconds(append, time.perf_counter) for _ in range(_SAMPLES))
        store.close()
    return Costs(
        send=send,
        receive=receive,
        handle=_handling_cost(),
        sign=_typical(lambda: ED25519.sign(secret, digest)),
        verify=_typical(lambda: ED25519.verify(public, digest, signature)),
        sync=sync,
        execute={name: _execution_cost(name) for name in topologies},
    )


def _reservation(src: Host, dst: Host) -> Command:
    return Command(encode(Reserve(src.name, dst.name, workload.BANDWIDTH_BPS)))


def _seconds(action: Callable[[], object], clock: Callable[[], float] = time.thread_time) -> float:
    """Processor time by default, which other work on the machine does not lengthen."""
    started = clock()
    action()
    return clock() - started


def _typical(action: Callable[[], object]) -> float:
    return median(_seconds(action) for _ in range(_SAMPLES))


def _execution_cost(name: str) -> float:
    topology, random = workload.topology_named(name), Random(0)
    members = [Member(switch.name, "guard", bytes(32)) for switch in topology.switches]
    machine = Machine(Router(topology), [*members, Member("client", "client", bytes(32))])

    def seconds() -> float:
        command = _reservation(*random.sample(topology.hosts, 2))
        execute = partial(machine.execute, [Request(1, command, signer="client")])
        # Only the first flow from a switch pays for a survey of the network.
        execute()
        return _seconds(execute)

    return median(seconds() for _ in range(_EXECUTIONS))


def _handling_cost() -> float:
    """The cores' own time for a message, in a small simulation in which nothing else costs."""
    seconds = messages = 0.0
    for protocol in PROTOCOL_NAMES:
        point = Point(Setup(FAT_TREE, 4, 1, protocol), RATE)
        groups, design = assignment_of(point.setup), Design(seconds=2)
        simulation = Simulation(
            workload.trial_of("simulated", point, range(1), groups, design), FREE
        )
        simulation.observe()
        seconds += sum(replica.core_seconds for replica in simulation.replicas.values())
        messages += sum(replica.messages_handled for replica in simulation.replicas.values())
    return seconds / messages


class _Decoding:
    def opened(self, link: SocketLink) -> None:
        link.framing = length_prefixed(limits.PEER_FRAME_BYTES)

    def received(self, link: SocketLink, message: bytes) -> None:
        codec.from_peer(message)

    def closed(self, link: SocketLink, reason: str) -> None:
        if reason != "measured":
            raise RyuBftError(f"cannot time a link on loopback: {reason}")


def _link_costs(directory: Path, message: Prepare) -> tuple[float, float]:
    """To send and to receive one message, over the replicas' own TLS links on loopback."""
    names = replica_names(4)
    config = ClusterConfig(addresses={name: f"unix:{directory / name}.sock" for name in names})
    members = [Founding("replica", member_config(name)) for name in names]
    topology = workload.topology_named("linear:1")
    members.append(Founding("guard", member_config(topology.switches[0].name)))
    create_deployment(directory, config, topology, members)
    tls, reactor = Tls(Bundle(directory / names[0])), Reactor()
    with socket.create_server(("127.0.0.1", 0)) as server:
        near = socket.create_connection(server.getsockname())
        far, _ = server.accept()
    sender = SocketLink(reactor, near, _Decoding(), tls.context(is_server=False))
    receiver = SocketLink(reactor, far, _Decoding(), tls.context(is_server=True), is_server=True)
    while not (sender.is_open and receiver.is_open):
        reactor.poll(time.monotonic() + 1)

    def send() -> None:
        sender.send(frame(encode(message)))
        reactor.flush()

    def receive() -> None:
        reactor.poll(time.monotonic() + 1)

    sending, receiving = zip(
        *((_seconds(send), _seconds(receive)) for _ in range(_SAMPLES)), strict=True
    )
    sender.close("measured")
    receiver.close("measured")
    reactor.close()
    return median(sending), median(receiving)
