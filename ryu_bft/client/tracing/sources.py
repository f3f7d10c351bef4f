"""All that a trace asks the cluster, each thing once, and on the word of f + 1 replicas."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import msgspec

from ryu_bft.client.cables import read_cables
from ryu_bft.client.client import Flow, KnownHost, all_rows, flows_in, hosts_in
from ryu_bft.client.connection import Connection
from ryu_bft.client.health import read_health
from ryu_bft.client.hosted import is_hosting
from ryu_bft.client.network import read_blueprint
from ryu_bft.client.survey import CableStatus
from ryu_bft.client.tracing.tables import UnreadableError, read_tables
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages import rehearsal
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.rehearsal import Rehearse, Rehearsed
from ryu_bft.common.messages.routing import FLOWS_QUERY, HOSTS_QUERY
from ryu_bft.common.messages.service import Command, PacketIn
from ryu_bft.common.openflow import rules
from ryu_bft.common.openflow.dumps import SwitchRule, SwitchTables, read_flow_mod
from ryu_bft.common.openflow.wire import Type
from ryu_bft.common.topology.model import End
from ryu_bft.deployment.observe.problems import HealthProblem
from ryu_bft.state.rows import TOO_LONG

_RETRY_SECONDS = 0.1


class TraceSources:
    def __init__(self, connection: Connection) -> None:
        connection.require(levels.TABLE_READS)
        self._connection = connection
        self.blueprint = read_blueprint(connection)
        self.is_hosting = is_hosting(connection.bundle)
        self._real: dict[str, SwitchTables | UnreadableError] = {}
        self._agreed: dict[str, SwitchTables | None] = {}
        # The packets that the application has been shown, and what it would send the switches.
        self._packets: list[tuple[str, PacketIn]] = []
        self._sent: dict[str, tuple[bytes, ...]] = {}

    @property
    def apps(self) -> list[str]:
        options = self._connection.bundle.config.application.options | self.blueprint.options
        return list(options["apps"])

    @cached_property
    def faulty_cables(self) -> dict[End, CableStatus]:
        cables = read_cables(self._connection, self.blueprint)
        return {(each.switch, each.port): each for each in cables if each.state != "ok"}

    @cached_property
    def outage(self) -> HealthProblem | None:
        """What keeps every packet-in from being served."""
        problems = read_health(self._connection, self._connection.survey()).problems
        return next((each for each in problems if each.severity == "outage"), None)

    def learned_hosts(self) -> list[KnownHost]:
        # An application that is no router may answer this query with anything.
        with suppress(msgspec.DecodeError, ValueError):
            return [] if self.is_hosting else hosts_in(self._router_rows(HOSTS_QUERY))
        return []

    def flows(self) -> list[Flow]:
        with suppress(msgspec.DecodeError, ValueError):
            return [] if self.is_hosting else flows_in(self._router_rows(FLOWS_QUERY))
        return []

    def real(self, switch: str) -> SwitchTables | UnreadableError:
        if switch not in self._real:
            try:
                self._real[switch] = read_tables(self._connection, switch)
            except UnreadableError as error:
                self._real[switch] = error
        return self._real[switch]

    def agreed(self, switch: str) -> SwitchTables | None:
        """The rules alone. None if the replicas keep none, or they are too many to fetch."""
        if switch not in self._agreed and not self.is_hosting:
            row = self._only_row(rehearsal.RULES_QUERY + switch.encode())
            self._agreed[switch] = None
            if row != TOO_LONG:
                messages = msgspec.msgpack.decode(row, type=tuple[bytes, ...])
                self._agreed[switch] = _changed(SwitchTables(), messages)
        return self._agreed.get(switch)

    def foreseen(self, switch: str, tables: SwitchTables) -> SwitchTables:
        """`tables`, as they would be after the packets that were rehearsed."""
        return _changed(tables, self._sent[switch]) if switch in self._sent else tables

    def rehearse(self, switch: str, port: int, frame: bytes) -> Rehearsed | None:
        """None if that is one too many."""
        if len(self._packets) >= limits.REHEARSED_PACKETS:
            return None
        self._packets.append((switch, PacketIn(port, frame[: limits.PACKET_HEADER_BYTES])))
        rehearsed = self._rehearsed(Rehearse(tuple(self._packets)))
        self._sent = dict(rehearsed.openflow)
        return rehearsed

    def rehearse_command(self, payload: bytes) -> Rehearsed:
        return self._rehearsed(Rehearse((), Command(payload)))

    def _rehearsed(self, asked: Rehearse) -> Rehearsed:
        row = self._only_row(rehearsal.QUERY + encode(asked))
        if row == TOO_LONG:
            raise RyuBftError("the application would change too many rules to tell")
        return msgspec.msgpack.decode(row, type=Rehearsed)

    def _router_rows(self, query: bytes) -> list[bytes]:
        return all_rows(self._connection.rows, query, self._connection)

    def _only_row(self, payload: bytes) -> bytes:
        """While the state changes, no answer may have a witness for a moment."""
        connection = self._connection
        deadline = time.monotonic() + connection.timeout
        while not (rows := connection.rows(payload, connection.quorums.witness)):
            if time.monotonic() > deadline:
                raise RyuBftError("the replicas that answer do not agree; try again")
            connection.wait(lambda: False, _RETRY_SECONDS)
        return rows[0]


def _changed(tables: SwitchTables, messages: Sequence[bytes]) -> SwitchTables:
    def key(rule: SwitchRule) -> object:
        return rule.table, rule.priority, frozenset(rule.match)

    held = {key(rule): rule for rule in tables.rules}
    for raw in (raw for raw in messages if raw[1] == Type.FLOW_MOD):
        rule = read_flow_mod(raw)
        held[key(rule)] = rule
        if raw[25] == rules.FLOW_DELETE_STRICT:
            del held[key(rule)]
    return replace(tables, rules=sorted(held.values(), key=lambda r: (r.table, -r.priority)))
