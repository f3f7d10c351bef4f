"""Messages from peers that have reached an epoch before this replica."""

from collections import Counter

from ryu_bft import limits
from ryu_bft.messages.base import Message, encode


class EarlyMessages:
    def __init__(self) -> None:
        self._by_epoch: dict[int, list[tuple[str, Message, int]]] = {}
        self._counts: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()

    def keep(self, epoch: int, sender: str, message: Message) -> None:
        """What does not fit is dropped; catching up makes good the loss."""
        if self._counts[sender] >= limits.EARLY_MESSAGES_PER_PEER:
            return
        size = len(encode(message))
        if self._bytes[sender] + size <= limits.EARLY_BYTES_PER_PEER:
            self._by_epoch.setdefault(epoch, []).append((sender, message, size))
            self._counts[sender] += 1
            self._bytes[sender] += size

    def forget(self, sender: str) -> None:
        for kept in self._by_epoch.values():
            kept[:] = [each for each in kept if each[0] != sender]
        self._counts[sender] = self._bytes[sender] = 0

    def take(self, epoch: int) -> list[tuple[str, Message]]:
        """Those for `epoch`. Any for earlier epochs are discarded."""
        due = []
        for number in [number for number in self._by_epoch if number <= epoch]:
            for sender, message, size in self._by_epoch.pop(number):
                self._counts[sender] -= 1
                self._bytes[sender] -= size
                if number == epoch:
                    due.append((sender, message))
        return due
