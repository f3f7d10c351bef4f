"""The REASSIGNER process: watch the cluster, solve, publish."""

import logging
import time

from msgspec.structs import replace

from ryu_bft.client.connection import Connection
from ryu_bft.client.network import read_blueprint
from ryu_bft.client.survey import Survey
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.service import Assignment
from ryu_bft.compat.level1.assignments import Level1Publisher
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.http import serve_metrics
from ryu_bft.deployment.observe.lifecycle import Shutdown
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.reassigner.planner import Planner, Policy
from ryu_bft.state.blueprint import Blueprint, Revision

log = logging.getLogger(__name__)

POLL_SECONDS, TOPOLOGY_SECONDS = 0.25, 2.0


class Reassigner:
    def __init__(self, bundle: Bundle, policy: Policy | None = None) -> None:
        self._bundle = bundle
        self._planner = Planner(bundle, policy)
        self._connection = Connection(bundle, timeout=1.0)
        self._wanted: Assignment | None = None
        self._level1 = Level1Publisher(self._connection.requester)
        self._count = 0
        self._blueprint = Blueprint(Revision(), bundle.topology)
        self._look_at = 0.0
        self._problem: str | None = "it has not reached the replicas yet"
        self._throttle = Throttle(30)
        serve_metrics(self._connection.reactor, bundle, self._samples, lambda: self._problem)

    def run(self) -> None:
        shutdown = Shutdown()
        while not shutdown.is_requested:
            try:
                survey = self._connection.survey()
                self._follow_network()
            except RyuBftError as error:
                self._problem = str(error)
                if self._throttle.allows("unreachable"):
                    log.warning("%s", error)
            else:
                self._problem = None
                self._act_on(survey)
            self._connection.wait(lambda: shutdown.is_requested, POLL_SECONDS)
        log.info("the REASSIGNER has stopped")

    def _follow_network(self) -> None:
        if time.monotonic() < self._look_at:
            return
        old, self._look_at = self._blueprint, time.monotonic() + TOPOLOGY_SECONDS
        self._blueprint = read_blueprint(self._connection, old)
        if self._blueprint.topology != old.topology:
            self._planner.follow(self._blueprint.topology)

    def _act_on(self, survey: Survey) -> None:
        if survey.is_reassigner_barred:
            if self._throttle.allows("barred"):
                log.warning("an administrator has barred it; `ryu-bft groups resume` ends that")
            return
        if plan := self._planner.replan(survey, time.monotonic()):
            groups = tuple((name, tuple(group)) for name, group in plan.groups.items())
            loads = tuple((name, round(load)) for name, load in plan.loads.items())
            self._wanted = Assignment(0, groups, loads)
            self._count += 1
        if self._wanted is None:
            return
        if not levels.AGREED_ASSIGNMENT.at(survey.level):
            self._level1.publish(self._wanted, survey.assignment(), time.time_ns() // 10**6)
        else:
            self._publish(self._wanted, survey.assignment())

    def _publish(self, wanted: Assignment, current: Assignment | None) -> None:
        """One at a time, so that an older plan cannot overtake a newer one."""
        session = self._connection.session
        if session.requester.pending or (current and replace(current, number=0) == wanted):
            return
        if wanted.size < limits.REQUEST_BYTES - limits.KIB:
            session.submit(wanted, lambda _: None)
        elif self._throttle.allows("size"):
            log.error("the assignment exceeds %d bytes; use shorter names", limits.REQUEST_BYTES)

    def _samples(self) -> list[Sample]:
        samples = [metrics.ASSIGNMENTS(self._count)]
        if plan := self._planner.plan:
            samples += [
                metrics.ASSIGNMENT_FEASIBLE(plan.is_feasible),
                metrics.ASSIGNMENT_OBJECTIVE(plan.objective),
                metrics.SOLVE_SECONDS(plan.seconds),
            ]
        return samples
