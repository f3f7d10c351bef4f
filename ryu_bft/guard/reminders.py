"""Requests that an application has asked its guards to send.

It asks by a rule that no packet reaches, so the wish is agreed on, and outlasts a restart. Once the
switch holds the rule, the guard reports it as idle a second sooner than an audit could, and again
for as long as it stays.
"""

from ryu_bft.common.messages.service import RulesIdle
from ryu_bft.common.openflow.table import Table
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester

_LEAST_PAUSE_SECONDS = 0.05
# An answer waits for every switch concerned, so this is how far the work may run ahead of them.
_UNANSWERED = 8


class Reminders:
    def __init__(self, requester: Requester, clock: Clock) -> None:
        self._requester = requester
        self._clock = clock
        # For each reminder, when it was last sent or first seen, and the request's counter.
        self._last: dict[bytes, tuple[float, int | None]] = {}
        self._unanswered: list[int] = []

    def send(self, table: Table, installed: int, serial: int) -> None:
        if not (table.reminders or self._last):
            return
        requester, clock = self._requester, self._clock
        held = [key for key, version in table.reminders.items() if version <= installed]
        self._last = {key: self._last.get(key, (clock.now, None)) for key in held}
        self._unanswered = [counter for counter in self._unanswered if counter in requester.pending]
        for key, (at, counter) in self._last.items():
            pause = float(int.from_bytes(table.entries[key][8:16], "big") - 1)
            if counter is not None:
                pause = max(pause, _LEAST_PAUSE_SECONDS)
            has_room = requester.has_room and len(self._unanswered) < _UNANSWERED
            is_new = counter not in requester.pending
            if pause >= 0 and is_new and has_room and clock.passed(at + pause):
                counter = requester.submit(RulesIdle((key,)), serial).counter
                self._last[key] = clock.now, counter
                self._unanswered.append(counter)
