"""Fuzzing from the inside: messages that are well typed and validly signed, but make no sense."""

from collections import defaultdict, deque
from collections.abc import Iterable
from random import Random

from msgspec.structs import replace

from ryu_bft.common.messages.base import Message, Signed
from ryu_bft.lab.faults.base import Envelope, Fault
from ryu_bft.replica.node import Node


class Garble(Fault):
    """Changes one field of what it says, often to a value from another message of that type."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._seen: defaultdict[tuple[type, str], deque[object]] = defaultdict(
            lambda: deque(maxlen=16)
        )

    def overhear(self, sender: str, message: Message) -> None:
        for name in message.__struct_fields__:
            self._seen[type(message), name].append(getattr(message, name))

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        spared, victims = self.halves(recipients)
        return (spared, message), (victims, self._garble(message))

    def _garble(self, message: Message) -> Message:
        name = self.random.choice([n for n in message.__struct_fields__ if n != "signature"])
        value, seen = getattr(message, name), self._seen[type(message), name]
        seen.append(value)
        other = self.random.choice(seen) if self.random.random() < 0.3 else self._vary(value)
        message = replace(message, **{name: other})
        if isinstance(message, Signed) and message.signer == self.node.name:
            return self.ctx.keys.sign(message)
        return message

    def _vary(self, value: object) -> object:
        choice = self.random.choice
        if isinstance(value, Message) and value.__struct_fields__:
            return self._garble(value)
        if isinstance(value, bool):
            return not value
        if isinstance(value, int):
            return choice((0, max(0, value - 1), value + 1, value + 2, 2**63 - 1))
        if isinstance(value, bytes):
            return self.random.randbytes(len(value))
        if isinstance(value, tuple) and value:
            first, rest = value[0], value[1:]
            return choice(((), rest, (first,) * len(value), (*rest, self._vary(first))))
        return value
