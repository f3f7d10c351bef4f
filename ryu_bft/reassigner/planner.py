"""When to solve again, and for which problem."""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import msgspec

from ryu_bft.client.survey import Survey
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.paths import delays_ms
from ryu_bft.deployment.bundle import Deployment
from ryu_bft.reassigner.problem import Groups, Problem
from ryu_bft.reassigner.solve import Solution, nearest, solve

log = logging.getLogger(__name__)

# Loads are measured over this long, and cause a new plan no more often.
WINDOW_SECONDS = 3.0
# A load has drifted when it is off by both this share and this many requests a second.
DRIFT_SHARE, DRIFT_RATE = 0.25, 5.0
# A replica leaves the groups at once, but returns only after this long without a fault.
PROBATION_SECONDS = 1.5
# Stands for the delay across a gap in the network.
_UNREACHABLE_MS = 1e6

# From a problem and the present groups.
Policy = Callable[[Problem, Groups], Solution]


@dataclass(frozen=True)
class Plan:
    groups: dict[str, list[str]]
    loads: dict[str, float]
    replicas: list[str]
    group_size: int
    is_feasible: bool
    objective: int
    seconds: float


class Planner:
    def __init__(self, deployment: Deployment, policy: Policy | None = None) -> None:
        """The lab may give a `policy`, to take the place of the ILP."""
        self.plan: Plan | None = None
        self._policy = policy
        self._deployment = deployment
        self._config = deployment.config.assignment
        self._delays = delays_ms(deployment.topology)
        self._served: deque[tuple[float, dict[str, int]]] = deque()
        self._planned_at = 0.0
        self._planned_for: object = None
        self._back_at: dict[str, float] = {}

    def follow(self, topology: Topology) -> None:
        self._delays = delays_ms(topology)

    def replan(self, survey: Survey, now: float) -> Plan | None:
        """A new plan, if a replica has failed or returned, or the requesters have changed."""
        committee, self._config = survey.committee, survey.plan(self._deployment)
        loads = self._loads(survey, now)
        active = self._dependable(survey, now)
        size = committee.quorums.group
        if committee.settings.shrink:
            size = committee.quorums.shrunk_group(len(survey.proofs), len(survey.suspected))
        if not survey.has_groups(self._deployment):
            size = len(active)
        if not (active and loads):
            return None
        old = self.plan
        if old is None:
            reason = "start-up"
        elif (old.replicas, old.group_size) != (active, size):
            reason = f"the active replicas are now {', '.join(active)}"
        elif self._planned_for != (committee.number, self._config, self._delays):
            reason = "the cluster or the network has changed"
        elif old.loads.keys() != loads.keys():
            reason = "the clients have changed"
        elif now - self._planned_at >= WINDOW_SECONDS and _has_drifted(old.loads, loads):
            reason = "loads have drifted"
        else:
            return None
        current = survey.groups(self._deployment)
        self.plan, self._planned_at = self._solve(active, size, loads, current, reason), now
        self._planned_for = committee.number, self._config, self._delays
        return self.plan

    def _dependable(self, survey: Survey, now: float) -> list[str]:
        replicas = survey.committee.replicas
        for name in replicas:
            if survey.state_of(name) != "active":
                self._back_at[name] = now + PROBATION_SECONDS
        return [name for name in replicas if now >= self._back_at.get(name, now)]

    def _loads(self, survey: Survey, now: float) -> dict[str, float]:
        """What is declared stays set aside; what is measured counts where it is more."""
        served = survey.totals(lambda standing: standing.served)
        self._served.append((now, served))
        while len(self._served) > 1 and now - self._served[1][0] >= WINDOW_SECONDS:
            self._served.popleft()
        since, before = self._served[0]
        seconds = max(now - since, WINDOW_SECONDS)
        return {
            name: max(
                self._config.load.get(name, self._config.default_load),
                round((served.get(name, 0) - before.get(name, 0)) / seconds),
            )
            for name in survey.requesters()
        }

    def _solve(
        self,
        replicas: list[str],
        size: int,
        loads: dict[str, float],
        current: dict[str, list[str]],
        reason: str,
    ) -> Plan:
        started = time.monotonic()
        solution, is_feasible = self._choose(self._problem(replicas, size, loads), current)
        seconds = time.monotonic() - started
        log.info(
            "new groups of %d (%s): objective %d, by %s in %.0f ms",
            *(size, reason, solution.objective, solution.solver, 1000 * seconds),
        )
        groups = {name: list(group) for name, group in solution.groups.items()}
        return Plan(groups, loads, replicas, size, is_feasible, solution.objective, seconds)

    def _choose(self, problem: Problem, current: Groups) -> tuple[Solution, bool]:
        """The groups, and whether they meet every constraint."""
        if self._policy:
            solution = self._policy(problem, current)
            return solution, problem.allows(solution.groups)
        limit = self._config.time_limit
        try:
            return solve(problem, time_limit=limit, current=current), True
        except RyuBftError as cause:
            log.warning("no assignment fits, so the nearest one is used: %s", cause)
            return nearest(problem, current, limit), False

    def _problem(self, replicas: list[str], size: int, loads: dict[str, float]) -> Problem:
        config = self._config
        capacities = {name: config.capacity.get(name, config.default_capacity) for name in replicas}
        document = {
            "group_size": size,
            "max_delay_ms": config.max_delay_ms,
            "replicas": {name: {"capacity": capacity} for name, capacity in capacities.items()},
            "requesters": {
                name: {"load": load, "delay_ms": {c: self._delay(name, c) for c in replicas}}
                for name, load in loads.items()
            },
        }
        return msgspec.convert(document, Problem)

    def _delay(self, requester: str, replica: str) -> float:
        """A member with no stated location is taken to be near everything."""
        location = self._config.location
        here, there = location.get(requester, requester), location.get(replica)
        if here not in self._delays or there not in self._delays:
            return 0.0
        return self._delays[here].get(there, _UNREACHABLE_MS)


def _has_drifted(planned: dict[str, float], loads: dict[str, float]) -> bool:
    return any(
        abs(load - planned[name]) > max(DRIFT_RATE, DRIFT_SHARE * planned[name])
        for name, load in loads.items()
    )
