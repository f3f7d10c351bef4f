"""The history: who changed what, and which rules came of it."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from ryu_bft.common.messages.base import Message, Name, Natural
from ryu_bft.common.messages.hosting import PROBE_PATH, Reload, Restart
from ryu_bft.common.messages.service import Body, ChangeKind

# Followed by a `HistorySelection`.
QUERY = b"\0history/"
# A hosted app's copy answers this itself. It is a POST, so only an administrator may ask.
APP_RULES_PATH = PROBE_PATH + "/history"


class HistorySelection(Struct, frozen=True, array_like=True):
    """Narrows an answer roughly. The client does the rest."""

    member: Name | None = None
    since: Natural = 0
    until: Natural = 2**63 - 1
    # An entry's bytes must contain them all.
    fragments: Annotated[tuple[bytes, ...], Meta(max_length=4)] = ()
    # None stands for all.
    kinds: Annotated[tuple[ChangeKind, ...], Meta(max_length=4)] | None = None

    def covers(self, time: int) -> bool:
        return self.since <= time <= self.until


class LoggedChange(Message, frozen=True, gc=False):
    member: str
    kind: ChangeKind
    # A request's counter, which its signer takes from its clock: nanoseconds since 1970.
    time: int
    # An encoded `ChangeCause`.
    cause: bytes
    answer: bytes = b""
    flows: tuple[str, ...] = ()
    # A switch, the version that it got, and a flow-mod, meter-mod or group-mod.
    rules: tuple[tuple[str, int, bytes], ...] = ()
    # For each switch, how many more there were than an entry holds.
    omitted: tuple[tuple[str, int], ...] = ()


class DroppedChanges(Message, frozen=True):
    """So many of a member's entries are gone: all of this kind up to that time."""

    member: str
    kind: ChangeKind
    count: int
    until: int


class Misdated(Message, frozen=True):
    """One replica's own word: it applied the entry that is dated `time` at `seen`."""

    member: str
    kind: ChangeKind
    time: int
    seen: Natural


class AppRules(Message, frozen=True):
    """A copy's answer. Its run began with this entry of the journal, at this time."""

    start: int
    time: int
    rows: tuple[bytes, ...]


# Causes that are not a request's own body


class LongRequest(Message, frozen=True):
    name: str
    size: int


class RestoredFromBackup(Message, frozen=True):
    pass


class AppCall(Message, frozen=True):
    """The start of an HTTP call. Its headers may hold passwords, and are left out."""

    method: str
    target: str
    body: bytes
    size: int


class AppMessage(Message, frozen=True):
    """The start of an OpenFlow message from a switch."""

    head: bytes


class AppEvent(Message, frozen=True):
    """Any other input, by the name of its type."""

    name: str


ChangeCause = (
    Body | Restart | Reload | LongRequest | RestoredFromBackup | AppCall | AppMessage | AppEvent
)
HistoryRow = LoggedChange | DroppedChanges | Misdated

decode_selection = msgspec.msgpack.Decoder(HistorySelection).decode
