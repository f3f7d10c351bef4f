"""How to draw each part, given the verdict. A part is up only if the verdict could have told."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

from ryu_bft.client.survey import ReplicaStatus, Status
from ryu_bft.common.topology.differences import link_name
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import Link, Topology
from ryu_bft.deployment.observe.problems import ClusterHealth, Part
from ryu_bft.hosting.failures.explain import TROUBLES
from ryu_bft.hosting.status import ChildStatus

# Of an "unguarded" switch nothing is known but that its guard is gone.
PartState = Literal["up", "impaired", "down", "unguarded", "unknown"]
DrainState = Literal["done", "failed", "unfinished", "unchecked"]

# With one of these problems, others may go unreported.
_INCOMPLETE = {"no_witness", "no_quorum", "old_replicas"}


@dataclass(frozen=True)
class PartCondition:
    state: PartState
    words: str
    why: str = ""
    drain: DrainState | None = None


_UNKNOWN = PartCondition("unknown", "not known")
_BY_KIND = {
    "replica_convicted": PartCondition("down", "convicted"),
    "replica_silent": PartCondition("impaired", "silent"),
    "replica_slow": PartCondition("impaired", "slow"),
    "guard_cut_off": PartCondition("unguarded", "guard cut off"),
    "guard_frozen": PartCondition("unguarded", "guard frozen"),
    "guard_dead": PartCondition("unguarded", "guard not connected"),
    "guard_half_linked": PartCondition("impaired", "guard lacks replicas"),
    "switch_frozen": PartCondition("down", "frozen"),
    "switch_dead": PartCondition("down", "down"),
    "switch_unready": PartCondition("impaired", "not in service"),
    "switch_refuses": PartCondition("impaired", "refuses rules"),
    "cable_faulty": PartCondition("down", "down"),
}


@dataclass(frozen=True)
class PartConditions:
    """Links are in the order of the topology."""

    replicas: dict[str, PartCondition] = field(default_factory=dict)
    copies: dict[str, PartCondition] = field(default_factory=dict)
    switches: dict[str, PartCondition] = field(default_factory=dict)
    links: list[PartCondition] = field(default_factory=list)


class PartLookup:
    """What the verdict says of each part."""

    def __init__(self, status: Status, health: ClusterHealth) -> None:
        self._status = status
        self._problems = {(each.part, each.name): each for each in health.problems}
        self._is_complete = _INCOMPLETE.isdisjoint(each.kind for each in health.problems)

    def conditions(self, topology: Topology, links_down: Collection[int]) -> PartConditions:
        """`links_down` are those that the router does not use."""
        status = self._status
        copies = status.app.replicas if status.app else []
        switches = {each.name: self._switch(each.name) for each in topology.switches}
        links = [self._link(k, n in links_down, switches) for n, k in enumerate(topology.links)]
        return PartConditions(
            replicas={each.name: self._replica(each) for each in status.replicas},
            copies={each.name: self._copy(each) for each in copies},
            switches={name: self._with_drain(name, each) for name, each in switches.items()},
            links=[
                self._with_drain(link_name(ends_of(link)), each)
                for link, each in zip(topology.links, links, strict=True)
            ],
        )

    def drain(self, name: str) -> DrainState:
        if problem := self._problems.get(("drain", name)):
            return "failed" if problem.kind == "drain_failed" else "unfinished"
        return "done" if self._is_complete else "unchecked"

    def _replica(self, replica: ReplicaStatus) -> PartCondition:
        return self._by_problem(replica.name, "replica") or PartCondition("up", "active")

    def _copy(self, copy: ChildStatus) -> PartCondition:
        if copy.state == "unknown":
            return PartCondition("unknown", "no answer")
        if copy.state in TROUBLES:
            return PartCondition("down", TROUBLES[copy.state])
        if copy.state == "running" and (problem := self._problems.get(("copy", copy.name))):
            return PartCondition("down", "stuck", problem.summary)
        if self._is_convicted(copy.name):
            return PartCondition("unknown", f"{copy.state}, but it has lied")
        return PartCondition("up" if copy.state == "running" else "impaired", copy.state)

    def _is_convicted(self, name: str) -> bool:
        problem = self._problems.get(("replica", name))
        return problem is not None and problem.kind == "replica_convicted"

    def _switch(self, name: str) -> PartCondition:
        if found := self._by_problem(name, "switch", "guard"):
            return found
        if not self._is_complete:
            return _UNKNOWN
        if (app := self._status.app) is None:
            return PartCondition("up", "up")
        if name in app.switches:
            return PartCondition("up", "connected")
        return PartCondition("impaired", "not connected to the app")

    def _link(
        self, link: Link, is_unused: bool, switches: dict[str, PartCondition]
    ) -> PartCondition:
        if found := self._by_problem(link_name(ends_of(link)), "cable"):
            return found
        if is_unused:
            return PartCondition("down", "down")
        ends = (switches[link.a].state, switches[link.b].state)
        is_watched = self._is_complete and all(each in ("up", "impaired") for each in ends)
        return PartCondition("up", "up") if is_watched else _UNKNOWN

    def _with_drain(self, name: str, condition: PartCondition) -> PartCondition:
        if name not in self._status.drained:
            return condition
        problem = self._problems.get(("drain", name))
        why = f"{condition.why} {problem.summary if problem else ''}".strip()
        return replace(condition, drain=self.drain(name), why=why)

    def _by_problem(self, name: str, *parts: Part) -> PartCondition | None:
        found = next(filter(None, (self._problems.get((part, name)) for part in parts)), None)
        return replace(_BY_KIND.get(found.kind, _UNKNOWN), why=found.summary) if found else None
