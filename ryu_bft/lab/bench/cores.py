"""Four replicas, the guards and a client in one thread, for measuring their CPU alone.

Messages are really signed, encoded and decoded. There are no links, disks or switches, and time
stands still, so a request costs what it needs and nothing for waiting.
"""

from collections.abc import Iterable
from hashlib import sha256

from msgspec.structs import replace

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.keys import ED25519
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.service import Answer, Command, Member, PacketIn, Request, Role
from ryu_bft.common.openflow import channel, wire
from ryu_bft.common.topology.model import Topology
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.cluster import Cluster
from ryu_bft.consensus.requester import Requester
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.create import replica_names
from ryu_bft.guard.core import Guard
from ryu_bft.replica.node import Node
from ryu_bft.router import Router
from ryu_bft.state.machine import Machine

CLIENT = "client"
_NOW = 1.0


def _seed(name: str) -> bytes:
    return sha256(name.encode()).digest()


class Cores:
    def __init__(self, topology: Topology, settings: Settings) -> None:
        replicas, switches = replica_names(4), [switch.name for switch in topology.switches]
        roles: dict[str, Role] = dict.fromkeys(replicas, "replica")
        roles.update(dict.fromkeys(switches, "guard"))
        roles[CLIENT] = "client"
        members = [Member(n, role, ED25519.keypair(_seed(n))[0]) for n, role in roles.items()]
        cluster = Cluster("cores", settings, tuple(members))
        self._nodes = {
            name: Node(
                cluster,
                name,
                _seed(name),
                Machine(Router(topology), members, settings=settings),
                nonce=0,
            )
            for name in replicas
        }
        self._guards = {name: Guard(cluster, name, _seed(name)) for name in switches}
        self._client = Requester(cluster, CLIENT, _seed(CLIENT), Clock())
        self._inboxes: dict[str, list[tuple[str, Message]]] = {}
        self._answers: list[Answer] = []
        for name, node in self._nodes.items():
            node.restore([], _NOW)
            node.connected(CLIENT)
            self._inboxes.setdefault(name, [])
            for switch, guard in self._guards.items():
                node.connected(switch)
                guard.connected(name)
                self._inboxes.setdefault(switch, [])
        self._settle()

    def request(self, payloads: Iterable[bytes]) -> list[Answer]:
        """Returns once the switches have confirmed them all."""
        sent = [self._client.submit(Command(payload), 0) for payload in payloads]
        self._post(CLIENT, self._client.take_outbox())
        self._settle()
        answers, self._answers = self._answers, []
        if sum(answer.status == "done" for answer in answers) < len(sent):
            raise RyuBftError(f"{len(sent)} requests got these answers: {answers[:3]}")
        return answers

    def _settle(self) -> None:
        while self._inboxes:
            name = next(iter(self._inboxes))
            inbox = self._inboxes.pop(name)
            if name in self._nodes:
                self._step_replica(self._nodes[name], inbox)
            elif name in self._guards:
                self._step_guard(self._guards[name], inbox)
            else:
                self._answers += filter(None, (self._client.receive(*each) for each in inbox))

    def _step_replica(self, node: Node, inbox: list[tuple[str, Message]]) -> None:
        for sender, message in inbox:
            node.receive(sender, message, _NOW)
        outbox = node.step(_NOW)
        for record in outbox.records:
            encode(record)
        self._post(node.name, outbox.messages)
        if node.alarm <= _NOW:
            self._inboxes.setdefault(node.name, [])

    def _step_guard(self, guard: Guard, inbox: list[tuple[str, Message]]) -> None:
        for sender, message in inbox:
            guard.receive(sender, message, _NOW)
        orders = guard.step(0, _NOW)
        for _, installed in orders.updates:
            guard.confirm(installed)
            self._inboxes.setdefault(guard.switch, [])
        self._post(guard.switch, orders.messages)

    def _post(self, sender: str, envelopes: Iterable[tuple[tuple[str, ...], Message]]) -> None:
        for recipients, message in envelopes:
            for name in recipients:
                self._inboxes.setdefault(name, []).append(
                    (sender, self._carried(sender, name, message))
                )

    def _carried(self, sender: str, recipient: str, message: Message) -> Message:
        """As it would come off the wire."""
        if recipient in self._guards:
            reader = channel.ReplicaReader(sender, recipient)
            buffer = bytearray(channel.to_openflow(message))
            while not (read := reader.read(wire.take_message(buffer) or b"")):
                pass
            return read
        if sender in self._guards:
            raw = channel.to_openflow(message)
            # It takes Ryu to read a packet-in.
            is_packet = isinstance(message, Request) and isinstance(message.body, PacketIn)
            return replace(message) if is_packet else channel.note_from_guard(raw) or message
        if CLIENT in (sender, recipient):
            return (codec.from_client if sender == CLIENT else codec.to_client)(encode(message))
        return codec.from_peer(encode(message))
