"""The one reader of the cluster. Viewers get what it last published, and cause no queries."""

import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from ryu_bft.applications import Router
from ryu_bft.client.client import all_rows, flows_in, hosts_in
from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard import timeline
from ryu_bft.client.dashboard.app_activity import (
    MessageRates,
    RatePoint,
    Rates,
    read_counts,
    read_logs,
)
from ryu_bft.client.dashboard.conditions import PartConditions, PartLookup
from ryu_bft.client.dashboard.figures import Figures, Point
from ryu_bft.client.dashboard.timeline import Timeline, TimelineEntry
from ryu_bft.client.dashboard.traffic import FlowIndex
from ryu_bft.client.health import read_status, unreachable
from ryu_bft.client.network import read_blueprint
from ryu_bft.client.survey import Status, Survey
from ryu_bft.common import levels
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.messages.routing import FLOWS_QUERY, HOSTS_QUERY, LINKS_DOWN_QUERY, LinkDown
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import Topology
from ryu_bft.deployment.bundle import Deployment, load_factory
from ryu_bft.deployment.observe.problems import ClusterHealth
from ryu_bft.state.blueprint import Blueprint, Revision

# A reading that raced with a change may lack a row, so none is kept for longer than this.
REREAD_SECONDS = 15.0
# Replicas that hang are named after so long, however patient the other queries are.
SURVEY_SECONDS = 5.0

_decode_link = msgspec.msgpack.Decoder(LinkDown).decode


@dataclass(frozen=True)
class Reading:
    """While there is a `problem`, all but `health` is what was last known, at `time`."""

    time: float | None = None
    problem: str | None = None
    health: ClusterHealth | None = None
    status: Status | None = None
    conditions: PartConditions = field(default_factory=PartConditions)
    booked_bps: list[list[int]] = field(default_factory=list)
    links_down: list[int] = field(default_factory=list)
    links_drained: list[int] = field(default_factory=list)
    switches_drained: tuple[str, ...] = ()
    history: list[Point] = field(default_factory=list)
    timeline: list[TimelineEntry] = field(default_factory=list)
    # Of a hosted app's messages: by switch, and in all.
    rates: dict[str, Rates] = field(default_factory=dict)
    message_history: list[RatePoint] = field(default_factory=list)


class Publication(NamedTuple):
    """`reading` and `traffic` number the links as `topology` does."""

    topology: Topology
    reading: Reading
    traffic: FlowIndex
    logs: dict[str, list[str]]


def has_flows(deployment: Deployment) -> bool:
    """Another application may mean something else by routing's queries, so it is never asked."""
    try:
        factory = load_factory(deployment.config.application.factory)
    except InputError:
        return False
    return isinstance(factory, type) and issubclass(factory, Router)


class Poller:
    """Other threads may read `latest`, which is replaced and never changed."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        topology = connection.bundle.topology
        self._has_flows = has_flows(connection.bundle)
        self._figures, self._rates, self._timeline = Figures(), MessageRates(), Timeline()
        self._traffic = FlowIndex(topology)
        self._traffic_state: list[bytes] = []
        self._reread_at = 0.0
        self._app_run = 1
        self._blueprint = Blueprint(Revision(), topology)
        self.latest = Publication(topology, Reading(), self._traffic, {})

    @property
    def reading(self) -> Reading:
        return self.latest.reading

    def poll(self) -> None:
        try:
            self.latest = self._read()
        except RyuBftError as error:
            if not self.reading.problem:
                self._timeline.add(TimelineEntry("bad", "Cluster unreachable"), time.time())
            health, entries = unreachable(self._connection), self._timeline.newest_first()
            lost = replace(self.reading, problem=str(error), health=health, timeline=entries)
            self.latest = self.latest._replace(reading=lost)

    def _read(self) -> Publication:
        connection = self._connection
        survey = connection.survey(SURVEY_SECONDS)
        self._read_network()
        if self._has_flows:
            self._read_traffic(survey)
        # After the network, so that no drain is shown which the verdict has not looked at.
        status = read_status(connection, survey, self._blueprint)
        assert status.health
        logs = read_logs(connection) if status.app else {}
        self._measure(survey, status)
        now, parts = time.time(), PartLookup(status, status.health)
        self._note_changes(status, now)
        self._timeline.compare(timeline.faults(status, survey.proofs, parts), now)
        topology, drains = self._blueprint.topology, self._blueprint.drains
        reading = Reading(
            time=now,
            health=status.health,
            status=status,
            conditions=parts.conditions(topology, self._traffic.down),
            booked_bps=self._traffic.booked_bps,
            links_down=self._traffic.down,
            links_drained=[n for n, k in enumerate(topology.links) if ends_of(k) in drains.links],
            switches_drained=drains.switches,
            history=list(self._figures.history),
            timeline=self._timeline.newest_first(),
            rates=self._rates.by_switch,
            message_history=list(self._rates.history),
        )
        return Publication(topology, reading, self._traffic, logs)

    def _read_network(self) -> None:
        old = self._blueprint
        new = self._blueprint = read_blueprint(self._connection, old)
        if new.topology != old.topology:
            self._traffic, self._traffic_state = FlowIndex(new.topology), []

    def _read_traffic(self, survey: Survey) -> None:
        """Flows can be many, so they are seldom read while the replicated state stays the same."""
        state, connection = sorted(survey.agreed(lambda each: [each.state])), self._connection
        if state and state == self._traffic_state and time.monotonic() < self._reread_at:
            return
        flows = all_rows(connection.rows, FLOWS_QUERY, connection)
        down = connection.rows(LINKS_DOWN_QUERY)
        has_hosts = levels.SECOND_ROUTER.at(survey.level)
        hosts = all_rows(connection.rows, HOSTS_QUERY, connection) if has_hosts else []
        try:
            found = flows_in(flows), list(map(_decode_link, down)), hosts_in(hosts)
        except msgspec.DecodeError:
            # A subclass of the router that answers these queries in a way of its own.
            found = [], [], []
        self._traffic = FlowIndex(self._blueprint.topology, *found, earlier=self._traffic)
        self._traffic_state, self._reread_at = state, time.monotonic() + REREAD_SECONDS

    def _measure(self, survey: Survey, status: Status) -> None:
        liars = max(0, status.max_byzantine - len(survey.proofs))
        if status.app:
            counts = read_counts(self._connection)
            trusted = {name: its for name, its in counts.items() if name not in survey.proofs}
            switches = [switch.name for switch in self._blueprint.topology.switches]
            self._rates.add(time.time(), trusted, switches, liars)
        heard = {name: said for name, said in survey.standings.items() if name not in survey.proofs}
        served = sum(survey.totals(lambda standing: standing.served).values())
        if self.reading.status and self.reading.status.charter < status.charter:
            self._figures.forget_replicas()
        self._figures.add(time.time(), heard, liars, served)

    def _note_changes(self, status: Status, now: float) -> None:
        before, app = self.reading.status, status.app
        if self.reading.problem:
            self._timeline.add(TimelineEntry("good", "Cluster reachable"), now)
        if app and app.run > self._app_run:
            self._app_run = app.run
            self._timeline.add(timeline.app_started(app), app.started)
        if before and before.charter < status.charter:
            present = {replica.name for replica in status.replicas}
            gone = (each.name for each in before.replicas if each.name not in present)
            self._timeline.forget(("replica", name) for name in gone)
            self._timeline.add(timeline.amended(status), now)
        if before and before.assignment < status.assignment:
            old = before.groups
            if moved := sum(old.get(name, group) != group for name, group in status.groups.items()):
                detail = f"{moved} of {len(status.groups)} requesters have a new group."
                self._timeline.add(TimelineEntry("note", "Groups reassigned", detail), now)
