"""What a reservation costs on a network of about 1,000 switches, against one of 20."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from random import Random
from statistics import mean
from typing import cast

from ryu_bft.common import limits
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.keys import ED25519
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Release, Reserve
from ryu_bft.common.messages.service import Answer, Command
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.observe.lifecycle import settle_heap
from ryu_bft.lab.simulation.history import History
from ryu_bft.lab.simulation.network import Weather
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing.flows.registry import decode_flow

SMALL, LARGE = "fat-tree:4", "fat-tree:28"
STANDING = (0, 1_000)
_ROUNDS, _REQUESTS_PER_ROUND = 10, 30
_BANDWIDTH_BPS = 10_000
# Simulated time all but stands still, so a request costs what it needs and nothing for waiting.
_INSTANT = 1e-5


class _Unchecked:
    """In place of the simulator's checks, whose CPU is not the product's."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *_: None


class _Network:
    def __init__(self, name: str) -> None:
        self.topology = load_topology(name)
        self._world = world = World(self.topology, Settings(), clients=1, scheme=ED25519)
        world.history = cast(History, _Unchecked())
        world.use_real_bytes()
        world.network.weather = Weather(delay=0)
        world.network.run(_INSTANT)
        self._random = Random(1)
        self._standing = 0

    def visit_every_switch(self) -> None:
        """A replica surveys the network once for each switch that a flow starts at."""
        hosts = self.topology.hosts
        for host in {host.switch: host for host in hosts}.values():
            other = hosts[-1] if host == hosts[0] else hosts[0]
            self._release(self._request([encode(Reserve(host.name, other.name, 1))]))

    def fill_to(self, standing: int) -> None:
        while count := min(standing - self._standing, limits.REQUESTS_IN_FLIGHT):
            self._request([self._reservation() for _ in range(count)])
            self._standing += count
        # After a backlog the replicas go on batching for two epochs.
        self.seconds_per_request()

    def seconds_per_request(self) -> float:
        seconds = 0.0
        for _ in range(_REQUESTS_PER_ROUND):
            started = time.thread_time()
            answers = self._request([self._reservation()])
            seconds += time.thread_time() - started
            self._release(answers)
        return seconds / _REQUESTS_PER_ROUND

    def _request(self, payloads: Iterable[bytes]) -> list[Answer]:
        """Returns once the switches have confirmed them all."""
        client, network = self._world.clients["client1"], self._world.network
        sent = [client.submit(Command(payload)) for payload in payloads]
        while client.requester.pending:
            network.run(_INSTANT)
        network.run(_INSTANT)
        answers = [client.answers.pop(request.counter) for request in sent]
        if refused := [answer for answer in answers if answer.status != "done"]:
            raise RyuBftError(f"a request got this answer: {refused[0]}")
        return answers

    def _reservation(self) -> bytes:
        src, dst = self._random.sample(self.topology.hosts, 2)
        port = self._random.randint(1, 65535)
        return encode(Reserve(src.name, dst.name, _BANDWIDTH_BPS, "udp", port))

    def _release(self, answers: Sequence[Answer]) -> None:
        self._request(encode(Release(decode_flow(each.payload).id)) for each in answers)


def run(
    standing: Sequence[int] = STANDING, names: tuple[str, str] = (SMALL, LARGE)
) -> Iterator[dict[str, object]]:
    """The CPU of all replicas, the guards and the client. The two networks take turns."""
    networks = [_Network(name) for name in names]
    for network in networks:
        network.visit_every_switch()
    for count in standing:
        for network in networks:
            network.fill_to(count)
        settle_heap()
        rounds = [[network.seconds_per_request() for network in networks] for _ in range(_ROUNDS)]
        costs = [mean(column) for column in zip(*rounds, strict=True)]
        row: dict[str, object] = {"standing": count}
        for network, cost in zip(networks, costs, strict=True):
            row[f"cpu_ms_at_{len(network.topology.switches)}_switches"] = round(1000 * cost, 2)
        yield row | {"ratio": round(costs[1] / costs[0], 2)}
