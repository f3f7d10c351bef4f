"""Putting a flow on a path and taking it off: its rules, its bandwidth and its indexes."""

from contextlib import suppress

from msgspec.structs import replace

from ryu_bft.common.messages.routing import FlowRecord, Route
from ryu_bft.routing import room
from ryu_bft.routing.flows import best_effort, lanes, registry
from ryu_bft.routing.hosts.table import Hosts
from ryu_bft.routing.paths.fabric import Book, Fabric, Port, book_of, save_book
from ryu_bft.state.transaction import Refusal, Transaction

# Marks a switch at which a stranded reservation would like any flow to end.
_WANTED = "wanted"

# A partition, and what the keys have in common of the flows there that need another look.
Job = tuple[str, str]


class Bookings:
    """For one request. What its changes mean for other flows is left in `jobs`."""

    def __init__(self, tx: Transaction, fabric: Fabric, hosts: Hosts, idle_seconds: int) -> None:
        self.tx = tx
        self.fabric = fabric
        self.hosts = hosts
        self.jobs: dict[Job, None] = {}
        self.idle_seconds = idle_seconds
        # A reservation that is put back keeps its meter, which spares the switch two messages.
        self._spare_meter = 0

    def add(self, flow: FlowRecord) -> None:
        tx = self.tx
        self.enter(flow)
        if flow.reserved:
            traffic = lanes.traffic_of(flow)
            lanes.widen(tx, traffic, flow.hops, flow.bandwidth_bps, self._spare_meter)
        else:
            self.reinstall(flow)
        for hop in flow.hops:
            room.check_rules(tx, hop.switch)
        self.hosts.count_flow(tx, flow, 1)
        registry.save(tx, flow)

    def enter(self, flow: FlowRecord) -> None:
        self.book(flow, 1)
        registry.list_crossings(self.tx, flow)

    def remove(self, flow: FlowRecord, makes_room: bool = True) -> None:
        tx = self.tx
        tx.note_flow(flow.id)
        registry.unlist(tx, flow)
        tx.delete(registry.bucket(flow.id), flow.id)
        if not flow.hops:
            return
        if flow.reserved:
            traffic = lanes.traffic_of(flow)
            self._spare_meter = lanes.widen(tx, traffic, flow.hops, -flow.bandwidth_bps)
            src = self.hosts.by_mac(tx, flow.src_mac, flow.tag or 0)
            if src and src.switch != flow.hops[0].switch:
                lanes.reinstall(tx, src.switch, traffic)
        else:
            for hop in flow.hops:
                tx.withdraw(hop.switch, best_effort.learned_rule(tx, flow, hop, 0))
        self.book(flow, -1)
        self.hosts.count_flow(tx, flow, -1)
        if makes_room:
            self.offer_room(flow.hops)

    def offer_room(self, hops: Route) -> None:
        for hop in hops:
            if self.tx.peek(hop.switch, _WANTED) is not None:
                self.tx.delete(hop.switch, _WANTED)
                self.jobs[registry.STRANDED, "<room>"] = None

    def reinstall(self, flow: FlowRecord) -> None:
        self.tx.note_flow(flow.id)
        if flow.reserved:
            lanes.reinstall(self.tx, flow.hops[0].switch, lanes.traffic_of(flow))
        else:
            best_effort.install_learned(self.tx, flow, self.idle_seconds)

    def hold_back(self, flow: FlowRecord, old: Route) -> None:
        """Until `reinstall`, packets follow `old` wherever it parts from the flow's path."""
        tx, exits = self.tx, {(hop.switch, hop.in_port): hop.out_port for hop in old}
        outs = [exits.get((hop.switch, hop.in_port), hop.out_port) for hop in flow.hops]
        if flow.reserved:
            traffic = lanes.traffic_of(flow)
            [lane] = [k for k in lanes.at(tx, flow.hops[0].switch, traffic) if k.hops == flow.hops]
            held = (replace(hop, out_port=out) for hop, out in zip(flow.hops, outs, strict=True))
            traffic.lay(tx, tuple(held), lane.slot, lane.meter)
            return
        for hop, out in zip(flow.hops, outs, strict=True):
            rule = best_effort.learned_rule(tx, flow, hop, self.idle_seconds)
            tx.install(hop.switch, replace(rule, output=out))

    def make_best_effort(self, flow: FlowRecord) -> None:
        for hop in flow.hops[:-1]:
            book = book_of(self.tx, hop.switch, hop.out_port)
            book = replace(book, learned_bps=book.learned_bps - flow.bandwidth_bps)
            save_book(self.tx, hop.switch, hop.out_port, book)
        registry.save(self.tx, replace(flow, bandwidth_bps=0))

    def wait_for(self, links: dict[Port, int], switches: list[str]) -> None:
        """Stranded reservations are tried again once one of these has room."""
        with suppress(Refusal):
            for link, bandwidth in links.items():
                book = book_of(self.tx, *link)
                if not 0 < book.wanted_bps <= bandwidth:
                    save_book(self.tx, *link, replace(book, wanted_bps=bandwidth))
            for switch in switches:
                self.tx.put(switch, _WANTED, b"")

    def adjust_best_effort_meters(self, switch: str) -> None:
        for port in self.fabric.exits[switch]:
            book = book_of(self.tx, switch, port)
            self._settle(switch, port, book, book)

    def book(self, flow: FlowRecord, sign: int) -> None:
        change = sign * flow.bandwidth_bps
        for hop in flow.hops[:-1]:
            old = book_of(self.tx, hop.switch, hop.out_port)
            if flow.reserved:
                new = replace(old, reserved_bps=old.reserved_bps + change)
            else:
                flows = old.learned_flows + sign
                new = replace(old, learned_bps=old.learned_bps + change, learned_flows=flows)
            # Only reservations call for a meter, or wait for room.
            if flow.reserved or old.reserved_bps or old.best_effort_meter or old.wanted_bps:
                self._settle(hop.switch, hop.out_port, old, new)
            else:
                save_book(self.tx, hop.switch, hop.out_port, new)

    def _settle(self, switch: str, port: int, old: Book, new: Book) -> None:
        tx, capacity = self.tx, self.fabric.exits[switch][port].capacity
        assert 0 <= new.reserved_bps <= capacity
        if new.best_effort_meter or (new.learned_flows and new.reserved_bps):
            new = best_effort.adjust(tx, switch, new, capacity)
            is_overbooked = new.learned_bps > capacity - new.reserved_bps
            has_squeezed = is_overbooked and new.reserved_bps > old.reserved_bps
            has_other_meter = best_effort.meter_for(tx, switch, old) != best_effort.meter_for(
                tx, switch, new
            )
            if old.learned_flows and new.learned_flows and (has_squeezed or has_other_meter):
                self.jobs[switch, registry.learned_out_of(port)] = None
        if 0 < new.wanted_bps <= capacity - new.reserved_bps:
            new = replace(new, wanted_bps=0)
            self.jobs[registry.STRANDED, "<room>"] = None
        if new != old:
            save_book(tx, switch, port, new)
