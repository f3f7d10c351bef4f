"""Tells every member of the latest charter until it says that it has it, and of those between."""

from collections.abc import Iterable

from ryu_bft.common.messages.charter import Knows
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.scoring import CHECK, WASTE
from ryu_bft.consensus.timers import AdaptiveTimers


class CharterAnnouncer:
    def __init__(
        self, charter_history: CharterHistory, clock: Clock, timers: AdaptiveTimers, outbox: Outbox
    ) -> None:
        self._charter_history, self._timers, self._outbox = charter_history, timers, outbox
        self._known_by: dict[str, int] = {}
        self._announced = 0
        self._retry = Retransmission(clock, range(1, 9))

    def connected(self, name: str) -> None:
        if self._charter_history.successions:
            self._known_by.pop(name, None)
            self._outbox.send((name,), self._charter_history.successions[-1])

    def on_knows(self, name: str, knows: Knows) -> int:
        """Returns what it is to be charged."""
        before = self._known_by.get(name, -1)
        self._known_by[name] = max(before, knows.number)
        if is_answered := knows.number < self._charter_history.number:
            self._outbox.send((name,), self._charter_history.successions[knows.number])
        if before < knows.number <= self._charter_history.number:
            return 0
        return CHECK if is_answered else WASTE

    def is_due(self) -> bool:
        number = self._charter_history.number
        return number > self._announced or (number > 0 and self._retry.is_due())

    def announce(self, members: Iterable[str]) -> None:
        number = self._charter_history.number
        if number > self._announced:
            self._announced, self._retry.attempts = number, 0
        self._retry.sent(self._timers.timeout)
        behind = (name for name in members if self._known_by.get(name, 0) < number)
        self._outbox.send(behind, self._charter_history.successions[-1])
