"""Who asks for what and when. Real and simulated runs share all of it."""

from dataclasses import dataclass
from functools import cache
from random import Random

from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import Command
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import Host, Topology
from ryu_bft.common.topology.placement import place_replicas
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.create import replica_names
from ryu_bft.lab.bench.paper.design import (
    EXAMPLE_LOADS,
    EXAMPLE_SPEEDS,
    Design,
    Point,
    Setup,
)

# Reservations are never released, so they are narrow enough never to fill a link.
BANDWIDTH_BPS = 100_000
# As many as on Internet2. Larger networks share the same load among this many of their hosts.
MOST_CLIENTS = 34
# How long the last answers are waited for. What is still unanswered then counts as unserved.
DRAIN_SECONDS = 40.0


@dataclass(frozen=True)
class Client:
    name: str
    host: Host
    destinations: tuple[Host, ...]
    weight: float = 1.0


@dataclass
class Arrival:
    at: float
    client: str
    command: Command
    # The rest is filled in as it happens.
    counter: int | None = None
    answered_at: float | None = None
    was_resent: bool = False


@cache
def topology_named(name: str) -> Topology:
    """With only the hosts that have a client."""
    topology = load_topology(name)
    hosts, count = topology.hosts, min(len(topology.hosts), MOST_CLIENTS)
    return replace(topology, hosts=tuple(hosts[i * len(hosts) // count] for i in range(count)))


def settings_of(setup: Setup) -> Settings:
    return Settings(protocol=setup.protocol, max_byzantine=setup.f, paper=True)


def speeds_of(setup: Setup) -> dict[str, float]:
    return EXAMPLE_SPEEDS if setup.is_example else {}


def clients_of(setup: Setup) -> list[Client]:
    hosts = topology_named(setup.topology).hosts
    if setup.is_example:
        # The example is about capacity, so the two clients' paths share no switch.
        return [
            Client(f"client{i + 1}", hosts[2 * i], (hosts[2 * i + 1],), load)
            for i, load in enumerate(EXAMPLE_LOADS)
        ]
    return [
        Client(f"client{i}", host, tuple(other for other in hosts if other is not host))
        for i, host in enumerate(hosts, 1)
    ]


def reservation(source: Host, destination: Host) -> Command:
    return Command(encode(Reserve(source.name, destination.name, BANDWIDTH_BPS)))


def window_edges(setup: Setup, design: Design, run: range, start: float) -> list[float]:
    # A slowed replica has a second's work in hand, and an overload takes a while to show.
    warm_up = design.warm_up + (7 if setup.is_example else 0)
    return [start + warm_up + i * design.seconds for i in range(len(run) + 1)]


def arrivals(point: Point, run: range, start: float, end: float) -> list[Arrival]:
    """A Poisson process. Every protocol and cluster size meets the same one in one run."""
    random = Random(f"{point.setup.topology} {point.rate:g} {run.start}")
    clients = clients_of(point.setup)
    weights = [client.weight for client in clients]
    due, at = [], start
    while (at := at + random.expovariate(point.rate)) < end:
        (client,) = random.choices(clients, weights)
        command = reservation(client.host, random.choice(client.destinations))
        due.append(Arrival(at, client.name, command))
    return due


@cache
def placement(topology: str, count: int) -> dict[str, str]:
    """Each replica's switch. A fat tree is known by its hosts, so this needs all of them."""
    switches = place_replicas(load_topology(topology), count)
    return dict(zip(replica_names(count), switches, strict=True))
