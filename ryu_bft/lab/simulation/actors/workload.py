"""What clients and hosts do during a simulation."""

from random import Random

from msgspec.structs import replace

from ryu_bft.applications import Router
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Release, Reserve
from ryu_bft.common.messages.service import Answer, Command, Enrol, Member, Request
from ryu_bft.common.packets import arp_question, tcp_frame
from ryu_bft.lab.simulation.processes import ClientProcess
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing.flows.placement import decode_flow
from ryu_bft.routing.frames import tagged


class Workload:
    """Each `act` is one request. Links are narrow, so that requests compete for them."""

    def __init__(self, world: World, random: Random) -> None:
        self._world = world
        self._random = random
        self._cut: set[tuple[str, int]] = set()
        self._newcomers = 0

    def act(self) -> None:
        actions = [self._command, self._packet, self._flap, self._lie, self._enrol, self._announce]
        commands = 12 if isinstance(self._world.application, Router) else 0
        self._random.choices(actions, weights=[commands, 4, 2, 1, 0.3, 2])[0]()

    def _reservation(self) -> Command:
        src, dst = self._random.sample(self._world.topology.hosts, 2)
        capacity = self._world.topology.links[0].capacity_bps
        bandwidth = capacity * self._random.randint(2, 7) // 10
        narrowing = self._random.choice(((None, None), ("udp", 53), ("udp", 123), ("tcp", None)))
        return Command(encode(Reserve(src.name, dst.name, bandwidth, *narrowing)))

    def _command(self) -> None:
        client = self._random.choice(list(self._world.clients.values()))
        client.submit(self._reservation(), lambda answer: self._maybe_release(client, answer))

    def _maybe_release(self, client: ClientProcess, answer: Answer) -> None:
        if answer.status == "done" and self._random.random() < 0.4:
            client.submit(Command(encode(Release(decode_flow(answer.payload).id))))

    def _packet(self) -> None:
        src, dst = self._random.sample(self._world.topology.hosts, 2)
        frame = tcp_frame(src, dst, self._random.choice((22, 80)))
        # Now and then a host turns up on another host's port.
        at = self._random.choice(self._world.topology.hosts) if self._random.random() < 0.1 else src
        self._world.guards[at.switch].packet(at.port, frame)

    def _announce(self) -> None:
        """A few unlisted hosts move about, in two VLANs, and take addresses from anyone."""
        random, hosts = self._random, self._world.topology.hosts
        mac = bytes([6, 0, 0, 0, 0, random.randint(1, 3)])
        address = bytes(map(int, random.choice(("10.9.9.9", hosts[0].ip)).split(".")))
        frame = tagged(arp_question(mac, address, sender=address), random.choice((None, None, 5)))
        at = random.choice(hosts)
        self._world.guards[at.switch].packet(at.port, frame)

    def _flap(self) -> None:
        topology = self._world.topology
        link = self._random.choice(topology.links)
        self._cut ^= {(link.a, link.a_port)}
        up = set(topology.used_ports()) - self._cut
        self._world.guards[link.a].ports(sorted(port for switch, port in up if switch == link.a))

    def _lie(self) -> None:
        """One id with several bodies, some of them badly signed."""
        liar = self._world.liar
        counter = self._random.randint(1, 3)
        bodies = [liar.keys.sign(Request(counter, self._reservation())) for _ in range(2)]
        bodies.append(replace(bodies[0], signature=bytes(64)))
        liar.send(((name,), self._random.choice(bodies)) for name in self._world.committee.replicas)

    def _enrol(self) -> None:
        self._newcomers += 1
        name = f"newcomer{self._newcomers}"
        member = Member(name, "client", self._world.seed_of(name))
        self._world.clients["admin"].submit(Enrol(member))
