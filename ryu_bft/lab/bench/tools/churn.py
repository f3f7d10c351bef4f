"""A cluster on real switches, whose clients reserve, release what they got, and so on."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from random import Random

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Release, Reserve
from ryu_bft.common.messages.service import Answer
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import Topology
from ryu_bft.lab.bench.tools.clients import Clients, Script
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import Plan
from ryu_bft.routing.flows.placement import decode_flow

CLIENTS, WINDOW = 8, 128
_PORTS = count()


@contextmanager
def loaded(topology: str, replicas: int = 4) -> Iterator[tuple[Emulation, Clients]]:
    names = [f"client{number}" for number in range(CLIENTS)]
    plan = Plan(load_topology(topology), replica_count=replicas, clients=dict.fromkeys(names))
    with (
        Emulation(plan) as emulation,
        closing(Clients(emulation.bundles / n for n in names)) as all_,
    ):
        yield emulation, all_


def reservation(topology: Topology, random: Random) -> bytes:
    """Each has a port of its own, so that each has rules of its own."""
    src, dst = random.sample(topology.hosts, 2)
    return encode(Reserve(src.name, dst.name, 10_000, "udp", next(_PORTS) % 65535 + 1))


def churn(topology: Topology, random: Random) -> Script:
    def next_command(last: Answer | None) -> bytes:
        flow = decode_flow(last.payload) if last and last.status == "done" else None
        if last and flow and flow.id.endswith(f"{last.counter:x}"):
            return encode(Release(flow.id))
        return reservation(topology, random)

    return next_command


def scripts_for(emulation: Emulation, window: int) -> list[Script]:
    return [churn(emulation.plan.topology, Random(number)) for number in range(window)]
