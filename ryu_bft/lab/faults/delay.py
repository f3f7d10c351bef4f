"""Ways to slow the cluster down without signing anything false, or ever falling silent."""

from collections.abc import Iterable
from random import Random

from msgspec.structs import replace

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Chunk, Parts, Progress
from ryu_bft.common.messages.closing import Outline, Proposal
from ryu_bft.common.messages.service import Answer
from ryu_bft.common.messages.voting import (
    Commit,
    Confirming,
    Decision,
    Prepare,
    PreReply,
    ProtocolMessage,
)
from ryu_bft.lab.faults.base import Envelope, Fault, update_in
from ryu_bft.replica.node import Node

_VOTES = Prepare | PreReply
_AFTER_VOTES = Confirming | Commit | Decision | Parts | ProtocolMessage


class Withhold(Fault):
    """Never votes, and keeps its outcomes to itself."""

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        return () if isinstance(message, _VOTES | _AFTER_VOTES) else ((recipients, message),)


class SpoilVote(Fault):
    """Sends its vote to one peer only, badly signed, so that peer decides and cannot prove it."""

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if isinstance(message, _VOTES):
            spoilt = replace(message.vote, signature=bytes(64))
            return ((recipients[:1], replace(message, vote=spoilt)),)
        if isinstance(message, ProtocolMessage):
            spoilt_ballots = {
                k: replace(b, signature=bytes(64)) for k, b in message.ballots().items()
            }
            return ((recipients[:1], replace(message, **spoilt_ballots)),)
        is_of_help = isinstance(message, _AFTER_VOTES | Answer) or update_in(message)
        return () if is_of_help else ((recipients, message),)


class MuteCoordinator(Fault):
    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        return () if isinstance(message, Proposal) else ((recipients, message),)


class Cunning(Fault):
    """Holds back its votes and proposals, but behaves for as long as reports say it is avoided."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._is_avoided = False

    def overhear(self, sender: str, message: Message) -> None:
        if isinstance(message, Proposal):
            outlines = [each for each in message.value.reports if isinstance(each, Outline)]
            self._is_avoided = any(self.node.name in outline.avoided for outline in outlines)

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        is_missed = isinstance(message, _VOTES | _AFTER_VOTES | Proposal)
        return () if is_missed and not self._is_avoided else ((recipients, message),)


class Echo(Fault):
    """Offers the checkpoint of the peer it has not heard from for longest, and never serves it."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._last_words: dict[str, Progress] = {}

    def overhear(self, sender: str, message: Message) -> None:
        if isinstance(message, Progress) and message.checkpoint:
            self._last_words.pop(sender, None)
            self._last_words[sender] = message

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if isinstance(message, Progress) and self._last_words:
            message = replace(message, checkpoint=next(iter(self._last_words.values())).checkpoint)
        return () if isinstance(message, Chunk) else ((recipients, message),)
