"""Attacks on what is named by digest: outcomes, and the parts of reports."""

from collections.abc import Iterable, Iterator
from random import Random

from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, digest_of
from ryu_bft.common.messages.catchup import Parts, Word
from ryu_bft.common.messages.closing import Handover, Outline
from ryu_bft.common.messages.service import Change, Outcome
from ryu_bft.common.messages.voting import Commit
from ryu_bft.lab.faults.base import Envelope, Fault
from ryu_bft.replica.node import Node

_FORGERY = Outcome((), (Change("forged", 0, (("key", b"value"),), ()),))


class FalseWord(Fault):
    """Vouches for one false outcome, for all work and before anyone else, and signs nothing."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._heard_of: list[Word] = []

    def overhear(self, sender: str, message: Message) -> None:
        if isinstance(message, Commit) and self.reports_by_digest:
            self._heard_of.append(Word(message.epoch, ((message.run, b""),)))

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if isinstance(message, Commit) and self.reports_by_digest:
            message = Word(message.epoch, ((message.run, b""),))
        return (
            _falsify(recipients, message) if isinstance(message, Word) else [(recipients, message)]
        )

    def invent(self, now: float) -> Iterator[Envelope]:
        while self._heard_of:
            yield from _falsify(self.ctx.membership.peers, self._heard_of.pop())


def _falsify(recipients: tuple[str, ...], word: Word) -> list[Envelope]:
    lie = Word(word.epoch, tuple((work, _FORGERY.digest) for work, _ in word.outcomes))
    return [(recipients, lie), (recipients, Parts(word.epoch, (_FORGERY.raw,)))]


class Phantom(Fault):
    """Its reports name runs, certificates or requests that it never supplies, and blame others."""

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if not (isinstance(message, Handover) and isinstance(message.report, Outline)):
            return ((recipients, message),)
        # The same for accomplices, and for every handover of one epoch.
        epoch, dice = message.epoch, Random(message.epoch)
        phantoms = tuple(digest_of((epoch, number)) for number in range(8))
        # Runs that it has merely heard of, and so can supply, but without a certificate.
        heard = tuple(self.node.consensus.epoch.ledger.entries)[: limits.EPOCH_RUNS]
        field, names = dice.choice(
            [("voted", phantoms), ("waiting", phantoms), ("certified", heard), ("voted", heard)]
        )
        outline = replace(message.report, avoided=self.ctx.membership.peers, wants_checkpoint=True)
        report = self.ctx.keys.sign(replace(outline, **{field: names}))
        return ((recipients, replace(message, report=report)),)
