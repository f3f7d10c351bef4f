"""The guard's connection to its switch: applying updates, and keeping the switch true to them."""

import logging
import time
from collections import deque
from collections.abc import Sequence
from itertools import count
from zlib import crc32

from ryu_bft.deployment.bundle import Bundle
from ryu_bft.errors import InputError
from ryu_bft.guard import probe_frames
from ryu_bft.guard.audit import Changes, Holdings, IdleWatch, as_modification, compare
from ryu_bft.guard.core import Guard
from ryu_bft.messages.service import Installed, Update
from ryu_bft.net.endpoints import Dialer
from ryu_bft.net.link import Link
from ryu_bft.net.reactor import Reactor
from ryu_bft.observe.logs import Throttle
from ryu_bft.openflow import rules, wire
from ryu_bft.openflow import switch_messages as dumps
from ryu_bft.openflow.wire import Type

log = logging.getLogger(__name__)

# An audit reads every rule, so large tables are audited less often.
AUDIT_SECONDS, AUDIT_SECONDS_PER_RULE = 1.0, 0.01
# A switch that is back within this time has only restarted, and its flows stay where they are.
OUTAGE_SECONDS = 2.0
# A switch that does not finish an audit in this time is taken to hang.
HANG_SECONDS = 10.0
AUDIT_XID = 0xFFFFFFFF


def serial() -> int:
    """Where request counters start from, unless higher ones are known to be used."""
    return time.time_ns()


class SwitchConnection:
    def __init__(
        self, reactor: Reactor, bundle: Bundle, guard: Guard, bootstrap: Sequence[bytes]
    ) -> None:
        self.link: Link | None = None
        self.drift = 0
        self.conflict: str | None = None
        self.has_news = False
        self._reactor = reactor
        self._bundle = bundle
        self._guard = guard
        self._bootstrap = bootstrap
        self._own_key = guard.own_entries_key
        self._name = bundle.name
        self._ports: set[int] = set()
        self._meters: set[bytes] = set()
        self._idle = IdleWatch()
        self._throttle = Throttle()
        self._xids = count()
        self._latest: Installed | None = None
        self._unconfirmed: deque[tuple[int, Installed | None]] = deque()
        # Whether the switch held the previous version, so that an update can be sent as it is.
        self._is_level = False
        # While a dump is being read, the switch is sent nothing; the repair brings it up to date.
        self._holdings: Holdings | None = None
        self._is_drift_countable = False
        self._deferred: list[bytes] = []
        self._audit_at = 0.0
        self._lost_at: float | None = reactor.now
        if bundle.member.switch is None:
            raise InputError(f'{bundle.directory}/member.toml: add `switch = "unix:PATH.mgmt"`')
        self.dialer = Dialer(
            reactor, self._name, bundle.address(bundle.member.switch, "switch"), self, tls=None
        )
        reactor.later(crc32(self._name.encode()) % 250 / 1000, self._tick)

    @property
    def is_ready(self) -> bool:
        return self.link is not None and self._is_level and self._guard.table is not None

    @property
    def problem(self) -> str:
        """Why there is no link."""
        return self.conflict or f"{self.dialer.address}: {self.dialer.problem or 'no answer yet'}"

    def apply(self, updates: Sequence[tuple[Update, Installed]], packet_outs: list[bytes]) -> None:
        for update, installed in updates:
            self._latest = installed
            if update.full:
                self._is_level = False
            if self._is_level and self._holdings is None:
                self._send(self._sort(update.openflow), installed)
            else:
                self._is_drift_countable = False
                self._send_packets([raw for raw in update.openflow if raw[1] == Type.PACKET_OUT])
        is_own_stale = self._own_key != self._guard.own_entries_key
        if (updates and not self._is_level) or is_own_stale:
            self._start_audit()
        self._send_packets(packet_outs)

    # The link

    def opened(self, link: Link) -> None:
        link.framing = wire.take_message
        link.send(dumps.greeting())

    def closed(self, link: Link, reason: str) -> None:
        if self.link:
            log.warning("%s: lost the switch: %s", self._name, reason)
            self._lost_at = self._reactor.now
        self.link, self._is_level, self._holdings, self._deferred = None, False, None, []
        self._unconfirmed.clear()

    def received(self, link: Link, raw: bytes) -> None:
        kind, self.has_news = raw[1], True
        if kind == Type.FEATURES_REPLY:
            self._on_features(link, int.from_bytes(raw[8:16], "big"))
        elif kind == Type.ECHO_REQUEST:
            link.send(wire.reply_to(raw, Type.ECHO_REPLY, raw[8:]))
        elif kind == Type.ERROR:
            self._on_error(raw)
        elif link is not self.link:
            return
        elif kind == Type.PACKET_IN:
            port, frame = wire.parse_packet_in(raw)
            if port < wire.PORT_MAX and port not in self._bundle.member.ignore_ports:
                self._guard.on_packet(port, frame, serial(), self._reactor.now)
        elif kind == Type.BARRIER_REPLY:
            self._on_barrier(wire.xid_of(raw))
        elif kind == Type.PORT_STATUS or dumps.is_port_dump(raw):
            self._on_ports(raw)
        elif kind == Type.MULTIPART_REPLY and self._holdings:
            self._holdings.add(raw)

    def _on_features(self, link: Link, dpid: int) -> None:
        names = {switch.dpid: switch.name for switch in self._bundle.topology.switches}
        if names.get(dpid) != self._name:
            mine = next(number for number, name in names.items() if name == self._name)
            owner = f"which belongs to {names[dpid]}" if dpid in names else "which no switch has"
            self.conflict = (
                f"the bridge at {self.dialer.address} has datapath id {dpid:016x}, {owner}; no two "
                f"switches may share one. If it is {self._name}, run: "
                f"ovs-vsctl set bridge BRIDGE other-config:datapath-id={mine:016x}"
            )
            link.close(self.conflict)
            return
        log.info("%s: connected to the switch", self._name)
        self.link, self.conflict, self._lost_at, self._ports = link, None, None, set()
        self._start_audit()

    def _on_ports(self, raw: bytes) -> None:
        for port, is_up in dumps.parse_ports(raw):
            (self._ports.add if is_up else self._ports.discard)(port)
        self._guard.on_ports(self._ports.difference(self._bundle.member.ignore_ports))

    def _on_error(self, raw: bytes) -> None:
        if self._throttle.allows("error"):
            log.warning("%s: the switch reports %s", self._name, wire.parse_error(raw))
        # The error quotes what it refuses. A lost packet is harmless; anything else is not.
        if raw[13:14] != bytes([Type.PACKET_OUT]):
            self._is_level = False
            self._unconfirmed.clear()

    def _on_barrier(self, xid: int) -> None:
        if xid == AUDIT_XID:
            self._finish_audit()
        elif self._unconfirmed and self._unconfirmed[0][0] == xid:
            _, installed = self._unconfirmed.popleft()
            if installed:
                self._guard.confirm(installed)

    # Changing the switch

    def _sort(self, openflow: Sequence[bytes]) -> Changes:
        changes = Changes()
        for raw in openflow:
            if raw[1] == Type.FLOW_MOD:
                changes.flow_mods.append(raw)
            elif raw[1] == Type.METER_MOD and raw[9] == rules.METER_ADD:
                changes.before.append(as_modification(raw) if raw[12:16] in self._meters else raw)
            else:
                changes.after.append(raw)
        return changes

    def _send(self, changes: Changes, installed: Installed | None) -> None:
        assert self.link is not None
        for raw in (*changes.before, *changes.after):
            if raw[1] == Type.METER_MOD:
                is_gone = raw[9] == rules.METER_DELETE
                (self._meters.discard if is_gone else self._meters.add)(raw[12:16])
        xid = next(self._xids) % AUDIT_XID
        bundle = dumps.atomically(changes.flow_mods, xid) if changes.flow_mods else b""
        barrier = wire.message(Type.BARRIER_REQUEST, xid=xid)
        self.link.send(b"".join((*changes.before, bundle, *changes.after, barrier)))
        self._unconfirmed.append((xid, installed))

    def _send_packets(self, packet_outs: list[bytes]) -> None:
        if self._holdings is not None:
            self._deferred += packet_outs
        elif self.link and packet_outs:
            self.link.send(b"".join(packet_outs))

    # Audits

    def _tick(self) -> None:
        now = self._reactor.now
        self._reactor.later(0.25, self._tick)
        if self._lost_at is not None and now - self._lost_at > OUTAGE_SECONDS:
            problem = self.problem
            log.error(
                "%s: routing around the switch, which is out of reach: %s", self._name, problem
            )
            self._lost_at, self.has_news = None, True
            self._guard.on_ports(())
        if self.link and now >= self._audit_at:
            if self._holdings is None:
                self._start_audit()
            else:
                self.link.close("it does not answer")

    def _start_audit(self) -> None:
        if self.link and self._holdings is None:
            self._holdings, self._audit_at = Holdings(), self._reactor.now + HANG_SECONDS
            self._is_drift_countable = self._is_level
            requests = map(dumps.dump_request, (dumps.METERS, dumps.GROUPS, dumps.FLOWS))
            self.link.send(b"".join(requests) + wire.message(Type.BARRIER_REQUEST, xid=AUDIT_XID))

    def _finish_audit(self) -> None:
        held, table, now = self._holdings, self._guard.table, self._reactor.now
        if held is None:
            return
        # Until the replicas have said what is right, what the switch holds is left to forward.
        own = self._guard.own_entries(self._bootstrap)
        wanted = (*own, *(table.entries.values() if table else ()))
        if self._own_key != self._guard.own_entries_key:
            self._own_key, self._is_drift_countable = self._guard.own_entries_key, False
        if table is None and not self._guard.prober:
            # The level is not known yet, and the neighbours rely on the rules for their probes.
            held.rules = [rule for rule in held.rules if rule.priority != probe_frames.PRIORITY]
        findings = compare(held, wanted, bootstrap_only=table is None)
        wrong = len(list(findings.repair))
        if wrong and self._is_drift_countable:
            self.drift += wrong
            if self._throttle.allows("drift"):
                log.warning("%s: repairing %d entries that had drifted", self._name, wrong)
        self._holdings, self._meters = None, set(held.meters)
        if wrong or not self._is_drift_countable:
            self._send(findings.repair, self._latest)
        self._is_level = True
        packet_outs, self._deferred = self._deferred, []
        self._send_packets(packet_outs)
        self._guard.on_idle(self._idle.idle_rules(findings.activity, now), serial(), now)
        self._audit_at = now + max(AUDIT_SECONDS, AUDIT_SECONDS_PER_RULE * len(held.rules))
