"""Versioned partitions of keys and values. Each switch is one, and also has its rules."""

from bisect import bisect_left, insort
from hashlib import sha256
from operator import itemgetter

from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.service import Change, Update
from ryu_bft.common.openflow.table import Table


class FrozenPartition(Message, frozen=True):
    name: str
    version: int
    history: bytes
    entries: tuple[tuple[str, bytes], ...]
    table_version: int
    table: tuple[bytes, ...]


class Partition:
    __slots__ = ("entries", "history", "table", "version")

    def __init__(self) -> None:
        # Rises with every claim, whether or not it writes. The table has a version of its own.
        self.version = 0
        # A hash chain over the changes so far, which fixes the contents without reading them.
        self.history = b""
        self.entries: dict[str, bytes] = {}
        self.table = Table()


_UNTOUCHED = Partition()
# About what a partition, or a rule, takes in a snapshot.
_PARTITION_BYTES = _RULE_BYTES = 128


class Partitions(dict[str, Partition]):
    """By name. Only `apply` may change one."""

    def __init__(self, frozen: tuple[FrozenPartition, ...] = ()) -> None:
        self._digest: bytes | None = None
        self.size = 0
        for each in frozen:
            partition = self[each.name] = Partition()
            partition.version, partition.history = each.version, each.history
            partition.entries = dict(each.entries)
            partition.table = Table(each.table_version, each.table)
            self.size += _PARTITION_BYTES + _RULE_BYTES * len(each.table)
            self.size += sum(len(key) + len(value) for key, value in each.entries)
        # Kept in order, as the digest is taken for every outcome.
        self._histories = sorted(each.history for each in frozen)

    def __missing__(self, name: str) -> Partition:
        return _UNTOUCHED

    def apply(self, change: Change) -> Update | None:
        if change.partition not in self:
            self[change.partition] = Partition()
            self._histories.insert(0, b"")
            self.size += _PARTITION_BYTES
        partition = self[change.partition]
        assert partition.version == change.version, "a change was applied out of order"
        self._digest = None
        partition.version += 1
        del self._histories[bisect_left(self._histories, partition.history)]
        partition.history = sha256(partition.history + encode(change)).digest()
        insort(self._histories, partition.history)
        for key, value in change.writes:
            if (old := partition.entries.pop(key, None)) is not None:
                self.size -= len(key) + len(old)
            if value is not None:
                partition.entries[key] = value
                self.size += len(key) + len(value)
        if not change.openflow:
            return None
        rules = len(partition.table.entries)
        partition.table.advance(change.openflow)
        self.size += _RULE_BYTES * (len(partition.table.entries) - rules)
        return Update(change.partition, partition.table.version, False, change.openflow)

    def digest(self) -> bytes:
        if self._digest is None:
            self._digest = sha256(b"".join(self._histories)).digest()
        return self._digest

    def freeze(self) -> tuple[FrozenPartition, ...]:
        return tuple(
            FrozenPartition(
                name,
                partition.version,
                partition.history,
                tuple(sorted(partition.entries.items(), key=itemgetter(0))),
                partition.table.version,
                partition.table.contents(),
            )
            for name, partition in sorted(self.items())
        )
