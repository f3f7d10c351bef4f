"""A fault sits between a correct replica and its links, and holds the replica's key."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from random import Random

from msgspec.structs import replace

from ryu_bft.common import levels
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.closing import Outline, Report
from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.service import Request, Update
from ryu_bft.common.messages.voting import Forward, InEpoch
from ryu_bft.replica.node import Node

Envelope = tuple[tuple[str, ...], Message]


def update_in(message: Message) -> Update | None:
    """A hosted app's comes unsigned."""
    if isinstance(message, SealedUpdate):
        return message.update
    return message if isinstance(message, Update) else None


class Fault:
    """No fault at all; subclasses override what they corrupt."""

    def __init__(self, node: Node, random: Random) -> None:
        self.node = node
        self.ctx = node.ctx
        self.random = random
        self.alarm = math.inf

    def overhear(self, sender: str, message: Message) -> None:
        """Sees what the replica receives."""

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        return ((recipients, message),)

    def invent(self, now: float) -> Iterable[Envelope]:
        """Messages that the replica never meant to send."""
        return ()

    def corrupt(self, outgoing: Iterable[Envelope], now: float) -> list[Envelope]:
        rewritten = [envelope for each in outgoing for envelope in self.rewrite(*each)]
        return self._as_taken([*rewritten, *self.invent(now)])

    def _as_taken(self, envelopes: Iterable[Envelope]) -> list[Envelope]:
        """The gateway takes an update and its seal only one by one."""
        taken: list[Envelope] = []
        for recipients, message in envelopes:
            member = self.node.machine.roster.get(recipients[0]) if recipients else None
            if isinstance(message, SealedUpdate) and member and member.role == "gateway":
                taken += (recipients, message.update), (recipients, message.seal)
            else:
                taken.append((recipients, message))
        return taken

    def is_due(self, now: float, every: float) -> bool:
        if math.isfinite(self.alarm) and now < self.alarm:
            return False
        self.alarm = now + every
        return True

    def seal(self, update: Update) -> Envelope:
        return (update.switch,), SealedUpdate(self.ctx.keys.sign(Seal.of(update)), update)

    @property
    def reports_by_digest(self) -> bool:
        return levels.DIGEST_REPORTS.at(self.node.consensus.epoch.level)

    def empty_report(self, epoch: int) -> Report | Outline:
        form = Outline if self.reports_by_digest else Report
        return self.ctx.keys.sign(form(epoch, (), (), ()))

    def halves(self, recipients: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        chosen = tuple(name for name in recipients if self.random.random() < 0.5)
        return chosen, tuple(name for name in recipients if name not in chosen)


class Silent(Fault):
    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        return ()


class Slow(Fault):
    """Late by most of a timeout: too slow to be of use, yet never silent."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._queue: deque[tuple[float, Envelope]] = deque(maxlen=100_000)

    def corrupt(self, outgoing: Iterable[Envelope], now: float) -> list[Envelope]:
        delay = 0.6 * self.ctx.committee.settings.timeout
        self._queue.extend((now + delay, envelope) for envelope in outgoing)
        due = []
        while self._queue and self._queue[0][0] <= now:
            due.append(self._queue.popleft()[1])
        self.alarm = self._queue[0][0] if self._queue else math.inf
        return due


class Replay(Fault):
    """Sends again what it said or heard long ago: votes, certificates, updates and requests."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._memory: deque[Envelope] = deque(maxlen=512)

    def overhear(self, sender: str, message: Message) -> None:
        if isinstance(message, Request):
            self._memory.append((self.ctx.membership.peers, Forward(message)))
        elif sender in self.ctx.membership.peers and not isinstance(message, Progress):
            self._memory.append((self.ctx.membership.peers, message))

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if not isinstance(message, Progress):
            self._memory.append((recipients, message))
        return ((recipients, message),)

    def invent(self, now: float) -> Iterator[Envelope]:
        if not (self.is_due(now, self.ctx.committee.settings.heartbeat) and self._memory):
            return
        for recipients, message in self.random.choices(self._memory, k=8):
            if isinstance(message, InEpoch):
                # The envelope is unsigned, so it can be made to look current.
                message = replace(message, epoch=self.node.consensus.epoch.number)
            yield recipients, message
