"""What the routing application does with each kind of request."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from ryu_bft.common import levels
from ryu_bft.common.messages.routing import FlowRecord, HostRecord, Station
from ryu_bft.common.messages.service import Cable, Verdict
from ryu_bft.common.openflow.rules import PORTS, TCP, Rule
from ryu_bft.common.packets import BROADCAST
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.units import parse_bandwidth
from ryu_bft.routing import commands, flooding, frames, priorities, room
from ryu_bft.routing.arrivals import Arrival, existing_route
from ryu_bft.routing.flows import adoption, registry
from ryu_bft.routing.flows.lanes import FlowMatch
from ryu_bft.routing.flows.placement import Flows
from ryu_bft.routing.hosts import disputes, edges
from ryu_bft.routing.hosts.table import HOSTS_PER_PORT, Hosts
from ryu_bft.routing.paths.fabric import Fabric, ports_up, prepare_for_reports, report_ports
from ryu_bft.routing.reconfiguration import Reconfiguration
from ryu_bft.routing.rerouting import handovers, jobs
from ryu_bft.routing.tree import Tree
from ryu_bft.state.application import Application
from ryu_bft.state.transaction import Refusal, Transaction, View

_STORM_BPS = 1_000_000
# When more ports than this go down at once, all flows of the switch are looked at.
_PORTS_TOLD_APART = 4


class RoutingApplication(Application):
    def __init__(
        self,
        topology: Topology,
        default_bandwidth: int | str = 100_000,
        idle_seconds: int = 60,
        *,
        hosts_per_port: int = HOSTS_PER_PORT,
        broadcast_rate: int | str | None = None,
    ) -> None:
        """A flow that a packet sets up books `default_bandwidth`, until `idle_seconds` unused."""
        super().__init__(topology)
        if not (type(idle_seconds) is int and 0 < idle_seconds < 2**32):
            raise ValueError("idle_seconds must be a whole number of seconds, at least 1")
        if not (type(hosts_per_port) is int and 0 < hosts_per_port <= 16_384):
            raise ValueError("hosts_per_port must be a whole number from 1 to 16384")
        if broadcast_rate is None:
            broadcast_rate = min([_STORM_BPS, *(k.capacity_bps // 20 or 1 for k in topology.links)])
        self.default_bandwidth = parse_bandwidth(default_bandwidth)
        self.fabric = Fabric(topology)
        self.hosts = Hosts(topology, hosts_per_port, parse_bandwidth(broadcast_rate))
        self._tree = Tree(self.fabric)
        self._idle_seconds = idle_seconds

    def start(self, tx: Transaction) -> None:
        self.fabric.start(tx)
        self.hosts.start(tx)
        self._open_for_broadcast(tx)

    def _take_over(self, tx: Transaction) -> None:
        """Hosts and flows that another router has left in the state."""
        self._open_for_broadcast(tx)
        flows = self._flows(tx)
        adoption.adopt_flows(flows)
        jobs.finish(flows)

    def on_level(self, tx: Transaction) -> None:
        if tx.level == levels.STANDARD_NEIGHBOURS.since:
            for switch in self.fabric.exits:
                for rule in flooding.on_every_switch(tx.level):
                    tx.install(switch, rule)
                self._tree.renew(tx, switch)
            for host in list(self.hosts.every(tx, bool)):
                # A full switch must not stand in the way of the upgrade.
                with suppress(Refusal), tx.attempt():
                    self.hosts.deliver_to(tx, host)
                    room.check_rules(tx, host.switch)

    def on_reconfigure(self, tx: Transaction, previous: Application) -> bytes | None:
        assert isinstance(previous, RoutingApplication)
        return Reconfiguration(previous._flows(tx), self._flows(tx), self._tree).run()

    def _open_for_broadcast(self, tx: Transaction) -> None:
        for switch in self.fabric.exits:
            for rule in flooding.on_every_switch(tx.level):
                tx.install(switch, rule)
            self._tree.flood(tx, switch)
            prepare_for_reports(tx, switch)
        self._tree.mend(tx)
        self.hosts.pin_declared(tx)
        for host in list(self.hosts.every(tx, bool)):
            self.hosts.arrive(tx, host)
            for address in host.addresses:
                for rule in flooding.bindings(host, None, address, frames.HOST_CLAIMS):
                    tx.install(host.switch, rule)

    def _flows(self, tx: Transaction) -> Flows:
        return Flows(tx, self.fabric, self.hosts, self._idle_seconds)

    # For subclasses

    def permits(self, tx: Transaction, src: HostRecord, dst: HostRecord) -> bool:
        """Asked before each reservation, and before a packet sets up a flow and its way back."""
        return True

    def permits_broadcast(self, tx: Transaction, src: HostRecord) -> bool:
        """Asked at a host's first broadcast or multicast, which would reach every host.

        That would get round `permits`, so a subclass that overrides it must allow this too.
        """
        return type(self).permits is RoutingApplication.permits

    def find_host(self, tx: Transaction, name: str) -> HostRecord:
        """By its name, IP address or MAC address. Raises `Refusal` if there is none."""
        return self.hosts.named(tx, name)

    def is_connected(self, tx: Transaction, src: HostRecord, dst: HostRecord) -> bool:
        """Whether some flow carries all that `src` sends to `dst`."""
        tx.claim(src.switch)
        vlan = src.vlan if isinstance(src, Station) else 0
        return any(existing_route(tx, src, dst, t) for t in flooding.tags_heard(vlan, tx.level))

    def disconnect(self, tx: Transaction, host: HostRecord) -> None:
        """Remove the host's learned flows, so that `permits` is asked again."""
        flows, fragment = self._flows(tx), registry.of_host(host.mac)
        stations = self.hosts.in_any_vlan(tx, host.mac)
        for station in stations:
            for tag in flooding.tags_of(station):
                tx.withdraw(station.switch, flooding.to_groups(station, tag))
            for address in station.addresses:
                self.hosts.unbind(tx, station, address, frames.ROUTER_CLAIMS)
        # Flows that have yet to follow a move still cross the switch that it left.
        left = [switch for switch, about in jobs.pending(tx) if about == fragment]
        for switch in (*(station.switch for station in stations), *left):
            for key in registry.listed(tx, switch, fragment):
                if (flow := registry.flow_at(tx, key)) and not flow.reserved:
                    flows.remove(flow)
        jobs.finish(flows)

    # Clients

    def on_command(self, tx: Transaction, payload: bytes) -> bytes:
        flows = self._flows(tx)
        answer = commands.execute(flows, payload, self.permits)
        jobs.finish(flows)
        return answer

    def on_query(self, view: View, payload: bytes) -> Iterable[bytes]:
        return commands.answer(view, self.fabric, self.hosts, payload)

    # Switches

    def on_packet(self, tx: Transaction, switch: str, port: int, headers: bytes) -> Verdict:
        kind = self._arrival_kind(tx)
        frame = kind.parse(headers)
        if frame is None or port not in PORTS:
            return Verdict()
        flows = self._flows(tx)
        arrival = kind(flows, switch, port, frame, self.permits, self.permits_broadcast)
        verdict = arrival.decide(headers, self.default_bandwidth)
        jobs.finish(flows)
        return verdict

    def _arrival_kind(self, view: View) -> type[Arrival]:
        return Arrival

    def on_ports(self, tx: Transaction, switch: str, ports: Sequence[int]) -> None:
        before, links = ports_up(tx, switch), self.fabric.exits[switch].keys()
        report_ports(tx, switch, ports)
        after = ports_up(tx, switch)
        if before == after:
            return
        self._tree.flood(tx, switch)
        if (before ^ after) & links:
            self._tree.mend(tx)
        hosted = (before ^ after).intersection(edges.ports_with_hosts(tx, switch))
        for port in sorted(hosted):
            edges.set_gate(tx, switch, port, self.hosts.storm_bps)
        flows, lost = self._flows(tx), sorted((before - after) & (links | hosted))
        is_sweeping = len(lost) > _PORTS_TOLD_APART
        for fragment in [registry.CROSSING] if is_sweeping else map(registry.through, lost):
            flows.jobs[switch, fragment] = None
        if (after - before) & (links | hosted):
            tx.claim(registry.STRANDED)
            flows.jobs[registry.STRANDED, "" if (after - before) & links else "<host>"] = None
        jobs.finish(flows)
        if not after:
            handovers.stop_awaiting(flows, {switch})
            self._tree.leave_drains(tx)

    def on_cables(self, tx: Transaction, switch: str, cables: Sequence[Cable]) -> None:
        for host in self.topology.hosts:
            if host.switch == switch:
                edges.set_gate(tx, switch, host.port, self.hosts.storm_bps)

    def on_idle(self, tx: Transaction, switch: str, rule: Rule) -> None:
        flows = self._flows(tx)
        if rule.match.eth_src != BROADCAST:
            flow = self._learned_flow(tx, rule)
            if flow and flow.hops[0].switch == switch:
                flows.remove(flow)
                jobs.finish(flows)
        elif rule.priority == priorities.TIMER:
            disputes.on_timer(tx, self.hosts, switch, rule)
        elif handovers.is_reminder(rule):
            handovers.on_reminder(flows, switch, rule)
            self._tree.leave_drains(tx)
        elif rule.match.in_port is None:
            jobs.on_reminder(flows, switch, rule)
        else:
            self._tree.on_reminder(tx, switch, rule)

    def on_capacity(self, tx: Transaction, switch: str, rules: int, meters: int) -> None:
        had_meters = room.capacity(tx, switch)[1]
        if not room.set_capacity(tx, switch, rules, meters):
            return
        flows = self._flows(tx)
        if had_meters != room.capacity(tx, switch)[1]:
            for port in edges.ports_with_hosts(tx, switch):
                edges.set_gate(tx, switch, port, self.hosts.storm_bps)
            flows.adjust_best_effort_meters(switch)
            flows.jobs[switch, registry.LEARNED] = None
        tx.claim(registry.STRANDED)
        flows.jobs[registry.STRANDED, "<room>"] = None
        jobs.finish(flows)

    def on_refused(self, tx: Transaction, switch: str, entry: Rule | int, reason: str) -> None:
        """Flows that need it go round the switch, or are stranded. The guard retries the rest."""
        rule = entry if isinstance(entry, Rule) else tx.rule_using(switch, entry)
        if rule is None or rule.table or rule.goto or rule.priority in priorities.INTERIM_RULES:
            return
        flows, match, owners = self._flows(tx), rule.match, []
        if learned := self._learned_flow(tx, rule):
            owners = [learned] if rule is entry else []
        elif (
            match.eth_src
            and match.eth_dst
            and priorities.LEARNED < rule.priority <= priorities.PORT
        ):
            protocol = None if match.ip_proto is None else "tcp" if match.ip_proto == TCP else "udp"
            port = 0 if rule.priority == priorities.FRAGMENTS else match.dst_port
            fragment = registry.carrying(FlowMatch(match.eth_src, match.eth_dst, protocol, port))
            keys = registry.listed(tx, switch, fragment)[: jobs.FLOWS_PER_STEP]
            owners = [flow for key in keys if (flow := registry.flow_at(tx, key))]
        # The room that they leave is of no use to others that this switch has refused.
        for flow in owners:
            flows.remove(flow, makes_room=False)
        for flow in owners:
            flows.put_back(flow, {switch: f"{switch} refused it: {reason}"})
        jobs.finish(flows)

    @staticmethod
    def _learned_flow(tx: Transaction, rule: Rule) -> FlowRecord | None:
        src, dst = rule.match.eth_src, rule.match.eth_dst
        if src and dst and rule.priority in (priorities.LEARNED, priorities.LEARNED_TAGGED):
            return registry.get(tx, registry.learned_id(src, dst, rule.match.vlan))
        return None
