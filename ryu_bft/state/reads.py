"""Watching what an execution reads, to tell whether an outcome applied meanwhile has spoilt it."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

from ryu_bft.common import limits
from ryu_bft.common.messages.service import Change, Outcome
from ryu_bft.common.openflow.table import effect_of
from ryu_bft.state.partitions import Partition, Partitions

_NEARLY_FULL = min(limits.PARTITION_ENTRIES, limits.RULES_PER_SWITCH)


class _Entries(Mapping[Any, Any]):
    def __init__(self, entries: dict[Any, Any]) -> None:
        self.real = entries
        self.keys_read: set[object] = set()
        self.is_all_read = False
        # A transaction takes the length before each write, only to see whether there is room.
        self.lengths_taken = 0
        self.longest = 0

    def __getitem__(self, key: object) -> Any:
        self.keys_read.add(key)
        return self.real[key]

    def get(self, key: object, default: Any = None) -> Any:
        self.keys_read.add(key)
        return self.real.get(key, default)

    def __iter__(self) -> Iterator[Any]:
        self.is_all_read = True
        return iter(self.real)

    def __or__(self, other: dict[Any, Any]) -> dict[Any, Any]:
        self.is_all_read = True
        return self.real | other

    def __len__(self) -> int:
        self.lengths_taken += 1
        self.longest = max(self.longest, len(self.real))
        return len(self.real)

    def is_spoilt_by(self, written: list[Any]) -> bool:
        room_matters = max(self.longest, len(self.real)) + self.lengths_taken >= _NEARLY_FULL
        is_broad = self.is_all_read or (room_matters and self.lengths_taken > 0)
        return bool(written) and (is_broad or not self.keys_read.isdisjoint(written))


class _Table:
    def __init__(self, partition: Partition) -> None:
        self.real = partition.table
        self.entries = _Entries(partition.table.entries)

    def __getattr__(self, name: str) -> Any:
        """Anything else about the rules may depend on all of them."""
        self.entries.is_all_read = True
        return getattr(self.real, name)


class _Partition:
    def __init__(self, partition: Partition) -> None:
        self.entries = _Entries(partition.entries)
        self.table = _Table(partition)

    def follow(self, partition: Partition) -> None:
        """A partition is made by its first change."""
        self.entries.real, self.table.real = partition.entries, partition.table
        self.table.entries.real = partition.table.entries

    def is_spoilt_by(self, change: Change) -> bool:
        rules = [effect[0] for effect in map(effect_of, change.openflow) if effect]
        keys = [key for key, _ in change.writes]
        return self.entries.is_spoilt_by(keys) or self.table.entries.is_spoilt_by(rules)


class Reads:
    """Stands in for the partitions."""

    def __init__(self, partitions: Partitions) -> None:
        self.are_spoilt = False
        self._partitions = partitions
        self._watched: dict[str, _Partition] = {}

    def __getitem__(self, name: str) -> Partition:
        if name not in self._watched:
            self._watched[name] = _Partition(self._partitions[name])
        return cast(Partition, self._watched[name])

    def notice(self, applied: Outcome) -> None:
        for change in applied.changes:
            if watched := self._watched.get(change.partition):
                watched.follow(self._partitions[change.partition])
                self.are_spoilt = self.are_spoilt or watched.is_spoilt_by(change)
