"""Changing a switch that may refuse part of a change, and confirming what it has taken.

Rules go in one bundle, which fails whole and does not say reliably why. So a failure calls for an
audit, and if the repair fails too, its rules go one by one. What is refused then stays out of all
bundles, and is tried again at each audit.
"""

import logging
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count

from ryu_bft.common import levels
from ryu_bft.common.messages.service import Installed
from ryu_bft.common.openflow import rules, table, wire
from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow.audit import Changes, Findings, Holdings, as_modification, key_of
from ryu_bft.common.openflow.errors import SwitchError
from ryu_bft.common.openflow.wire import Type
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.guard.core import Guard

log = logging.getLogger(__name__)

AUDIT_XID = 0xFFFFFFFF
# How long a confirmation waits for the application to take back what the switch has refused.
HOLD_SECONDS = 1.5
REMINDER_SECONDS = 10.0


@dataclass(slots=True)
class _Refusal:
    error: SwitchError
    since: float
    report_at: float


@dataclass(slots=True)
class _Round:
    """What was sent before one barrier."""

    xid: int
    installed: Installed | None
    is_repair: bool
    # By xid: the messages that went outside the bundle, and the errors that they met.
    singles: dict[int, bytes] = field(default_factory=dict)
    errors: dict[int, SwitchError] = field(default_factory=dict)
    has_failed: bool = False


class Installer:
    def __init__(self, guard: Guard) -> None:
        # By table key. An entry leaves when the switch takes it, or nobody wants it any more.
        self.refused: dict[bytes, _Refusal] = {}
        # The switch may differ from the agreed table in more than what it has refused.
        self.needs_audit = False
        self.is_careful = False
        self._guard = guard
        self.meters: set[bytes] = set()
        self._xids = count()
        self._rounds: deque[_Round] = deque()
        self._done: Installed | None = None
        self._throttle = Throttle()

    def forget_the_switch(self) -> None:
        self.refused, self.is_careful, self._done = {}, False, None
        self._rounds.clear()

    # What to send

    def update(self, openflow: Sequence[bytes], installed: Installed) -> bytes:
        """For a switch that holds the version before."""
        changes = Changes()
        for raw in openflow:
            if self.refused:
                self.refused.pop(key_of(raw), None)
            if raw[1] == Type.FLOW_MOD:
                changes.flow_mods.append(raw)
            elif raw[1] == Type.METER_MOD and raw[9] == rules.METER_ADD:
                changes.before.append(as_modification(raw) if raw[12:16] in self.meters else raw)
            else:
                changes.after.append(raw)
        changes.flow_mods = self.as_far_as_possible(changes.flow_mods)
        return self._round(changes, [], installed, is_repair=False)

    def take_stock(self, held: Holdings) -> None:
        self.meters, self.needs_audit = set(held.meters), False

    def as_far_as_possible(self, wanted: Iterable[bytes]) -> list[bytes]:
        """Rules go without a meter that was refused, as their traffic would otherwise stop."""
        if not self.refused:
            return list(wanted)
        return [_without_meter(raw) if self._lacks_meter(raw) else raw for raw in wanted]

    def repair(self, findings: Findings, installed: Installed | None) -> bytes:
        changes = findings.repair
        missing = set(map(key_of, changes))
        self.refused = {key: each for key, each in self.refused.items() if key in missing}
        bundled: list[bytes] = []
        alone: list[bytes] = []
        for raw in changes.flow_mods:
            is_retry = raw[25] == rules.FLOW_ADD and key_of(raw) in self.refused
            (alone if self.is_careful or is_retry else bundled).append(raw)
        self.is_careful = False
        return self._round(Changes(changes.before, bundled, changes.after), alone, installed, True)

    def _round(
        self, changes: Changes, alone: list[bytes], installed: Installed | None, is_repair: bool
    ) -> bytes:
        this = _Round(self._next_xid(), None if self.needs_audit else installed, is_repair)
        self._rounds.append(this)

        def single(raw: bytes) -> bytes:
            if raw[1] == Type.PACKET_OUT:
                return raw
            if raw[1] == Type.METER_MOD:
                (self.meters.discard if _is_removal(raw) else self.meters.add)(raw[12:16])
            xid = self._next_xid()
            this.singles[xid] = raw
            return wire.with_xid(raw, xid)

        bundle = dumps.atomically(changes.flow_mods, this.xid) if changes.flow_mods else b""
        before, after = map(single, changes.before), map(single, (*alone, *changes.after))
        return b"".join((*before, bundle, *after, wire.message(Type.BARRIER_REQUEST, xid=this.xid)))

    def _next_xid(self) -> int:
        return 1 + next(self._xids) % (AUDIT_XID - 1)

    def _lacks_meter(self, raw: bytes) -> bool:
        key = table.meter_key(rules.meter_of(raw) or 0)
        return key in self.refused and key[1:] not in self.meters

    # What the switch says

    def on_error(self, xid: int, error: SwitchError) -> None:
        """A switch finishes all before a barrier first, so this is about the oldest round."""
        oldest = self._rounds[0] if self._rounds else None
        if oldest and xid in oldest.singles:
            oldest.errors[xid] = error
            return
        if self._throttle.allows("error"):
            log.warning("%s: the switch reports that %s", self._guard.switch, error)
        # A lost packet is harmless, and so is a question that the switch does not know.
        if oldest and error.about not in (Type.PACKET_OUT, Type.MULTIPART_REQUEST):
            oldest.has_failed = self.needs_audit = True
            for each in self._rounds:
                each.installed = None

    def on_barrier(self, xid: int, now: float) -> None:
        if not (self._rounds and self._rounds[0].xid == xid):
            return
        this = self._rounds.popleft()
        have_meters_changed = False
        for single, raw in this.singles.items():
            was_refused = bool(self.refused) and key_of(raw) in self.refused
            if error := this.errors.get(single):
                self._on_refusal(raw, error, now)
            elif was_refused:
                del self.refused[key_of(raw)]
            if raw[1] == Type.METER_MOD and not _is_removal(raw):
                have_meters_changed |= was_refused != bool(error)
        if have_meters_changed:
            self.needs_audit = True
        elif this.has_failed and this.is_repair:
            self.is_careful = True
        self._done = this.installed or self._done
        self.advance(now)

    def _on_refusal(self, raw: bytes, error: SwitchError, now: float) -> None:
        key = key_of(raw)
        if key not in self.refused and self._throttle.allows("refusal"):
            what = {Type.FLOW_MOD.value: "rule", Type.METER_MOD.value: "meter"}.get(raw[1], "group")
            log.error("%s: the switch refuses a %s: %s", self._guard.switch, what, error)
        if _is_removal(raw) or self._lacks_meter(raw):
            return
        if raw[1] == Type.METER_MOD and raw[9] == rules.METER_ADD:
            self.meters.discard(raw[12:16])
        self.refused.setdefault(key, _Refusal(error, now, now)).error = error

    def advance(self, now: float) -> None:
        """Report refusals. A client whose answer waits for the confirmation then finds them."""
        guard, is_held = self._guard, False
        if self.refused and guard.table and levels.SWITCH_LIMITS.at(guard.requester.level):
            agreed = {k: each for k, each in self.refused.items() if k in guard.table.entries}
            due = {key: each for key, each in agreed.items() if each.report_at <= now}
            for refusal in due.values():
                refusal.report_at = now + REMINDER_SECONDS
            guard.reports.refused({key: str(each.error) for key, each in due.items()})
            is_held = any(now - each.since < HOLD_SECONDS for each in agreed.values())
        if self._done and not is_held:
            guard.confirm(self._done)
            self._done = None


def _is_removal(raw: bytes) -> bool:
    """Groups and meters number their commands alike."""
    return raw[25] != rules.FLOW_ADD if raw[1] == Type.FLOW_MOD else raw[9] == rules.METER_DELETE


def _without_meter(raw: bytes) -> bytes:
    start = rules.instructions_at(raw)
    return wire.message(Type.FLOW_MOD, raw[wire.HEADER.size : start] + raw[start + 8 :])
