"""The guard's connection to its switch: applying updates, and keeping the switch true to them."""

import logging
import math
import time
from collections.abc import Sequence
from zlib import crc32

from ryu_bft.common import limits
from ryu_bft.common.messages.service import Installed, Update
from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.audit import Findings, Holdings, IdleWatch, StrayWatch, compare, key_of
from ryu_bft.common.openflow.describe import describe_drift
from ryu_bft.common.openflow.errors import SwitchError
from ryu_bft.common.openflow.features import METERS_CURE, NO_METERS, Features
from ryu_bft.common.openflow.wire import Type
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.guard.cables import probe_frames
from ryu_bft.guard.connector import Handshake
from ryu_bft.guard.core import Guard
from ryu_bft.guard.installer import AUDIT_XID, Installer
from ryu_bft.guard.lag import Lag
from ryu_bft.guard.shell import GuardShell, network_log
from ryu_bft.guard.storms import STORM_WARNING, StormWatch, is_meter_stats

log = logging.getLogger(__name__)

# An audit reads every rule, so large tables are audited less often.
AUDIT_SECONDS, AUDIT_SECONDS_PER_RULE = 1.0, 0.01
# On a busy machine audits are slow. They then take at most this share of the time, within a bound.
AUDIT_SHARE, LONGEST_AUDIT_PAUSE = 0.02, 10.0
# A switch that is back within this time has only restarted, and its flows stay where they are.
OUTAGE_SECONDS = 2.0
# A switch that says nothing of an audit for this long is taken to hang.
HANG_SECONDS = 10.0
TICK_SECONDS = 0.25
# Nothing announces a change in what a switch can hold, and Open vSwitch's answer is over 1 MB.
# A new limit shows in a refusal, so it is asked often only while there is one that may be lifted.
LIMITS_SECONDS, LIMITS_SECONDS_WHILE_LIMITED = 60.0, 5.0
_RELEASES_REMEMBERED = 256


def serial() -> int:
    """Where request counters start from, unless higher ones are known to be used."""
    return time.time_ns()


class SwitchConnection:
    def __init__(
        self, reactor: Reactor, shell: GuardShell, guard: Guard, bootstrap: Sequence[bytes]
    ) -> None:
        self.link: SocketLink | None = None
        # Whether each is up, once the switch has listed them all.
        self.ports: dict[int, bool] | None = None
        self.drift = 0
        self._last_drift: set[tuple[bool, bytes]] = set()
        self._is_stopped = False
        self._reactor = reactor
        self._shell = shell
        self._ignored_ports = shell.bundle.member.ignore_ports
        self._guard = guard
        self._bootstrap = bootstrap
        self._own_key = guard.own_entries_key
        self._name = shell.name
        self._features = Features()
        self._had_meters = True
        self._installer = Installer(guard)
        self._strays = StrayWatch()
        self.storms = StormWatch()
        # While the switch refuses something: the packets just given back to it, and their ports.
        self._released: dict[bytes, int] = {}
        self._idle = IdleWatch()
        self._throttle = Throttle()
        self._latest: Installed | None = None
        # Whether the switch held the previous version, so that an update can be sent as it is.
        self._is_level = False
        # While a dump is being read, the switch is sent nothing; the repair brings it up to date.
        self._holdings: Holdings | None = None
        self._is_drift_countable = False
        self._deferred: list[bytes] = []
        self._audit_at, self._audit_began, self._limits_asked_at = 0.0, 0.0, -math.inf
        self._audit_lag = Lag(LONGEST_AUDIT_PAUSE * AUDIT_SHARE)
        self._lost_at: float | None = reactor.now
        self._ticked_at = reactor.now
        reactor.later(crc32(self._name.encode()) % 250 / 1000, self._tick)

    @property
    def is_ready(self) -> bool:
        return self.link is not None and self._is_level and self._guard.table is not None

    @property
    def refused(self) -> int:
        return len(self._installer.refused)

    @property
    def strays(self) -> int:
        return self._strays.lasting

    @property
    def warning_of_strays(self) -> str:
        return (
            f"{self._name} holds rules that were not agreed, and that do not stay deleted "
            f"({self.strays}); find what writes to the bridge"
        )

    def stop(self) -> None:
        self._is_stopped = True

    def apply(self, updates: Sequence[tuple[Update, Installed]], packet_outs: list[bytes]) -> None:
        for update, installed in updates:
            self._latest = installed
            if update.full:
                self._is_level = False
            if self.link and self._is_level and self._holdings is None:
                self.link.send(self._installer.update(update.openflow, installed))
            else:
                self._is_drift_countable = False
                self._send_packets([raw for raw in update.openflow if raw[1] == Type.PACKET_OUT])
        is_own_stale = self._own_key != self._guard.own_entries_key
        if (updates and not self._is_level) or is_own_stale:
            self._start_audit()
        self._send_packets(packet_outs)

    # The link

    def attach(self, link: SocketLink, handshake: Handshake) -> None:
        log.info("%s: connected to the switch", self._name)
        self.link, self._lost_at, self.ports = link, None, None
        self._features, self._limits_asked_at = Features(), -math.inf
        self._shell.table_reader.attach(link, handshake.version)
        link.send(dumps.inquiry())
        self._start_audit()

    def detach(self, reason: str) -> None:
        network_log.warning("%s: lost the switch: %s", self._name, reason)
        self._lost_at = self._reactor.now
        self.link, self._is_level, self._holdings, self._deferred = None, False, None, []
        self._installer.forget_the_switch()

    def received(self, link: SocketLink, raw: bytes) -> None:
        if self._shell.table_reader.takes(raw):
            return
        kind, self._shell.alarm = raw[1], 0.0
        if kind == Type.ERROR:
            self._installer.on_error(wire.xid_of(raw), SwitchError.parse(raw))
        elif kind == Type.PACKET_IN:
            self._on_packet(*wire.parse_packet_in(raw))
        elif kind == Type.BARRIER_REPLY:
            self._on_barrier(wire.xid_of(raw))
        elif is_meter_stats(raw):
            if (port := self.storms.on_stats(raw)) and self._throttle.allows(("storm", port)):
                log.warning(STORM_WARNING, self._name, port)
        elif kind in (Type.PORT_STATUS, Type.MULTIPART_REPLY):
            if self._features.read(raw):
                self._on_ports()
            if kind == Type.MULTIPART_REPLY and self._holdings:
                self._holdings.add(raw)
                self._audit_at = self._reactor.now + HANG_SECONDS

    def _on_packet(self, port: int, frame: bytes) -> None:
        if self._released.pop(frame, None) == port:
            # Its rule was refused, so it would go round between switch and replicas for ever.
            return
        if port < wire.PORT_MAX and port not in self._ignored_ports:
            self._guard.on_packet(port, frame, serial(), self._reactor.now)

    def _on_ports(self) -> None:
        up = self._features.ports_up.difference(self._ignored_ports)
        if len(up) > limits.PORTS_PER_SWITCH and self._throttle.allows("ports"):
            log.error("%s: only the first %d ports count", self._name, limits.PORTS_PER_SWITCH)
        self.ports = {port: port in up for port in self._features.port_names}
        self._guard.on_ports(up)

    def _on_barrier(self, xid: int) -> None:
        if xid == AUDIT_XID:
            self._finish_audit()
            return
        self._installer.on_barrier(xid, self._reactor.now)
        if self._installer.needs_audit:
            self._is_level = self._is_drift_countable = False
            self._start_audit()

    # Changing the switch

    def _send_packets(self, packet_outs: list[bytes]) -> None:
        if self._holdings is not None:
            self._deferred += packet_outs
        elif self.link and packet_outs:
            self.link.send(b"".join(packet_outs))
            if self._installer.refused:
                self._remember_released(packet_outs)

    def _remember_released(self, packet_outs: list[bytes]) -> None:
        for raw in packet_outs:
            port, frame = wire.parse_packet_out(raw)
            if port == wire.PORT_TABLE:
                if len(self._released) >= _RELEASES_REMEMBERED:
                    del self._released[next(iter(self._released))]
                self._released[frame] = int.from_bytes(raw[12:16], "big")

    # Audits

    def _tick(self) -> None:
        if self._is_stopped:
            return
        now = self._reactor.now
        self._reactor.later(TICK_SECONDS, self._tick)
        # While we get no CPU, the switch beside us may get none either. That time does not count.
        late, self._ticked_at = max(0.0, now - self._ticked_at - TICK_SECONDS), now
        if self._lost_at is not None:
            self._lost_at = min(now, self._lost_at + late)
        if self._holdings is not None:
            self._audit_at += late
        if self._lost_at is not None and now - self._lost_at > OUTAGE_SECONDS:
            problem = self._shell.problem
            network_log.error(
                "%s: routing around the switch, which is out of reach: %s", self._name, problem
            )
            self._lost_at, self._shell.alarm = None, 0.0
            self._guard.on_ports(())
        if self._installer.refused:
            self._installer.advance(now)
            self._shell.alarm = 0.0
        if self.link and now >= self._audit_at:
            if self._holdings is None:
                self._start_audit()
            else:
                self.link.close("it does not answer")

    def _start_audit(self) -> None:
        if not self.link or self._holdings is not None:
            return
        now = self._reactor.now
        self._holdings, self._audit_began, self._audit_at = Holdings(), now, now + HANG_SECONDS
        self._is_drift_countable = self._is_level
        is_limited = (self._features.max_rules or math.inf) < limits.RULES_PER_SWITCH
        pause = LIMITS_SECONDS_WHILE_LIMITED if is_limited else LIMITS_SECONDS
        if self._installer.needs_audit or now >= self._limits_asked_at + pause:
            self._limits_asked_at = now
            self.link.send(dumps.limits_request())
        if self.is_ready and self._guard.table:
            self.link.send(self.storms.questions(self._guard.table, self._installer.meters, now))
        requests = map(dumps.dump_request, (dumps.METERS, dumps.GROUPS, dumps.FLOWS))
        self.link.send(b"".join(requests) + wire.message(Type.BARRIER_REQUEST, xid=AUDIT_XID))

    def _finish_audit(self) -> None:
        held, table, now = self._holdings, self._guard.table, self._reactor.now
        if held is None or self.link is None:
            return
        installer, own = self._installer, self._guard.own_entries(self._bootstrap)
        installer.take_stock(held)
        self._report_capacity(own)
        # Until the replicas have said what is right, what the switch holds is left to forward.
        wanted = (*own, *installer.as_far_as_possible(table.entries.values() if table else ()))
        if self._own_key != self._guard.own_entries_key:
            self._own_key, self._is_drift_countable = self._guard.own_entries_key, False
        if table is None and not self._guard.prober:
            # The level is not known yet, and the neighbours rely on the rules for their probes.
            held.rules = [rule for rule in held.rules if rule.priority != probe_frames.PRIORITY]
        findings = compare(held, wanted, bootstrap_only=table is None)
        wrong = sum(key_of(raw) not in installer.refused for raw in findings.repair)
        self._note_drift(max(wrong, len(findings.strays)), findings)
        if table and not installer.is_careful:
            self._strays.sweep(findings, wanted)
            if self.strays and self._throttle.allows("strays"):
                log.error("%s", self.warning_of_strays)
        if any(findings.repair) or installer.refused or not self._is_drift_countable:
            self.link.send(installer.repair(findings, self._latest))
        self._holdings, self._is_level = None, True
        if not installer.refused:
            self._released.clear()
        packet_outs, self._deferred = self._deferred, []
        self._send_packets(packet_outs)
        self._guard.on_idle(self._idle.idle_rules(findings.activity, now), serial(), now)
        size = max(len(held.rules), self.refused)
        # Asking for the limits is slow on any machine.
        if self._limits_asked_at != self._audit_began:
            self._audit_lag.observe(now - self._audit_began, now)
        rest = self._audit_lag.lasting / AUDIT_SHARE
        self._audit_at = now + max(AUDIT_SECONDS, AUDIT_SECONDS_PER_RULE * size, rest)

    def _note_drift(self, wrong: int, findings: Findings) -> None:
        if not (wrong and self._is_drift_countable):
            self._last_drift = set()
            return
        self.drift += wrong
        if self._throttle.allows("drift"):
            log.warning("%s: repairing %d entries that had drifted", self._name, wrong)
        # What no repair cures is named once.
        drift = findings.drift(self._installer.refused)
        news, self._last_drift = [d for d in drift if d not in self._last_drift], set(drift)
        for is_missing, raw in news[: limits.REPAIRED_RULES]:
            log.warning("%s: %s", self._name, describe_drift(is_missing, raw))
        self._guard.reports.repaired(news)
        self._shell.alarm = 0.0

    def _report_capacity(self, own: Sequence[bytes]) -> None:
        """What a switch does not tell is taken to be plenty, until it refuses something."""
        rules, meters = self._features.max_rules, self._features.max_meters
        if meters == 0 and self._had_meters:
            log.error("%s %s; %s", self._name, NO_METERS, METERS_CURE)
        self._had_meters = meters != 0
        own_rules = sum(raw[1] == Type.FLOW_MOD for raw in own)
        self._guard.reports.capacity(
            limits.RULES_PER_SWITCH if rules is None else rules - own_rules,
            limits.RULES_PER_SWITCH if meters is None else meters,
        )
