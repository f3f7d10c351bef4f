"""Links, their state and load, and the cheapest path across them."""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import lru_cache

import msgspec
from msgspec import Struct

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Hop, HostRecord, LinkDown, Route
from ryu_bft.common.openflow.rules import PORTS
from ryu_bft.common.topology.model import Link, Topology
from ryu_bft.common.topology.paths import Exit
from ryu_bft.routing.paths.finder import PathFinder, Price
from ryu_bft.state import blueprint
from ryu_bft.state.transaction import Transaction, View

# Costs are integers, in nanoseconds: a link's delay plus this for the hop, ...
HOP_COST = 1_000_000
# ... times 1 when the link is empty, rising in proportion to 1 + this when it is full.
LOAD_FACTOR = 4

_PORTS, _PORTS_REPORT = "ports", "ports-report"

Port = tuple[str, int]


class Book(Struct, frozen=True, array_like=True, gc=False):
    """What one direction of a link carries."""

    reserved_bps: int = 0
    learned_bps: int = 0
    learned_flows: int = 0
    # The meter that holds learned flows to what reservations leave.
    best_effort_meter: int = 0
    # The least that a stranded reservation lacks here.
    wanted_bps: int = 0


@dataclass(slots=True)
class Search:
    """What a path must offer."""

    bandwidth: int
    # Only other reservations count against a reservation.
    is_reserved: bool
    # What would be given back on taking the path.
    credit: Mapping[Port, int] = field(default_factory=dict)
    avoided_links: list[Port] = field(default_factory=list)
    avoided_switches: Mapping[str, str] = field(default_factory=dict)
    # Filled in: the links that were passed over for want of room, and what each must have free.
    lacking: dict[Port, int] = field(default_factory=dict)


@lru_cache(maxsize=4096)
def _ports(raw: bytes) -> frozenset[int]:
    return frozenset(msgspec.msgpack.decode(raw))


_decode_book = msgspec.msgpack.Decoder(Book).decode
_EMPTY = Book()
_book_key = lru_cache(maxsize=1024)("book/{}".format)


def book_of(view: View, switch: str, port: int) -> Book:
    raw = view.peek(switch, _book_key(port))
    return _decode_book(raw) if raw else _EMPTY


def save_book(tx: Transaction, switch: str, port: int, book: Book) -> None:
    tx.put(switch, _book_key(port), encode(book))


def ports_up(view: View, switch: str) -> frozenset[int]:
    return _ports(view.peek(switch, _PORTS))


def is_present(view: View, host: HostRecord) -> bool:
    return host.port in ports_up(view, host.switch)


def is_up(view: View, link: Link) -> bool:
    return link.a_port in ports_up(view, link.a) and link.b_port in ports_up(view, link.b)


def is_intact(view: View, route: Route) -> bool:
    return all({hop.in_port, hop.out_port} <= ports_up(view, hop.switch) for hop in route)


def prepare_for_reports(tx: Transaction, switch: str) -> None:
    """So that one is taken even when the switch's partition is full."""
    tx.put(switch, _PORTS_REPORT, tx.get(switch, _PORTS_REPORT) or b"")


def report_ports(tx: Transaction, switch: str, ports: Sequence[int]) -> None:
    """Reports can overtake each other; the guard's counter says which is the newest."""
    number = tx.caller.counter.to_bytes(8, "big")
    if number > (tx.get(switch, _PORTS_REPORT) or b""):
        tx.put(switch, _PORTS_REPORT, number)
        set_ports(tx, switch, {port for port in ports if port in PORTS})


def set_ports(tx: Transaction, switch: str, up: Set[int]) -> None:
    if (raw := encode(sorted(up))) != tx.get(switch, _PORTS):
        tx.put(switch, _PORTS, raw)


@lru_cache(maxsize=4)
def _closed(drains: blueprint.Drains) -> frozenset[str | Port]:
    return frozenset((*drains.switches, *(end for ends in drains.links for end in ends)))


def _pricing(view: View, search: Search, closed: Set[str | Port]) -> Price:
    shunned = {*closed, *search.avoided_switches, *search.avoided_links}
    peek, credits, is_reserved = view.peek, search.credit, search.is_reserved

    def price(switch: str, link: Exit) -> int | None:
        port, capacity = link.port, link.capacity
        if shunned and (switch in shunned or (switch, port) in shunned):
            return None
        if port not in _ports(peek(switch, _PORTS)):
            return None
        if link.peer_port not in _ports(peek(link.peer, _PORTS)):
            return None
        book = book_of(view, switch, port)
        credit = credits.get((switch, port), 0) if credits else 0
        needed, load = search.bandwidth - credit, book.reserved_bps + book.learned_bps
        if needed > 0 and needed > capacity - (book.reserved_bps if is_reserved else load):
            search.lacking[switch, port] = needed
            return None
        return link.cost + link.cost * LOAD_FACTOR * min(load - credit, capacity) // capacity

    return price


class Fabric:
    """Knows the topology; everything that changes is read from the state."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.exits: dict[str, dict[int, Exit]] = {switch.name: {} for switch in topology.switches}
        for link in topology.links:
            a, b, cost = link.a, link.b, HOP_COST + round(link.delay_ms * 1_000_000)
            self.exits[a][link.a_port] = Exit(link.a_port, b, link.b_port, link.capacity_bps, cost)
            self.exits[b][link.b_port] = Exit(link.b_port, a, link.a_port, link.capacity_bps, cost)
        self._finder = PathFinder(self.exits)

    def start(self, tx: Transaction) -> None:
        """Until a guard says otherwise, what the topology describes is up."""
        ports = {switch: list(exits) for switch, exits in self.exits.items()}
        for host in self.topology.hosts:
            ports[host.switch].append(host.port)
        for switch, numbers in ports.items():
            tx.put(switch, _PORTS, encode(sorted(numbers)))

    def links_down(self, view: View) -> Iterator[LinkDown]:
        return (LinkDown(k.a, k.a_port) for k in self.topology.links if not is_up(view, k))

    def free(self, book: Book, switch: str, port: int, is_reserved: bool) -> int:
        free = self.exits[switch][port].capacity - book.reserved_bps
        return free if is_reserved else free - book.learned_bps

    def has_room(self, view: View, route: Route, bandwidth: int, is_reserved: bool) -> bool:
        for hop in route[:-1]:
            book = book_of(view, hop.switch, hop.out_port)
            if bandwidth > self.free(book, hop.switch, hop.out_port, is_reserved):
                return False
        return True

    @staticmethod
    def is_drained(view: View, route: Route) -> bool:
        """Whether it uses a drained link, or passes through a drained switch."""
        closed = _closed(blueprint.drains(view))
        passes = any(hop.switch in closed for hop in route[1:-1])
        return passes or any((hop.switch, hop.out_port) in closed for hop in route)

    def cheapest(
        self, tx: Transaction, src: HostRecord, dst: HostRecord, search: Search
    ) -> Route | None:
        """Finding none claims every switch that was looked at, as any could have changed that."""
        if dst.switch in search.avoided_switches:
            tx.claim(dst.switch)
            return None
        closed = _closed(blueprint.drains(tx)) - {src.switch}
        onward = self._finder.search(src.switch, dst.switch, _pricing(tx, search, closed))
        if src.switch in onward:
            return self._trace(onward, src, dst)
        for switch in onward:
            tx.claim(switch)
            for link in self.exits[switch].values():
                tx.claim(link.peer)
        return None

    @staticmethod
    def _trace(onward: Mapping[str, Exit | None], src: HostRecord, dst: HostRecord) -> Route:
        hops, switch, in_port = [], src.switch, src.port
        while link := onward[switch]:
            hops.append(Hop(switch, in_port, link.port))
            switch, in_port = link.peer, link.peer_port
        return (*hops, Hop(switch, in_port, dst.port))
