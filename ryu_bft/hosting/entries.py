"""What a child is given, one entry at a time, and what it gives back for each."""

import msgspec

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.hosting import Continuation, HttpCall, HttpResponse

MICROSECONDS = 1_000_000


class Started(Message, frozen=True):
    """The first entry of a run."""


class Tick(Message, frozen=True):
    """Nothing has happened, but a timer is due."""


class Connected(Message, frozen=True):
    """It ends the switch's earlier session, if there is one."""

    session: int
    dpid: int


class Received(Message, frozen=True):
    data: bytes


class Disconnected(Message, frozen=True):
    pass


Input = Started | Tick | Connected | Received | Disconnected | HttpCall


class Entry(Message, frozen=True):
    """Indexes rise by one, across all runs. `time` is the agreed one, in microseconds."""

    index: int
    time: int
    sender: str
    input: Input


class Written(Message, frozen=True):
    """Whole OpenFlow messages for one switch."""

    switch: str
    continuation: Continuation
    messages: tuple[bytes, ...]


class Responded(Message, frozen=True):
    client: str
    call: int
    response: HttpResponse


class Output(Message, frozen=True):
    """All that the app did, from being given entry `index` until all its threads waited."""

    index: int
    written: tuple[Written, ...]
    responses: tuple[Responded, ...]
    due: int | None


decode_entry = msgspec.msgpack.Decoder(Entry).decode
decode_output = msgspec.msgpack.Decoder(Output).decode
