"""Messages from peers that have reached an epoch before this replica."""

from collections import defaultdict
from dataclasses import dataclass, field

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, encode


@dataclass(slots=True)
class _Shelf:
    by_epoch: dict[int, list[tuple[Message, int]]] = field(default_factory=dict)
    count: int = 0
    size: int = 0

    def take(self, epoch: int) -> list[Message]:
        kept = self.by_epoch.pop(epoch)
        self.count -= len(kept)
        self.size -= sum(size for _, size in kept)
        return [message for message, _ in kept]

    def fits(self, size: int) -> bool:
        is_few = self.count < limits.EARLY_MESSAGES_PER_PEER
        return is_few and self.size + size <= limits.EARLY_BYTES_PER_PEER


class EarlyMessages:
    def __init__(self) -> None:
        self._shelves: defaultdict[str, _Shelf] = defaultdict(_Shelf)

    def keep(self, epoch: int, sender: str, message: Message) -> None:
        """The most distant epochs make way. Catching up makes good the loss."""
        shelf, size = self._shelves[sender], len(encode(message))
        while not shelf.fits(size):
            if (farthest := max(shelf.by_epoch, default=epoch)) <= epoch:
                return
            shelf.take(farthest)
        shelf.by_epoch.setdefault(epoch, []).append((message, size))
        shelf.count += 1
        shelf.size += size

    def forget(self, sender: str) -> None:
        self._shelves.pop(sender, None)

    def take(self, epoch: int) -> list[tuple[str, Message]]:
        """Those for `epoch`. Any for earlier epochs are discarded."""
        due = []
        for sender, shelf in self._shelves.items():
            for number in [number for number in shelf.by_epoch if number <= epoch]:
                messages = shelf.take(number)
                if number == epoch:
                    due += [(sender, message) for message in messages]
        return due
