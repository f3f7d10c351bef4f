"""Links, their state and load, and the cheapest path across them."""

import heapq
from collections.abc import Container, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import msgspec

from ryu_bft.common.messages.routing import HostRecord
from ryu_bft.common.topology.model import Topology
from ryu_bft.compat.level1.routing.records import Level1Hop, Route, encode
from ryu_bft.state.transaction import Transaction, View

# Costs are integers, in nanoseconds: a link's delay plus this for the hop, ...
HOP_COST = 1_000_000
# ... times 1 when the link is empty, rising in proportion to 1 + this when it is full.
LOAD_FACTOR = 4

PORTS = range(1, 0xFF00)
_PORTS, _PORTS_REPORT, LOAD = "ports", "ports-report", "load"


class _Exit(NamedTuple):
    port: int
    peer: str
    peer_port: int
    capacity: int
    cost: int


@lru_cache(maxsize=4096)
def _ports(raw: bytes) -> frozenset[int]:
    return frozenset(msgspec.msgpack.decode(raw))


@lru_cache(maxsize=4096)
def _loads(raw: bytes | None) -> dict[int, int]:
    return dict(msgspec.msgpack.decode(raw)) if raw else {}


class Level1Fabric:
    """Knows the topology; everything that changes is read from the state."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self.exits: dict[str, dict[int, _Exit]] = {switch.name: {} for switch in topology.switches}
        for link in topology.links:
            a, b, cost = link.a, link.b, HOP_COST + round(link.delay_ms * 1_000_000)
            self.exits[a][link.a_port] = _Exit(link.a_port, b, link.b_port, link.capacity_bps, cost)
            self.exits[b][link.b_port] = _Exit(link.b_port, a, link.a_port, link.capacity_bps, cost)

    # Ports

    def start(self, tx: Transaction) -> None:
        """Until a guard says otherwise, what the topology describes is up."""
        ports = {switch: list(exits) for switch, exits in self.exits.items()}
        for host in self._topology.hosts:
            ports[host.switch].append(host.port)
        for switch, numbers in ports.items():
            tx.put(switch, _PORTS, encode(sorted(numbers)))

    def ports_up(self, view: View, switch: str) -> frozenset[int]:
        return _ports(view.peek(switch, _PORTS))

    def edge_ports(self, view: View) -> Iterator[tuple[str, int]]:
        for switch, exits in self.exits.items():
            for port in sorted(self.ports_up(view, switch)):
                if port not in exits:
                    yield switch, port

    def report_ports(self, tx: Transaction, switch: str, ports: Sequence[int]) -> None:
        """Reports can overtake each other; the guard's counter says which is the newest."""
        number = tx.caller.counter.to_bytes(8, "big")
        if number > (tx.get(switch, _PORTS_REPORT) or b""):
            tx.put(switch, _PORTS_REPORT, number)
            tx.put(switch, _PORTS, encode(sorted({port for port in ports if port in PORTS})))

    def is_intact(self, view: View, route: Route) -> bool:
        return all({hop.in_port, hop.out_port} <= self.ports_up(view, hop.switch) for hop in route)

    def links_down(self, view: View) -> Iterator[tuple[str, int]]:
        for link in self._topology.links:
            a_is_up = link.a_port in self.ports_up(view, link.a)
            if not (a_is_up and link.b_port in self.ports_up(view, link.b)):
                yield link.a, link.a_port

    # Bandwidth

    def load(self, view: View, switch: str, port: int) -> int:
        return _loads(view.peek(switch, LOAD)).get(port, 0)

    def has_room(self, view: View, route: Route, bandwidth: int) -> bool:
        return all(
            self.load(view, hop.switch, hop.out_port) + bandwidth
            <= self.exits[hop.switch][hop.out_port].capacity
            for hop in route[:-1]
        )

    def book(self, tx: Transaction, route: Route, bandwidth: int) -> None:
        """A negative `bandwidth` gives it back."""
        for hop in route[:-1]:
            loads = dict(_loads(tx.get(hop.switch, LOAD)))
            load = loads[hop.out_port] = loads.get(hop.out_port, 0) + bandwidth
            assert 0 <= load <= self.exits[hop.switch][hop.out_port].capacity
            tx.put(hop.switch, LOAD, encode(sorted(loads.items())))

    # Paths

    def cheapest(
        self,
        tx: Transaction,
        src: HostRecord,
        dst: HostRecord,
        bandwidth: int,
        avoiding: Container[tuple[str, int]] = (),
    ) -> Route | None:
        """Dijkstra; ties go to the lower switch name, then to the link that is listed first.

        A path claims only its own switches, so OBFT can set up disjoint paths at once. "No path"
        claims every switch that was looked at, since any of them could have made it untrue.
        """
        best = {src.switch: 0}
        came_by: dict[str, tuple[str, _Exit]] = {}
        frontier = [(0, src.switch)]
        while frontier:
            cost, switch = heapq.heappop(frontier)
            if switch == dst.switch:
                return self._trace(tx, came_by, src, dst)
            if cost > best[switch]:
                continue
            up, loads = self.ports_up(tx, switch), _loads(tx.peek(switch, LOAD))
            for link in self.exits[switch].values():
                load, peer = loads.get(link.port, 0), link.peer
                total = cost + link.cost + link.cost * LOAD_FACTOR * load // link.capacity
                if (peer in best and total >= best[peer]) or load + bandwidth > link.capacity:
                    continue
                is_up = link.port in up and link.peer_port in self.ports_up(tx, peer)
                if is_up and (switch, link.port) not in avoiding:
                    best[peer], came_by[peer] = total, (switch, link)
                    heapq.heappush(frontier, (total, peer))
        for switch in best:
            tx.claim(switch)
            for link in self.exits[switch].values():
                tx.claim(link.peer)
        return None

    @staticmethod
    def _trace(
        tx: Transaction, came_by: dict[str, tuple[str, _Exit]], src: HostRecord, dst: HostRecord
    ) -> Route:
        hops, switch, out_port = [], dst.switch, dst.port
        while switch != src.switch:
            previous, link = came_by[switch]
            hops.append(Level1Hop(switch, link.peer_port, out_port))
            switch, out_port = previous, link.port
        hops.append(Level1Hop(switch, src.port, out_port))
        for hop in hops:
            tx.claim(hop.switch)
        return tuple(reversed(hops))
