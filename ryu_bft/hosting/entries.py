"""What a child is given, one entry at a time, and what it gives back for each."""

from collections.abc import Callable

import msgspec

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.hosting import (
    WHOLE_SENDER,
    Continuation,
    HttpCall,
    HttpResponse,
    HttpStep,
    Origin,
)
from ryu_bft.common.openflow import wire

MICROSECONDS = 1_000_000
# How long a copy waits for a good moment to take a snapshot.
SNAPSHOT_WAIT = 2 * MICROSECONDS


class Started(Message, frozen=True):
    """The first entry of a run."""


class StartedWithGateway(Started, frozen=True):
    """A gateway is enrolled, so the app may wait for it."""


class GatewayConnected(Message, frozen=True):
    """As `Connected`. Its reports then come as a switch's bytes do."""

    session: int


class Tick(Message, frozen=True):
    """Nothing has happened, but a timer is due."""


class Connected(Message, frozen=True):
    """It ends the switch's earlier session, if there is one."""

    session: int
    dpid: int


class Greeted(Connected, frozen=True):
    """With the connection's version of OpenFlow, and those that the switch offers. Else it is 1.3.

    If the app would choose another, it writes a hello with its own versions, and hangs up.
    """

    version: int
    offered: tuple[int, ...]


class Received(Message, frozen=True):
    data: bytes


class Screened(Message, frozen=True):
    """Like `Received`, but the app gets one message at a time, and some not at all."""

    data: bytes
    barred: tuple[Origin, ...] = ()
    # Positions among the messages that end in `data`.
    skipped: tuple[int, ...] = ()

    def admits(self, position: int, origin: Origin) -> bool:
        return position not in self.skipped and not any(bar.covers(origin) for bar in self.barred)


class Disconnected(Message, frozen=True):
    pass


class SkippedCall(Message, frozen=True):
    """In place of an HTTP call that the app failed on, and of its sender's next ones."""


class TakeSnapshot(Message, frozen=True):
    """The output of this entry has the app's memory; or, if calls are open, one soon after."""


class Restore(Message, frozen=True):
    """In place of `Started`, with the index and time of the entry that gave `data`.

    It is in no journal. The entries up to `resumes` were given to earlier copies too.
    """

    data: bytes
    resumes: int


class Resumed(Message, frozen=True):
    """Restored copies take over here. Each session gets a `Written`, if only an empty one."""


Input = (
    Started
    | StartedWithGateway
    | GatewayConnected
    | Tick
    | Connected
    | Greeted
    | Received
    | Screened
    | Disconnected
    | HttpCall
    | HttpStep
    | SkippedCall
    | TakeSnapshot
    | Restore
    | Resumed
)


class Entry(Message, frozen=True):
    """Indexes rise by one, across all runs. `time` is the agreed one, in microseconds."""

    index: int
    time: int
    sender: str
    input: Input

    @property
    def wall(self) -> int:
        """Timers follow `time`, and the app's date is this."""
        return self.time


class SkewedEntry(Entry, frozen=True):
    """Once the replicas' wall clocks have stepped away from the agreed time."""

    skew: int

    @property
    def wall(self) -> int:
        return self.time + self.skew


class Written(Message, frozen=True):
    """Whole OpenFlow messages for one switch, or orders for the gateway."""

    switch: str
    continuation: Continuation
    messages: tuple[bytes, ...]


class Responded(Message, frozen=True):
    client: str
    call: int
    response: HttpResponse


class Memory(Message, frozen=True):
    """A snapshot, which is the same on all copies. Or else what cannot be kept, with the remedy."""

    data: bytes
    unkept: tuple[str, ...] = ()


class AppOutput(Message, frozen=True, tag="Output"):
    """All that the app did, from being given entry `index` until all its threads waited."""

    index: int
    written: tuple[Written, ...]
    responses: tuple[Responded, ...]
    due: int | None
    memory: Memory | None = None


def origin_of(raw: bytes) -> Origin:
    """Of one OpenFlow message, which may be a liar's."""
    try:
        port, packet = wire.parse_packet_in(raw) if raw[1] == wire.Type.PACKET_IN else (0, b"")
    except MalformedError:
        return WHOLE_SENDER
    return Origin(port, packet[6:12]) if 0 < port < 2**32 else WHOLE_SENDER


decode_entry: Callable[[bytes], Entry] = msgspec.msgpack.Decoder(Entry | SkewedEntry).decode
decode_output = msgspec.msgpack.Decoder(AppOutput).decode
