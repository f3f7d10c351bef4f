"""How a client asks what the application would do, without anything being done."""

from typing import Annotated

from msgspec import Meta

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, Name
from ryu_bft.common.messages.service import Command, PacketIn

# Followed by an encoded `Rehearse`. The only row is a `Rehearsed`.
QUERY = b"#rehearse/"
# Followed by a switch's name. The only row is the encoded messages of its agreed configuration.
RULES_QUERY = QUERY + b"rules/"


class Rehearse(Message, frozen=True):
    """Packet-ins, each with its switch, one after another; then perhaps the asker's command."""

    packets: Annotated[tuple[tuple[Name, PacketIn], ...], Meta(max_length=limits.REHEARSED_PACKETS)]
    command: Command | None = None


class Rehearsed(Message, frozen=True):
    """What becomes of the last of them, and what all together would send to each switch."""

    forward: bool
    reply: bytes | None
    # As in `Transaction.note_drop`, or "refused". Empty if the application gives no reason.
    cause: str
    reason: str
    openflow: tuple[tuple[Name, tuple[bytes, ...]], ...]
