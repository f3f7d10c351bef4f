"""The administrator of a local cluster: it enrols switches, and tells the user what happens."""

import logging
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from ryu_bft.client.cables import read_cables
from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import is_hosting, read_app
from ryu_bft.client.network import read_blueprint, replan_without_waiting
from ryu_bft.client.replanning import Replanner
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.model import Topology
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.create import ADMIN
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.hosting.failures.explain import TROUBLES
from ryu_bft.hosting.status import AppStatus
from ryu_bft.lab.local import enrolment
from ryu_bft.lab.local.guards import LocalGuards
from ryu_bft.state.blueprint import Blueprint

log = logging.getLogger(__name__)

# Between two looks: while it starts or finds cables, and otherwise.
_BRISK_SECONDS, _IDLE_SECONDS = 0.1, 1.0
_BRISK_FOR_SECONDS = 5.0
_PATIENCE_SECONDS = 5.0


class Monitor:
    """`run` has a thread of its own."""

    def __init__(self, bundles: Path, guards: LocalGuards, say: Callable[[str], None]) -> None:
        self.is_ready = False
        self._bundles = bundles
        self._guards = guards
        self._say = say
        self._admin = Connection(Bundle(bundles / ADMIN), _PATIENCE_SECONDS)
        self._blueprint: Blueprint | None = None
        self._guarded: set[str] = set()
        self._seen_at: dict[int, float] = {}
        self._brisk_until = 0.0
        self._first_run: int | None = None
        self._started = time.time()
        self._told: set[str] = set()
        self._throttle = Throttle(30)

    def run(self, wake: threading.Event, stop: threading.Event) -> None:
        with closing(self._admin):
            while not stop.is_set():
                wake.clear()
                try:
                    self._follow_network()
                    self._report()
                except RyuBftError as error:
                    is_expected = stop.is_set() or self._blueprint is None
                    if not is_expected and self._throttle.allows("trouble"):
                        log.warning("%s", error)
                is_brisk = not self.is_ready or time.monotonic() < self._brisk_until
                wake.wait(_BRISK_SECONDS if is_brisk else _IDLE_SECONDS)

    def _follow_network(self) -> None:
        self._blueprint = read_blueprint(self._admin, self._blueprint)
        old = self._blueprint.topology
        self._start_guards(old)
        connected = self._guards.connected
        new = enrolment.with_switches(old, connected, self._gone(old, connected))
        if not is_hosting(self._admin.bundle):
            cables = read_cables(self._admin, self._blueprint)
            new = enrolment.with_cables(new, cables)
            if any(cable.state in ("stray", "miswired") for cable in cables):
                self._brisk_until = time.monotonic() + _IDLE_SECONDS
        if new == old:
            return
        self._brisk_until = time.monotonic() + _BRISK_FOR_SECONDS
        replanner = Replanner(self._admin)
        if replanner.blueprint.topology == old:
            replanner.apply(new, replan_without_waiting)
            self._blueprint = read_blueprint(self._admin, self._blueprint)
            self._start_guards(self._blueprint.topology)

    def _gone(self, topology: Topology, connected: frozenset[int]) -> set[int]:
        now, dpids = time.monotonic(), (switch.dpid for switch in topology.switches)
        self._seen_at = {n: now if n in connected else self._seen_at.get(n, now) for n in dpids}
        return {dpid for dpid, at in self._seen_at.items() if now - at > enrolment.GONE_SECONDS}

    def _start_guards(self, topology: Topology) -> None:
        names = {switch.name for switch in topology.switches}
        if names == self._guarded:
            return
        self._guards.follow([self._bundles / name for name in names])
        for name in self._guarded - names:
            shutil.rmtree(self._bundles / name, ignore_errors=True)
        self._guarded = names

    def _report(self) -> None:
        survey, app = self._admin.survey(), read_app(self._admin)
        news = [f"{name} is convicted of lying; see `ryu-bft evidence`" for name in survey.proofs]
        news += self._news_of(app) if app else self._news_of_the_network()
        for line in news:
            if line not in self._told:
                self._say(line)
        self._told = set(news)
        is_everyone_there = len(survey.standings) == len(self._admin.requester.replicas)
        self.is_ready |= is_everyone_there and (app is None or app.is_running)

    def _news_of_the_network(self) -> list[str]:
        assert self._blueprint is not None
        topology, connected = self._blueprint.topology, self._guards.connected
        names = {switch.name for switch in topology.switches if switch.dpid in connected}
        links = sum({link.a, link.b} <= names for link in topology.links)
        return [f"switches: {len(names)}; links between them: {links}"] * bool(topology.switches)

    def _news_of(self, app: AppStatus) -> list[str]:
        self._first_run = self._first_run or app.run
        news = [
            f"the copy on {copy.name} has stopped: {TROUBLES[copy.state]}"
            for copy in app.replicas
            if copy.state in TROUBLES and self.is_ready
        ]
        if app.restores and app.restored and app.restored >= self._started:
            news.append(f"the app was {app.restore_summary}")
        if app.unkept:
            news.append("\n  ".join(("no snapshot can keep this of the app:", *app.unkept)))
        if app.refusal and not app.is_running:
            news.append(f"the app cannot be started: {app.refusal}")
        is_new = app.run > self._first_run or (app.run > 1 and app.started >= self._started)
        return news + [f"run {app.run} of the app: {app.summary}"] * is_new
