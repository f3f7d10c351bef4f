"""Making the others take checkpoints that nobody needs."""

from collections.abc import Iterable
from random import Random

from msgspec.structs import replace

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.closing import Endorsement
from ryu_bft.lab.faults.base import Envelope, Fault
from ryu_bft.replica.node import Node


class Beggar(Fault):
    """Says that its state is wrong, and takes that back during each closing."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._true: Progress | None = None

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if isinstance(message, Progress):
            self._true, message = message, replace(message, wants_state=True)
        elif isinstance(message, Endorsement) and self._true:
            return (recipients, self._true), (recipients, message)
        return ((recipients, message),)
