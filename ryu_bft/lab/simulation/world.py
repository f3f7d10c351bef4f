"""A whole simulated deployment."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from hashlib import sha256
from random import Random

from ryu_bft.applications import Router
from ryu_bft.common import levels, limits
from ryu_bft.common.keys import Scheme
from ryu_bft.common.messages.charter import ListedReplica, Succession
from ryu_bft.common.messages.service import (
    Answer,
    Assignment,
    Enrol,
    Member,
    Outcome,
    Request,
    Role,
)
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.paths import delays_ms
from ryu_bft.common.topology.placement import place_replicas
from ryu_bft.consensus.membership.committee import Cluster, Committee
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.config import AssignmentConfig
from ryu_bft.lab.simulation.history import History
from ryu_bft.lab.simulation.network import Network, Process
from ryu_bft.lab.simulation.processes import (
    ClientProcess,
    FoundingMachine,
    GuardProcess,
    Outsider,
    ReplicaProcess,
)
from ryu_bft.lab.simulation.signatures import HashSignatures
from ryu_bft.lab.simulation.wire import Wire
from ryu_bft.reassigner.planner import Policy
from ryu_bft.reassigner.problem import Problem, ReplicaSpec, RequesterSpec
from ryu_bft.state.application import Application
from ryu_bft.state.machine import Machine


class World:
    def __init__(
        self,
        topology: Topology,
        settings: Settings,
        replicas: int = 4,
        clients: int = 2,
        random: Random | None = None,
        application: Callable[[Topology], Application] = Router,
        scheme: Scheme | None = None,
        trace: Callable[[str], None] | None = None,
        level: int = levels.HIGHEST,
    ) -> None:
        # That at the start; and with every switch and link that it has had since.
        self.topology = self.cabling = topology
        # How many requests a replica executes in one step.
        self.budget = limits.EXECUTIONS_PER_TURN
        self.first_outcome: Outcome | None = None
        self._seeds: dict[str, bytes] = {}
        self.application = application(topology)
        self.network = Network(random or Random(0), trace)
        scheme = scheme or HashSignatures()
        roles: dict[str, Role] = {f"c{i + 1}": "replica" for i in range(replicas)}
        roles |= {switch.name: "guard" for switch in topology.switches}
        roles |= {f"client{i + 1}": "client" for i in range(clients)}
        roles |= {"admin": "admin", "liar": "client", "reassigner": "reassigner"}
        founders = (
            Member(n, role, scheme.keypair(self.seed_of(n))[0]) for n, role in roles.items()
        )
        self.cluster = Cluster("simulation", settings, tuple(founders), scheme, level)
        # Each says what keeps the world from being settled, if anything.
        self.unsettled_checks: list[Callable[[], str | None]] = []
        genesis = self.new_machine()
        self.history = History({name: genesis.table(name) for name in genesis.switches})
        # All that were ever started.
        self.replicas: dict[str, ReplicaProcess] = {}
        self.replicas |= {name: self._new_replica(name) for name in self.cluster.replicas}
        self.guards = self._new_guards()
        names = [name for name in roles if name.startswith(("client", "admin"))]
        self.clients = {name: self._new_client(name) for name in names}
        self.liar = Outsider(self, "liar")
        self.reassigner = Outsider(self, "reassigner")
        self._assignments = 0

    def _new_replica(self, name: str, charters: Sequence[Succession] = ()) -> ReplicaProcess:
        return ReplicaProcess(self, name, charters)

    def _new_guards(self) -> dict[str, GuardProcess]:
        return {each.name: GuardProcess(self, each.name) for each in self.topology.switches}

    def _new_client(self, name: str) -> ClientProcess:
        return ClientProcess(self, name)

    def seed_of(self, name: str) -> bytes:
        return self._seeds.get(name) or sha256(name.encode()).digest()

    def new_machine(self) -> Machine:
        return FoundingMachine(self)

    @property
    def committee(self) -> Committee:
        """That of the correct replica that is furthest ahead."""
        committees = (each.node.ctx.committee for each in self.replicas.values() if each.is_correct)
        return max(committees, key=lambda each: each.number, default=self.cluster.committee)

    def correct_replicas(self) -> list[ReplicaProcess]:
        """Of the present charter, learners included."""
        listed = map(self.replicas.__getitem__, self.committee.charter.everyone)
        return [replica for replica in listed if replica.is_correct]

    def is_correct(self, name: str) -> bool:
        return all(process.is_correct for process in self.network.processes.get(name, ()))

    def requesters(self) -> list[ClientProcess | GuardProcess]:
        return [*self.clients.values(), *self.guards.values()]

    def use_real_bytes(self, only_for_liars: bool = False) -> None:
        roles = {member.name: member.role for member in self.cluster.founders}
        self.network.codec = Wire(roles | {"gateway": "gateway"}, only_for_liars)

    def twin(self, name: str) -> ReplicaProcess:
        """A second, unmodified copy with the same key. Between them, they equivocate."""
        twin = self._new_replica(name)
        twin.label = f"{name}'"
        twin.is_correct = self.replicas[name].is_correct = False
        return twin

    def prepare_replica(self) -> ReplicaProcess:
        """It runs, and waits to be added."""
        name, known = f"c{len(self.replicas) + 1}", self.clients["admin"].requester.charter_history
        replica = self.replicas[name] = self._new_replica(name, tuple(known.successions))
        return replica

    def listing(self, name: str) -> ListedReplica:
        return ListedReplica(name, self.cluster.scheme.keypair(self.seed_of(name))[0])

    def replace_key(self, name: str) -> None:
        """As an operator would: stop the replica, enrol a new key, and start it afresh."""
        replica, seed = self.replicas[name], sha256(self.seed_of(name)).digest()

        def start_afresh(answer: Answer) -> None:
            if b"under way" in answer.payload:
                self.clients["admin"].submit(Enrol(member), start_afresh)
            if answer.status != "done":
                return
            self._seeds[name] = seed
            replica.reform()
            replica.lose_disk()

        replica.crash()
        member = Member(name, "replica", self.cluster.scheme.keypair(seed)[0])
        self.clients["admin"].submit(Enrol(member), start_afresh)

    def reconnect(self, process: Process) -> None:
        """What the shells do when the links of a restarted process come up."""
        for replica in self.replicas.values():
            names = self.network.processes if replica is process else (process.name,)
            for name in names:
                if replica.is_up and name != replica.name:
                    replica.node.connected(name)
                    replica.wake(self.network.now)
        process.wake(self.network.now)

    def assign_by(self, policy: Policy, loads: Mapping[str, float]) -> None:
        """As the REASSIGNER would, with the replicas placed as in an emulation."""
        committee, delays = self.committee, delays_ms(self.topology)
        switches = place_replicas(self.topology, len(committee.replicas))
        places = dict(zip(committee.replicas, switches, strict=True))
        spec = ReplicaSpec(AssignmentConfig().default_capacity)
        requesters = {
            name: RequesterSpec(
                load, {c: delays.get(name, {}).get(at, 0.0) for c, at in places.items()}
            )
            for name, load in loads.items()
        }
        problem = Problem(committee.quorums.group, dict.fromkeys(places, spec), requesters)
        groups = self.correct_replicas()[0].node.ctx.groups
        self.assign(policy(problem, {name: groups.of(name) for name in loads}).groups)

    def assign(self, groups: Mapping[str, Sequence[str]], told: Iterable[str] = ()) -> None:
        self._assignments += 1
        columns = tuple((name, tuple(group)) for name, group in groups.items())
        assignment, sign = Assignment(self._assignments, columns), self.reassigner.keys.sign
        level = min(r.node.machine.level for r in self.correct_replicas())
        is_agreed = levels.AGREED_ASSIGNMENT.at(level)
        message = sign(Request(self._assignments, assignment)) if is_agreed else sign(assignment)
        self.reassigner.send([(tuple(told) or self.committee.replicas, message)])
