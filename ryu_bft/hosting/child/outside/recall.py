"""Answers a restored copy from what the gateway told earlier ones, so that nothing is done twice.

The copy may number its channels otherwise, or be new code that asks for something else. So a report
goes only to a channel that has given the very orders which caused it.
"""

from collections import deque
from collections.abc import Collection

from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import Cause, OnChannel
from ryu_bft.hosting.child.outside.channel import AppChannel

_MOST_REPORTS = 16 * limits.CHANNELS


class Recall:
    def __init__(self) -> None:
        # All by the channels' former numbers. A report is held with its time and its cause.
        self._held: dict[int, deque[tuple[int, bytes, OnChannel]]] = {}
        self._causes: dict[int, bytes] = {}
        self._heirs: dict[int, AppChannel] = {}

    @property
    def has_unclaimed(self) -> bool:
        return bool(self._held)

    def hold(self, report: OnChannel, time: int = 0) -> None:
        if isinstance(report, Cause):
            self._causes[report.channel] = report.digest
        else:
            cause = self._causes.get(report.channel, b"")
            self._held.setdefault(report.channel, deque()).append((time, cause, report))
        for table in (self._held, self._causes, self._heirs):
            if len(table) > _MOST_REPORTS:
                del table[next(iter(table))]

    def bequeath(self, number: int, channel: AppChannel) -> None:
        """It was open at the snapshot."""
        self._heirs[number], self._causes[number] = channel, channel.cause

    def is_heir(self, channel: AppChannel) -> bool:
        return channel in self._heirs.values()

    def take(self, channels: Collection[AppChannel]) -> tuple[int, OnChannel] | None:
        """The earliest report that has been asked for, with its time, under the new number."""
        for number in sorted(self._held, key=lambda each: self._held[each][0][0]):
            time, cause, report = self._held[number][0]
            heir = self._heirs.get(number) or self._find_heir(number, cause, channels)
            if heir and (cause in heir.digests or heir.is_done):
                self._heirs[number] = heir
                self._held[number].popleft()
                if not self._held[number]:
                    del self._held[number]
                return time, replace(report, channel=heir.number)
        return None

    def _find_heir(
        self, number: int, cause: bytes, channels: Collection[AppChannel]
    ) -> AppChannel | None:
        free = (each for each in channels if cause in each.digests and not self.is_heir(each))
        return min(free, key=lambda each: abs(each.number - number), default=None)
