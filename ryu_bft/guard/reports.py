"""What a guard tells the replicas about its switch, beyond packets."""

from collections.abc import Mapping, Sequence
from itertools import islice

import msgspec

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.network import PortsAt
from ryu_bft.common.messages.service import (
    Answer,
    Cables,
    Capacity,
    EntriesRefused,
    Member,
    PortsUp,
    Repaired,
)
from ryu_bft.consensus.requester import Requester


class Reports:
    """Holds the latest of each kind until there is room to send it."""

    def __init__(self, requester: Requester) -> None:
        self._requester = requester
        self._ports: PortsUp | PortsAt | None = None
        # The request that carried the latest report of its kind. None while it is still to go.
        self._ports_in: int | None = None
        self._cables: Cables | None = None
        self._cables_sent: Cables | None = None
        self._cables_in = -1
        self._capacity: Capacity | None = None
        self._capacity_sent: Capacity | None = None
        self._capacity_in = -1
        self._refused: dict[bytes, str] = {}
        self._repaired = Repaired(0, ())

    def ports(self, report: PortsUp | PortsAt) -> None:
        self._ports, self._ports_in = report, None

    def cables(self, report: Cables) -> None:
        self._cables = report

    def keys_in(self, answer: Answer) -> list[Member] | None:
        """The keys that a report on cables asked for, if this is its answer."""
        if answer.counter != self._cables_in or answer.status != "done":
            return None
        return msgspec.msgpack.decode(answer.payload, type=list[Member])

    def capacity(self, rules: int, meters: int) -> None:
        most = limits.RULES_PER_SWITCH
        self._capacity = Capacity(max(0, min(rules, most)), max(0, min(meters, most)))

    def refused(self, reasons: Mapping[bytes, str]) -> None:
        """By the keys of the switch's table. Level 1 has no way to say this."""
        if levels.SWITCH_LIMITS.at(self._requester.level):
            self._refused.update(reasons)

    def repaired(self, drift: Sequence[tuple[bool, bytes]]) -> None:
        """For the history. What comes while there is no room to send is joined."""
        if levels.HISTORY.at(self._requester.level):
            most, earlier = limits.REPAIRED_RULES, self._repaired
            cut = (
                (is_missing, raw[: limits.REPAIRED_RULE_BYTES]) for is_missing, raw in drift[:most]
            )
            self._repaired = Repaired(earlier.count + len(drift), (*earlier.entries, *cut)[:most])

    def send(self, serial: int) -> None:
        requester = self._requester
        # The replicas take the report with the highest counter for the newest.
        is_due = self._ports_in is None or self._ports_in < requester.spent
        if self._ports and is_due and requester.has_room:
            self._ports_in = requester.submit(self._ports, serial).counter
        # A cable that flaps has one report under way at most.
        is_due = self._cables != self._cables_sent or self._cables_in < requester.spent
        is_free = self._cables_in not in requester.pending and requester.has_room
        if self._cables and is_due and is_free:
            self._cables_in = requester.submit(self._cables, serial).counter
            self._cables_sent = self._cables
        # One at a time, so that none overtakes another.
        is_due = self._capacity != self._capacity_sent or self._capacity_in < requester.spent
        is_free = self._capacity_in not in requester.pending and requester.has_room
        if self._capacity and is_due and is_free and levels.SWITCH_LIMITS.at(requester.level):
            self._capacity_in = requester.submit(self._capacity, serial).counter
            self._capacity_sent = self._capacity
        if self._repaired.count and requester.has_room:
            requester.submit(self._repaired, serial)
            self._repaired = Repaired(0, ())
        while self._refused and requester.has_room:
            keys = list(islice(self._refused, limits.REFUSALS_PER_REQUEST))
            entries = tuple((key, self._refused.pop(key)) for key in keys)
            requester.submit(EntriesRefused(entries), serial)
