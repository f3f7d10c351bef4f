"""Each point of the design as an experiment."""

from dataclasses import dataclass, replace
from functools import cache

import msgspec

from ryu_bft.common.messages.service import Assignment
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import Host, Topology
from ryu_bft.common.topology.placement import place_replicas
from ryu_bft.deployment.create import replica_names
from ryu_bft.lab.bench.paper.design import (
    EXAMPLE_LOADS,
    EXAMPLE_SPEEDS,
    Design,
    Point,
    Setup,
    Source,
)
from ryu_bft.lab.experiments.description import Experiment, Reservations
from ryu_bft.lab.experiments.trial import Trial, prepare

# Reservations are never released, so they are narrow enough never to fill a link.
BANDWIDTH_BPS = 100_000
# As many as on Internet2. Larger networks share the same load among this many of their hosts.
MOST_CLIENTS = 34


@dataclass(frozen=True)
class Client:
    name: str
    host: Host
    weight: float = 1.0


def trial_of(
    source: Source, point: Point, run: range, assignment: Assignment, design: Design
) -> Trial:
    """Its edges are those of the windows. All protocols and sizes meet the same arrivals."""
    setup, pairs = point.setup, None
    hosts = {client.name: client.host.name for client in clients_of(setup)}
    if setup.is_example:
        # The example is about capacity, so the two clients' paths share no switch.
        first, second = map(round, EXAMPLE_LOADS)
        pairs = [("h1", "h2")] * first + [("h3", "h4")] * second
    # A slowed replica has a second's work in hand, and an overload takes a while to show.
    warm_up = design.warm_up + (7 if setup.is_example else 0)
    edges = [warm_up + i * design.seconds for i in range(len(run) + 1)]
    experiment = Experiment(
        topology=topology_named(setup.topology),
        workload=[Reservations(point.rate, pairs, BANDWIDTH_BPS)],
        seconds=edges[-1],
        source=source,
        seed=f"{setup.topology} {point.rate:g} {run.start}",
        protocol=setup.protocol,
        replicas=setup.replicas,
        max_byzantine=setup.f,
        paper=True,
        placement=list(placement(setup.topology, setup.replicas).values()),
        in_band=True,
        speeds=speeds_of(setup),
        groups={hosts[client]: group for client, group in assignment.groups},
    )
    return replace(prepare(experiment), edges=edges, dilation=design.dilation_of(setup))


@cache
def topology_named(name: str) -> Topology:
    """With only the hosts that have a client."""
    topology = load_topology(name)
    hosts, count = topology.hosts, min(len(topology.hosts), MOST_CLIENTS)
    kept = tuple(hosts[i * len(hosts) // count] for i in range(count))
    return msgspec.structs.replace(topology, hosts=kept)


def speeds_of(setup: Setup) -> dict[str, float]:
    return EXAMPLE_SPEEDS if setup.is_example else {}


def clients_of(setup: Setup) -> list[Client]:
    hosts = topology_named(setup.topology).hosts
    if setup.is_example:
        return [Client(f"client{i + 1}", hosts[2 * i], w) for i, w in enumerate(EXAMPLE_LOADS)]
    return [Client(f"client{i}", host) for i, host in enumerate(hosts, 1)]


@cache
def placement(topology: str, count: int) -> dict[str, str]:
    """Each replica's switch. A fat tree is known by its hosts, so this needs all of them."""
    switches = place_replicas(load_topology(topology), count)
    return dict(zip(replica_names(count), switches, strict=True))
