"""Guards and clients that lie."""

from itertools import count
from random import Random

from msgspec.structs import replace

from ryu_bft.common import levels, limits, packets
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import (
    Body,
    Command,
    Installed,
    PacketIn,
    PortsUp,
    Query,
    Request,
    RulesIdle,
)
from ryu_bft.lab.simulation.processes import Outsider
from ryu_bft.lab.simulation.world import World


class HostileClient:
    def __init__(self, world: World, random: Random) -> None:
        self._world = world
        self._random = random
        self._counters = count(1000)

    def act(self) -> None:
        random, liar = self._random, self._world.liar
        requests = [
            liar.keys.sign(Request(next(self._counters), self._command())) for _ in range(6)
        ]
        if random.random() < 0.2:
            requests = [replace(request, signature=bytes(64)) for request in requests]
        replicas = self._world.committee.replicas
        told = tuple(random.sample(replicas, random.randint(1, len(replicas))))
        liar.send((told, each) for each in (*requests, Query(1, random.randbytes(8))))

    def _command(self) -> Command:
        random, hosts = self._random, self._world.topology.hosts
        good = encode(Reserve(hosts[0].name, hosts[1].name, 1000))
        # At level 1 a surplus element is skipped, and how deep that can go depends on the stack.
        deepest = 1100 if levels.BOUNDED_EXECUTION.at(self._world.cluster.founding_level) else 100
        depth = random.randint(deepest - 150, deepest) if deepest > 150 else deepest
        nested = bytes([good[0] + 1]) + good[1:] + b"\x91" * depth + b"\xc0"
        junk = random.randbytes(random.choice((1, limits.COMMAND_BYTES)))
        return Command(random.choice((good, good[:-1], nested, nested, junk)))


class HostileGuard:
    """Someone who holds a guard's key, beside the guard itself."""

    def __init__(self, world: World, random: Random) -> None:
        self._world = world
        self._random = random
        self._host = random.choice(world.topology.hosts)
        self._thief = Outsider(world, self._host.switch)
        self._counters = count(1)

    def act(self) -> None:
        """The guard itself hears nothing while the storm lasts, so nothing is confirmed."""
        random, world = self._random, self._world
        world.guards[self._thief.name].is_up = False
        bodies: list[Body] = [PortsUp(tuple(range(1, limits.PORTS_PER_SWITCH + 1)))]
        bodies += [self._question() for _ in range(random.choice((1, 8, 24)))]
        bodies += [PacketIn(random.getrandbits(32), random.randbytes(60)), RulesIdle((b"R",))]
        sign = self._thief.keys.sign
        messages: list[Message] = [sign(Request(next(self._counters), body)) for body in bodies]
        version = random.choice((0, 0, world.guards[self._thief.name].version + 1, 2**62))
        messages.append(Installed(version, bytes(32), wants_full=random.random() < 0.5))
        self._thief.send((world.committee.replicas, message) for message in messages)

    def _question(self) -> PacketIn:
        host, address = self._host, bytes((10, 9, *self._random.randbytes(2)))
        return PacketIn(host.port, packets.host_asks(host.mac, host.ip, address))
