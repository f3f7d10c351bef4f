"""Experiments in the simulator.

Control messages take the topology's shortest delay, whatever links are cut. Forwarding, and
installing rules, is free.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from random import Random

from msgspec.structs import replace

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.service import Assignment, Member, Request, Role
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.rules import CONTROLLER
from ryu_bft.common.topology.model import End, Host
from ryu_bft.common.topology.paths import delays_ms
from ryu_bft.consensus.membership.committee import Cluster
from ryu_bft.deployment.bundle import load_factory
from ryu_bft.deployment.create import REASSIGNER, suit_timers
from ryu_bft.lab.experiments import workload
from ryu_bft.lab.experiments.description import TimedFault
from ryu_bft.lab.experiments.journal import Journal
from ryu_bft.lab.experiments.processors import (
    BilledSignatures,
    Charges,
    ClientProcessor,
    GuardProcessor,
    Processor,
    ReplicaProcessor,
    seed_of,
)
from ryu_bft.lab.experiments.rows import Observations, observations
from ryu_bft.lab.experiments.trial import RESTARTS, Trial
from ryu_bft.lab.experiments.workload import Arrival, Load
from ryu_bft.lab.plug_ins.policy_loading import ILP, load_policy
from ryu_bft.lab.simulation import pipeline
from ryu_bft.lab.simulation.network import Network, Process
from ryu_bft.lab.simulation.wire import Wire
from ryu_bft.reassigner.problem import Problem, ReplicaSpec, RequesterSpec
from ryu_bft.reassigner.solve import nearest

_TICK = 0.05
_READY_SECONDS = 40.0
# As a TTL would, this ends a packet that goes in a loop.
_MOST_HOPS = 255


class Simulation:
    def __init__(self, trial: Trial, charges: Charges) -> None:
        given, topology = trial.experiment, trial.topology
        self._trial, self._load, self._journal = trial, Load(trial), Journal()
        self._load.schedule = self._schedule
        self._start = 0.0
        network = self._network = Network(Random(given.seed))
        network.fate = self._fate

        switches = [switch.name for switch in topology.switches]
        self._places = trial.placement | {name: name for name in switches} | trial.client_switches
        roles: dict[str, Role] = {REASSIGNER: "reassigner"}
        roles |= dict.fromkeys(trial.replicas, "replica")
        roles |= dict.fromkeys(switches, "guard")
        roles |= dict.fromkeys(trial.client_switches, "client")
        network.codec = Wire(roles, only_for_liars=True)
        founders = tuple(Member(name, role, seed_of(name)) for name, role in roles.items())
        has_delays = any(link.delay_ms for link in topology.links)
        self._delays = delays_ms(topology) if has_delays else None
        # Where no link has a delay, the span is none, and the network need not be surveyed.
        spanned = topology if has_delays else replace(topology, links=())
        settings = suit_timers(trial.settings, spanned, given.replicas)
        cluster = self._cluster = Cluster(
            "simulation", settings, founders, BilledSignatures(charges)
        )

        app = load_factory(given.application)(topology, **given.options)
        self.replicas = {
            name: ReplicaProcessor(network, cluster, name, app, given.speeds.get(name))
            for name in trial.replicas
        }
        self._guards = {name: GuardProcessor(network, cluster, name) for name in switches}
        for name, guard in self._guards.items():
            guard.on_packet_out = partial(self._packet_out, name)
        self._clients = {
            host: ClientProcessor(network, cluster, name, self._load)
            for host, name in trial.clients.items()
        }
        self._cables = {
            near: (far, link.delay_ms / 1000)
            for link in topology.links
            for ends in [((link.a, link.a_port), (link.b, link.b_port))]
            for near, far in (ends, ends[::-1])
        }
        self._hosts = {(host.switch, host.port): host for host in topology.hosts}
        self._cut: set[End] = set()

    def observe(self) -> Observations:
        network, trial, load, journal = self._network, self._trial, self._load, self._journal
        self._get_ready()
        start = self._start = network.now
        serving = self.replicas[trial.replicas[0]].node.ctx.groups
        groups = {host: serving.of(client) for host, client in trial.clients.items()}
        for client in self._clients.values():
            client.start = start
        for number, fault in trial.faults:
            network.at(start + fault.at, self._land, fault, number)
        for arrival in load.arrivals:
            self._schedule(arrival)
        busy = []
        for edge in trial.edges:
            network.run(start + edge - network.now)
            busy.append([replica.busy_seconds for replica in self.replicas.values()])
        while not load.is_over(network.now - start):
            network.run(_TICK)
        network.run(_TICK)
        cpu = []
        for (edge, end), (before, after) in zip(pairwise(trial.edges), pairwise(busy), strict=True):
            spent = [b - a for a, b in zip(before, after, strict=True)]
            cpu.append(min(1.0, max(spent) / (end - edge)))
            journal.counts.append((start + (edge + end) / 2, "cpu_us", round(1e6 * sum(spent))))
        for replica in self.replicas.values():
            journal.extend(replica.journal)
        return observations(trial, load.arrivals, journal, start, cpu, groups)

    def _get_ready(self) -> None:
        """Until the groups hold, and every switch has its first rules."""
        cluster, network = self._cluster, self._network
        keys = cluster.keyring(REASSIGNER, seed_of(REASSIGNER), cluster.roster())
        assignment = self._trial.assignment or Assignment(1, self._chosen_groups())
        request = keys.sign(Request(1, assignment))
        nodes = [replica.node for replica in self.replicas.values()]
        for replica in self.replicas.values():
            replica.receive(REASSIGNER, request)
        network.run(_TICK)
        while any(node.delivery.switches_behind() or not node.ctx.groups.number for node in nodes):
            if network.now > _READY_SECONDS:
                raise RyuBftError(f"the cluster has decided nothing in {_READY_SECONDS:g} s")
            network.run(_TICK)
        for alias, frame in (announcements := self._load.announcements()):
            self._enter((alias.switch, alias.port), frame)
            network.run(workload.ANNOUNCING_SECONDS)
        if announcements:
            network.run(workload.SETTLING_SECONDS)

    def _chosen_groups(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """Once, as the REASSIGNER would at its start."""
        trial, config = self._trial, self._trial.declared
        if not trial.settings.has_groups:
            return ()
        speeds, policy = trial.experiment.speeds, str(trial.experiment.groups)
        replicas = {c: ReplicaSpec(speeds.get(c, config.default_capacity)) for c in trial.replicas}
        requesters = {
            name: RequesterSpec(config.load.get(name, config.default_load), self._delays_from(name))
            for name in (*self._guards, *trial.client_switches)
        }
        problem = Problem(self._cluster.committee.quorums.group, replicas, requesters)
        founding = self.replicas[trial.replicas[0]].node.ctx.groups
        current = {name: founding.of(name) for name in requesters}
        try:
            groups: Mapping[str, Sequence[str]] = load_policy(policy)(problem, current).groups
        except RyuBftError:
            if policy != ILP:
                raise
            groups = nearest(problem, current, config.time_limit).groups
        return tuple((name, tuple(group)) for name, group in groups.items())

    def _delays_from(self, requester: str) -> dict[str, float]:
        row = self._delays[self._places[requester]] if self._delays else {}
        return {name: row.get(at, 0.0) for name, at in self._trial.placement.items()}

    def _fate(self, source: Process, target: Process, message: Message) -> Iterable[float]:
        assert isinstance(source, Processor)
        source.spend(source.charges.send)
        delay = source.free_at - self._network.now
        if self._delays:
            delay += (
                self._delays[self._places[source.name]].get(self._places[target.name], 0) / 1000
            )
        return (delay,)

    def _schedule(self, arrival: Arrival) -> None:
        at, src = self._start + arrival.at, arrival.src
        if arrival.frame:
            self._network.at(at, self._enter, (src.switch, src.port), arrival.frame)
        else:
            self._network.at(at, self._clients[arrival.asker].submit, arrival)

    # Faults

    def _land(self, fault: TimedFault, number: int) -> None:
        self._journal.faults.append((self._network.now, number))
        if not isinstance(name := fault.target, str):
            self._set_link(set(name), up=fault.kind == "up")
            return
        replica = self.replicas[name]
        replica.suffer(fault.kind)
        peers = [each for each in self.replicas.values() if each is not replica and each.is_up]
        if fault.kind == "kill":
            for peer in peers:
                peer.node.disconnected(name)
        elif fault.kind in RESTARTS:
            for peer in peers:
                peer.node.connected(name)
                replica.node.connected(peer.name)
            for requester in (*self._guards, *self._trial.client_switches):
                replica.node.connected(requester)
            for guard in self._guards.values():
                guard.guard.connected(name)
        for process in (*peers, *self._guards.values()):
            process.wake(self._network.now)

    def _set_link(self, names: set[str], up: bool) -> None:
        ports = {near for near, (far, _) in self._cables.items() if {near[0], far[0]} == names}
        ports |= {at for at, host in self._hosts.items() if {host.name, host.switch} == names}
        self._cut = self._cut - ports if up else self._cut | ports
        live = {*self._cables, *self._hosts} - self._cut
        for switch in sorted({switch for switch, _ in ports}):
            self._guards[switch].guard.on_ports(port for name, port in live if name == switch)
            self._guards[switch].wake(self._network.now)

    # Packets

    def _enter(self, at: End, frame: bytes, hops: int = 0) -> None:
        guard = self._guards[at[0]]
        if at in self._cut or hops > _MOST_HOPS or not (table := guard.guard.table):
            return
        for port in pipeline.outputs(pipeline.rules_in(table.contents()), at[1], frame):
            if port == CONTROLLER:
                guard.guard.on_packet(at[1], frame, 0, self._network.now)
                guard.wake(self._network.now)
            else:
                self._leave((at[0], port), frame, hops)

    def _packet_out(self, switch: str, raw: bytes) -> None:
        port, frame = wire.parse_packet_out(raw)
        if not self._load.awaits(frame):
            return
        if port == wire.PORT_TABLE:
            self._enter((switch, wire.split_packet_out(raw)[0]), frame)
        else:
            self._leave((switch, port), frame, 0)

    def _leave(self, at: End, frame: bytes, hops: int) -> None:
        host: Host | None = self._hosts.get(at)
        if at in self._cut or not self._load.awaits(frame):
            return
        if host:
            self._load.delivered(host.name, frame, self._network.now - self._start)
        elif at in self._cables:
            far, delay = self._cables[at]
            self._network.at(self._network.now + delay, self._enter, far, frame, hops + 1)
