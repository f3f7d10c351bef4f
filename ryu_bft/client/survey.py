"""What can be believed about a cluster, given what each of its replicas says."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import msgspec

from ryu_bft.client.proofs import charter_of
from ryu_bft.common import levels
from ryu_bft.common.messages.evidence import Proof, Standing
from ryu_bft.common.messages.service import Assignment, CableState, Member
from ryu_bft.consensus.membership.groups import REQUESTER_ROLES, Groups
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import Deployment
from ryu_bft.deployment.config import AssignmentConfig
from ryu_bft.deployment.observe.problems import ClusterHealth
from ryu_bft.hosting.spec import FACTORY
from ryu_bft.hosting.status import AppStatus
from ryu_bft.state import figures

T = TypeVar("T", bound=Hashable)
State = Literal["active", "suspected", "convicted"]

# What a liar says of the level must not set the length of a range.
_MOST_LEVELS = 64


@dataclass(frozen=True)
class CableStatus:
    """One end of a cable, on the word of the guard of `switch`."""

    switch: str
    port: int
    state: CableState
    peer: str | None
    peer_port: int | None
    both_ways: bool
    summary: str


@dataclass(frozen=True)
class ReplicaStatus:
    """`state_hash` and `epoch` are the replica's own word, and None if it did not answer."""

    name: str
    state: State
    state_hash: str | None
    epoch: int | None
    groups: int
    load: float
    capacity: float
    utilisation: float | None
    # Whether f + 1 others are kept waiting by it.
    is_slow: bool = False
    # The switch that it stands beside, if that is known.
    location: str | None = None


@dataclass(frozen=True)
class Status:
    protocol: str
    replicas: list[ReplicaStatus]
    groups: dict[str, list[str]]
    max_byzantine: int
    max_crashed: int
    # How many more replicas may fail, and how many of those may lie.
    faults_left: int
    byzantine_left: int
    assignment: int
    switches_behind: list[str]
    # What the guards' probes find at each port that leads to a switch, or should.
    cables: list[CableStatus] = field(default_factory=list)
    level: int = levels.LOWEST
    # The highest level that each member's build speaks. None if it is not connected.
    member_levels: dict[str, int | None] = field(default_factory=dict)
    is_reassigner_barred: bool = False
    # None unless the cluster hosts a Ryu app.
    app: AppStatus | None = None
    # How often the replicas, f, a or the protocol have changed; and who is catching up to join.
    charter: int = 0
    learners: list[str] = field(default_factory=list)
    # How often the topology, the drains or the application's options have changed.
    revision: int = 0
    drained: list[str] = field(default_factory=list)
    # The verdict. A survey alone gives none.
    health: ClusterHealth | None = None


class Survey:
    def __init__(self, standings: Mapping[str, Standing], requester: Requester) -> None:
        self._said = [(name, requester.key_of(name), said) for name, said in standings.items()]
        self.committee = requester.committee
        self._requester = requester
        self.roster: dict[str, Member] = {m.name: m for m in self.agreed(lambda s: s.roster)}
        for standing in standings.values():
            for proof in standing.proofs:
                requester.evidence_pool.judge(proof)
        self.proofs: dict[str, Proof] = {
            name: conviction.proof
            for name, conviction in requester.evidence_pool.convictions.items()
        }
        self.proofs |= self._older_proofs()
        replicas = set(self.committee.replicas)
        self.suspected = replicas.intersection(self.agreed(lambda s: s.silent)) - self.proofs.keys()
        avoided = replicas.intersection(self.agreed(lambda s: (*s.slow, *s.silent)))
        self.slow = avoided - self.suspected - self.proofs.keys()
        self.level = max(
            self.agreed(lambda s: range(min(s.level, _MOST_LEVELS) + 1)), default=levels.LOWEST
        )
        self.is_reassigner_barred = any(self.agreed(lambda s: [s.is_reassigner_barred]))
        # The latest charter whose replicas have closed an epoch.
        self.settled = self.totals(lambda s: [("", s.settled)]).get("", 0)
        self.is_changing = any(self.agreed(lambda s: [s.proposed]))

    @property
    def standings(self) -> dict[str, Standing]:
        """Without any whose key has been replaced since."""
        key_of = self._requester.key_of
        return {name: said for name, key, said in self._said if key == key_of(name)}

    def agreed(self, items: Callable[[Standing], Iterable[T]]) -> list[T]:
        """The items that f + 1 replicas list."""
        said = {name: items(standing) for name, standing in self.standings.items()}
        return believed(said, self._requester.evidence_pool.is_witness)

    def totals(self, items: Callable[[Standing], Iterable[tuple[str, int]]]) -> dict[str, int]:
        """For each running total, the highest figure that f + 1 replicas reach."""
        figures = {name: dict(items(standing)) for name, standing in self.standings.items()}
        totals = {}
        for key in self.agreed(lambda standing: dict(items(standing))):
            ranked = sorted(figures, key=lambda name: -figures[name].get(key, 0))
            is_witness = self._requester.evidence_pool.is_witness
            last = next(n for i, n in enumerate(ranked, 1) if is_witness(ranked[:i]))
            totals[key] = figures[last].get(key, 0)
        return totals

    def assignment(self) -> Assignment | None:
        if levels.AGREED_ASSIGNMENT.at(self.level):
            return max(self.agreed(lambda s: [s.assignment]), key=_number, default=None)
        offered = (standing.assignment for standing in self.standings.values())
        return max(filter(self._is_genuine, offered), key=_number, default=None)

    def member_levels(self) -> dict[str, int | None]:
        """A replica's is its own word. Release 1 gives none, nor any for other members."""
        spoken = self.totals(lambda standing: standing.speaks)
        for name, standing in self.standings.items():
            spoken[name] = dict(standing.speaks).get(name, levels.LOWEST)
        return {m.name: spoken.get(m.name) for m in self.roster.values() if m.role != "revoked"}

    def requesters(self) -> list[str]:
        return [name for name, member in self.roster.items() if member.role in REQUESTER_ROLES]

    def state_of(self, replica: str) -> State:
        if replica in self.proofs:
            return "convicted"
        return "suspected" if replica in self.suspected else "active"

    def plan(self, deployment: Deployment) -> AssignmentConfig:
        """That of cluster.toml, with what administrators have set since."""
        plan = msgspec.to_builtins(deployment.config.assignment)
        for key, value in self.agreed(lambda standing: standing.figures):
            kind, _, name = key.partition(".")
            section = plan[kind] if name else plan
            section[name or kind] = value if kind == "location" else float(value)
        gone = {member.name for member in self.roster.values() if member.role == "revoked"}
        for kind in figures.PER_MEMBER:
            plan[kind] = {name: value for name, value in plan[kind].items() if name not in gone}
        return msgspec.convert(plan, AssignmentConfig)

    def status(self, deployment: Deployment, app: AppStatus | None = None) -> Status:
        committee, planned = self.committee, self.plan(deployment)
        quorums, assignment = committee.quorums, self.assignment()
        groups = self.groups(deployment)
        loads = {name: planned.load.get(name, planned.default_load) for name in groups}
        loads |= dict(assignment.loads) if assignment else {}
        served = Counter(replica for group in groups.values() for replica in group)
        replicas = []
        for name in committee.replicas:
            standing = self.standings.get(name)
            load = sum(loads[requester] for requester, group in groups.items() if name in group)
            capacity = planned.capacity.get(name, planned.default_capacity)
            replicas.append(
                ReplicaStatus(
                    name=name,
                    state=self.state_of(name),
                    state_hash=standing.state.hex() if standing else None,
                    epoch=standing.epoch if standing else None,
                    groups=served[name],
                    load=load,
                    capacity=capacity,
                    utilisation=load / capacity if capacity else None,
                    is_slow=name in self.slow,
                    location=planned.location.get(name),
                )
            )
        faults_left = max(0, quorums.f + quorums.a - len(self.proofs) - len(self.suspected))
        if app:
            running = {each.name for each in app.replicas if each.state == "running"}
            spare = len(running.difference(self.proofs, self.suspected)) - quorums.quorum
            faults_left = max(0, min(faults_left, spare))
        return Status(
            protocol=committee.settings.protocol,
            replicas=replicas,
            groups=groups,
            max_byzantine=quorums.f,
            max_crashed=quorums.a,
            faults_left=faults_left,
            byzantine_left=max(0, min(faults_left, quorums.f - len(self.proofs))),
            assignment=_number(assignment),
            switches_behind=self.agreed(lambda standing: standing.switches_behind),
            level=self.level,
            member_levels=self.member_levels(),
            is_reassigner_barred=self.is_reassigner_barred,
            app=app,
            charter=committee.number,
            learners=[learner.name for learner in committee.charter.learners],
        )

    def has_groups(self, deployment: Deployment) -> bool:
        """Not if every replica orders all of a hosted app's inputs."""
        settings, is_hosting = (
            self.committee.settings,
            deployment.config.application.factory == FACTORY,
        )
        is_one_round = is_hosting and levels.ONE_ROUND.at(self.level) and not settings.paper
        return settings.has_groups and not is_one_round

    def groups(self, deployment: Deployment) -> dict[str, list[str]]:
        committee = self.committee
        if not self.has_groups(deployment):
            # Its one group is everyone who is still listened to.
            active = [name for name in committee.replicas if self.state_of(name) == "active"]
            return dict.fromkeys(self.requesters(), active)
        groups = Groups(committee, deployment.cluster.roster())
        if assignment := self.assignment():
            groups.adopt(assignment)
        return {name: list(groups.of(name)) for name in self.requesters()}

    def _older_proofs(self) -> dict[str, Proof]:
        """Their witnesses were removed since, or f has grown. A witness still holds to them."""
        accused = self.agreed(lambda standing: [proof.accused.signer for proof in standing.proofs])
        history, keys = self._requester.charter_history, self._requester.keys
        return {
            name: proof
            for standing in self.standings.values()
            for proof in standing.proofs
            if (name := proof.accused.signer) in accused and name not in self.proofs
            if keys.by_replica(proof.accused) and charter_of(proof, history)
        }

    def _is_genuine(self, assignment: Assignment | None) -> bool:
        signer = self.roster.get(assignment.signer) if assignment else None
        if assignment is None or signer is None or signer.role != "reassigner":
            return False
        self._requester.roster[signer.name] = signer
        return self._requester.keys.verify(assignment)


def believed(said: Mapping[str, Iterable[T]], is_witness: Callable[[list[str]], bool]) -> list[T]:
    """Voting item by item needs no two replicas to be at exactly the same point."""
    sayers: dict[T, list[str]] = {}
    for name, items in said.items():
        for item in dict.fromkeys(items):
            sayers.setdefault(item, []).append(name)
    return [item for item, names in sayers.items() if is_witness(names)]


def _number(assignment: Assignment | None) -> int:
    return assignment.number if assignment else 0
