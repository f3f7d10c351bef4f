"""The one reader of the cluster. Viewers get what it last published, and cause no queries."""

import time
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NoReturn

import msgspec

from ryu_bft.applications import Router
from ryu_bft.client.client import all_rows, flows_in
from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard import timeline
from ryu_bft.client.dashboard.figures import Figures, Point
from ryu_bft.client.dashboard.timeline import Fault, Timeline, TimelineEntry
from ryu_bft.client.dashboard.traffic import FlowIndex
from ryu_bft.client.hosted import read_app
from ryu_bft.client.network import read_blueprint
from ryu_bft.client.survey import Status, Survey
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.messages.routing import FLOWS_QUERY, LINKS_DOWN_QUERY, LinkDown
from ryu_bft.common.topology.differences import differences
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import End
from ryu_bft.deployment.bundle import Deployment, load_factory
from ryu_bft.hosting.status import AppStatus
from ryu_bft.state.blueprint import Blueprint, Revision

PAUSE_SECONDS = 1.0
# After a long reading, as of many flows, the pause is this many times as long, within a bound.
PAUSE_FACTOR = 4
MAX_PAUSE_SECONDS = 5.0
# Every switch is behind while an update is on its way, which is no fault.
BEHIND_READINGS = 5
# A reading that raced with a change may lack a row, so none is kept for longer than this.
REREAD_SECONDS = 15.0

_decode_link = msgspec.msgpack.Decoder(LinkDown).decode


@dataclass(frozen=True)
class Reading:
    """While there is a `problem`, the rest is what was last known, at `time`."""

    time: float | None = None
    problem: str | None = None
    status: Status | None = None
    booked_bps: list[list[int]] = field(default_factory=list)
    links_down: list[int] = field(default_factory=list)
    links_drained: list[int] = field(default_factory=list)
    switches_drained: tuple[str, ...] = ()
    history: list[Point] = field(default_factory=list)
    timeline: list[TimelineEntry] = field(default_factory=list)


def has_flows(deployment: Deployment) -> bool:
    """Another application may mean something else by routing's queries, so it is never asked."""
    try:
        factory = load_factory(deployment.config.application.factory)
    except InputError:
        return False
    return isinstance(factory, type) and issubclass(factory, Router)


class Poller:
    """Other threads may read `latest` and `traffic`, which are replaced and never changed."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._bundle = connection.bundle
        self._has_flows = has_flows(self._bundle)
        self._figures = Figures()
        self._timeline = Timeline()
        self._traffic_state: list[bytes] = []
        self._reread_at = 0.0
        self._app_run = 1
        self._readings_behind: dict[str, int] = {}
        self._blueprint = Blueprint(Revision(), self._bundle.topology)
        # A reading numbers the links as its own topology does.
        self.latest = self._blueprint.topology, Reading()
        self.traffic = FlowIndex(self._bundle.topology)

    @property
    def reading(self) -> Reading:
        return self.latest[1]

    def run(self) -> NoReturn:
        while True:
            started = time.monotonic()
            self.poll()
            pause = max(PAUSE_SECONDS, PAUSE_FACTOR * (time.monotonic() - started))
            self._connection.wait(lambda: False, min(pause, MAX_PAUSE_SECONDS))

    def poll(self) -> None:
        try:
            survey = self._connection.survey()
            self._read_network()
            app = read_app(self._connection)
            if self._has_flows:
                self._read_traffic(survey)
        except RyuBftError as error:
            if not self.reading.problem:
                self._timeline.add(TimelineEntry("bad", "Cluster unreachable"), time.time())
            entries = self._timeline.newest_first()
            topology, reading = self.latest
            self.latest = topology, replace(reading, problem=str(error), timeline=entries)
        else:
            self._publish(survey, app, time.time())

    def _read_network(self) -> None:
        old = self._blueprint
        new = self._blueprint = read_blueprint(self._connection, old)
        if new.topology != old.topology:
            self.traffic, self._traffic_state = FlowIndex(new.topology), []
            if self.reading.status:
                changes = differences(old.topology, new.topology)
                self._timeline.add(timeline.replanned(new.revision.author, changes), time.time())

    def _read_traffic(self, survey: Survey) -> None:
        """Flows can be many, so they are seldom read while the replicated state stays the same."""
        state = sorted(survey.agreed(lambda standing: [standing.state]))
        if state and state == self._traffic_state and time.monotonic() < self._reread_at:
            return
        rows = all_rows(self._connection.rows, FLOWS_QUERY, self._connection)
        down = self._connection.rows(LINKS_DOWN_QUERY)
        try:
            flows, links = flows_in(rows), [_decode_link(row) for row in down]
        except msgspec.DecodeError:
            # A subclass of the router that answers these queries in a way of its own.
            flows, links = [], []
        self.traffic = FlowIndex(self._blueprint.topology, flows, links, earlier=self.traffic)
        self._traffic_state, self._reread_at = state, time.monotonic() + REREAD_SECONDS

    def _publish(self, survey: Survey, app: AppStatus | None, now: float) -> None:
        status, before = survey.status(self._bundle, app), self.reading
        heard = {name: said for name, said in survey.standings.items() if name not in survey.proofs}
        liars = max(0, status.max_byzantine - len(survey.proofs))
        served = sum(survey.totals(lambda standing: standing.served).values())
        if before.status and before.status.charter < status.charter:
            self._figures.forget_replicas()
        self._figures.add(now, heard, liars, served)

        if before.problem:
            self._timeline.add(TimelineEntry("good", "Cluster reachable"), now)
        lags = self._readings_behind
        self._readings_behind = {name: lags.get(name, 0) + 1 for name in status.switches_behind}
        self._timeline.forget(("link", ends) for ends in self._removed_links())
        if before.status and before.status.charter < status.charter:
            present = {replica.name for replica in status.replicas}
            gone = (each.name for each in before.status.replicas if each.name not in present)
            self._timeline.forget(("replica", name) for name in gone)
            self._timeline.add(timeline.amended(status), now)
        self._timeline.compare(self._faults(survey) | timeline.app_faults(app), now)
        if app and app.run > self._app_run:
            self._app_run = app.run
            self._timeline.add(timeline.app_started(app), app.started)
        if before.status and before.status.assignment < status.assignment:
            old = before.status.groups
            if moved := sum(old.get(name, group) != group for name, group in status.groups.items()):
                detail = f"{moved} of {len(status.groups)} requesters have a new group."
                self._timeline.add(TimelineEntry("note", "Groups reassigned", detail), now)

        topology, drains = self._blueprint.topology, self._blueprint.drains
        self.latest = (
            topology,
            Reading(
                time=now,
                status=status,
                booked_bps=self.traffic.booked_bps,
                links_down=self.traffic.down,
                links_drained=[
                    n for n, k in enumerate(topology.links) if ends_of(k) in drains.links
                ],
                switches_drained=drains.switches,
                history=list(self._figures.history),
                timeline=self._timeline.newest_first(),
            ),
        )

    def _removed_links(self) -> set[tuple[End, End]]:
        before, now = self.latest[0], self._blueprint.topology
        return (
            set() if before is now else {*map(ends_of, before.links)} - {*map(ends_of, now.links)}
        )

    def _faults(self, survey: Survey) -> dict[Hashable, Fault]:
        faults: dict[Hashable, Fault] = {}
        for name in sorted(survey.suspected):
            witnesses = (other for other, said in survey.standings.items() if name in said.silent)
            faults["replica", name] = timeline.suspicion(name, witnesses)
        for name, proof in survey.proofs.items():
            faults["replica", name] = timeline.conviction(proof)
        links, drains = self._blueprint.topology.links, self._blueprint.drains
        for number in self.traffic.down:
            faults["link", ends_of(links[number])] = timeline.link_down(links[number])
        for (a, _), (b, _) in drains.links:
            faults["drain", a, b] = timeline.drained(f"Link {a} \N{EN DASH} {b}")
        for name in drains.switches:
            faults["drain", name] = timeline.drained(name)
        for name, readings in self._readings_behind.items():
            if readings >= BEHIND_READINGS:
                faults["switch", name] = timeline.switch_behind(name)
        return faults
