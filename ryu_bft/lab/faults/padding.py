"""Making what a peer stores or passes on as large as its type allows."""

from collections.abc import Iterable
from typing import TypeVar

from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, Signed
from ryu_bft.common.messages.closing import Endorsement, Outline, Ratification
from ryu_bft.common.messages.evidence import Seal
from ryu_bft.common.messages.voting import Confirm, Output, Vote
from ryu_bft.lab.faults.base import Envelope, Fault

M = TypeVar("M", bound=Message)

# A name is limited in characters, and each of these takes four bytes.
_WIDEST_NAME = "\U0010ffff" * 64
_SIGNATURES = Vote, Confirm, Endorsement, Ratification, Output, Seal


class Padding(Fault):
    """Its proofs and reports stay valid, but are filled up with names that nobody has."""

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        return ((recipients, self._padded(message)),)

    def _padded(self, message: M) -> M:
        if isinstance(message, Signed) and message.signer != self.node.name:
            return message
        changes: dict[str, object] = {}
        if isinstance(message, Outline):
            changes["avoided"] = (_WIDEST_NAME,) * limits.REPLICAS
        for field in message.__struct_fields__:
            value = getattr(message, field)
            if isinstance(value, Message) and (padded := self._padded(value)) is not value:
                changes[field] = padded
            elif isinstance(value, tuple) and value and isinstance(value[0], _SIGNATURES):
                junk = replace(value[0], signer=_WIDEST_NAME)
                changes[field] = value + (junk,) * (limits.REPLICAS - len(value))
        if not changes:
            return message
        message = replace(message, **changes)
        return self.ctx.keys.sign(message) if isinstance(message, Signed) else message
