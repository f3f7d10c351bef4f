"""What a fault plug-in subclasses, and the fault that runs it."""

import heapq
import math
from collections.abc import Iterable, Iterator
from itertools import count
from random import Random
from typing import Any, ClassVar, TypeVar

from msgspec.structs import replace

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message, Signed
from ryu_bft.common.messages.service import Update
from ryu_bft.lab.faults.base import Envelope, Fault, update_in
from ryu_bft.replica.node import Node

M = TypeVar("M", bound=Message)

# Beyond this many, the message that is due first leaves early.
_MOST_HELD = 100_000


class Attack:
    """Stands between a correct replica and its links, and holds the replica's key."""

    def __init__(self, keys: Keyring, peers: tuple[str, ...], random: Random) -> None:
        self.me: str = keys.name
        self.peers = peers
        self.random = random
        self.now = 0.0
        self.__keys = keys
        self._sent: list[tuple[str, Message, float]] = []
        self.start()

    def start(self) -> None:
        """Set up attributes."""

    def on_send(self, recipient: str, message: Message) -> None:
        """The replica wants to send this. Only what is passed to `send` leaves."""
        self.send(recipient, message)

    def on_receive(self, sender: str, message: Message) -> None:
        """The replica gets it too."""

    def on_tick(self) -> None:
        """At each heartbeat."""

    def send(self, recipient: str, message: Message, delay: float = 0.0) -> None:
        if not (isinstance(recipient, str) and isinstance(message, Message)):
            raise TypeError("`send` takes one member's name, and a message")
        self._sent.append((recipient, message, delay))

    def forge(self, message: M, **changes: Any) -> M:
        """A copy with other fields. If the message has a signature, it gets this replica's."""
        forged = replace(message, **changes)
        return self.__keys.sign(forged) if isinstance(forged, Signed) else forged


class Attacker(Fault):
    """`load_fault` makes a subclass for each attack. That sees updates without their seals."""

    attack_type: ClassVar[type[Attack]]

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._attack = self.attack_type(self.ctx.keys, self.ctx.membership.peers, random)
        self._held: list[tuple[float, int, Envelope]] = []
        self._order = count()
        self._tick_at = 0.0

    def overhear(self, sender: str, message: Message) -> None:
        self._attack.now = max(self._attack.now, self.ctx.clock.now)
        self._attack.on_receive(sender, message)

    def corrupt(self, outgoing: Iterable[Envelope], now: float) -> list[Envelope]:
        attack = self._attack
        attack.now, attack.peers = now, self.ctx.membership.peers
        if now >= self._tick_at:
            self._tick_at = now + self.ctx.committee.settings.heartbeat
            attack.on_tick()
        self._hold(now)
        for recipients, message in outgoing:
            for recipient in recipients:
                attack.on_send(recipient, update_in(message) or message)
            self._hold(now, message)
        due = list(self._due(now))
        self.alarm = min(self._tick_at, self._held[0][0] if self._held else math.inf)
        return due

    def _hold(self, now: float, original: Message | None = None) -> None:
        sent, self._attack._sent = self._attack._sent, []
        for recipient, message, delay in sent:
            if isinstance(message, Update):
                is_true = original is not None and message == update_in(original)
                message = original if original and is_true else self.seal(message)[1]
            heapq.heappush(self._held, (now + delay, next(self._order), ((recipient,), message)))

    def _due(self, now: float) -> Iterator[Envelope]:
        while self._held and (self._held[0][0] <= now or len(self._held) > _MOST_HELD):
            yield heapq.heappop(self._held)[2]
