"""What is said about a hosted Ryu app. docs/hosting.md describes the whole."""

from typing import Annotated, Literal

from msgspec import Meta

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Digest, Message, Name, Natural

# Why a replica cannot go on with this run of the app.
Trouble = Literal["hung", "crashed", "differs", "forgotten", "changed", "stalled"]
Step = Literal["part", "last", "open", "send", "receive", "close"]
CopyCondition = Trouble | Literal["starting", "replaying", "running"]
# Why all copies were replaced.
Cause = Trouble | Literal["first", "asked"]
Stage = Literal["snapshot", "trial", "done", "refused"]
CodeHash = Annotated[bytes, Meta(max_length=32)]
Problem = Annotated[str, Meta(max_length=limits.PROBLEM_CHARACTERS)]
Unkept = Annotated[
    tuple[Annotated[str, Meta(max_length=limits.UNKEPT_CHARACTERS)], ...],
    Meta(max_length=limits.UNKEPT),
]
Headers = tuple[tuple[str, str], ...]

# Queries that a replica answers from its child, and not from the replicated state.
QUERY = b"\0app/"
HEALTH_QUERY = QUERY + b"health"
RESPONSE_QUERY = QUERY + b"response/"
# A `MessageCounts` for each switch.
COUNTS_QUERY = QUERY + b"counts"
# One row, with the end of the app's log. It may hold secrets, so only an administrator gets it.
LOG_QUERY = QUERY + b"log"

# The two reasons for which a guard's traffic is refused: try again, and start over.
BUSY, NO_SESSION = "the app is busy", "there is no such session"
# The status of every call to an app that serves no HTTP.
NO_ROUTES = "501 Not Implemented"
# A call to find that out. No app has this path.
PROBE_PATH = "/.ryu-bft"
# The copy itself answers this, with a byte for each version of OpenFlow that the app speaks.
VERSIONS_PATH = PROBE_PATH + "/versions"
# The statuses of a WebSocket that the app has accepted, and of one that is over.
SWITCHING, GONE = "101 Switching Protocols", "410 Gone"


# The payloads of a `Feed`


class Traffic(Message, frozen=True):
    """The next bytes from a switch. A session is one connection of it; number 0 opens that.

    From `levels.OPENFLOW_VERSIONS`, the data of number 0 may be a hello. Its header has the
    connection's version, and its bitmap those that the switch offers.
    """

    session: Natural
    number: Natural
    data: bytes


class HttpCall(Message, frozen=True):
    method: Annotated[str, Meta(pattern=r"\A[A-Z]{1,16}\Z")]
    target: str
    headers: Headers
    body: bytes


# Ends the app as Ctrl-C would. Its method is one that only an administrator may use.
INTERRUPT = HttpCall("INTERRUPT", PROBE_PATH, (), b"")


class HttpStep(HttpCall, frozen=True):
    """From `levels.HTTP_STEPS`: one step of an exchange, which the caller has numbered at random.

    An upload is parts, and the call itself with the last. A WebSocket is opened by a call, and then
    carries bytes. Only `last`, `open` and `receive` get a response.
    """

    step: Step
    exchange: Natural
    # How much of an upload came before; or has been received, so that asking again is safe.
    offset: Natural = 0


class Pulse(Message, frozen=True):
    """A replica's clock, in microseconds, and how it fares with one run of the app."""

    time: Natural
    run: Natural = 0
    # It has dealt with the journal up to this entry.
    settled: Natural = 0
    # When the app's next timer is due.
    due: Natural | None = None
    trouble: Trouble | None = None
    # Whose input the app hung or crashed on.
    culprit: Name = ""
    # Switches that have a session, and whose guard it has not heard for a while.
    absent: Annotated[tuple[Name, ...], Meta(max_length=limits.ABSENT_PER_PULSE)] = ()


class Origin(Message, frozen=True):
    """Where a packet came from: a port, and the host's MAC address. Without one, the whole port."""

    port: Annotated[int, Meta(ge=0, lt=2**32)]
    source: Annotated[bytes, Meta(max_length=6)] = b""

    def covers(self, other: "Origin") -> bool:
        return not self.port or (self.port == other.port and self.source in (b"", other.source))


# No port has this number. Whatever is not a packet comes from the guard or the client itself.
WHOLE_SENDER = Origin(0)


class Suspect(Message, frozen=True):
    """What a copy was given last before it hung or crashed: one message of a journal entry."""

    index: Natural
    position: Natural = 0
    origin: Origin = WHOLE_SENDER


class SnapshotOffer(Message, frozen=True):
    """What a copy's memory was after entry `index`, or what of it cannot be kept."""

    index: Natural
    digest: Digest
    size: Annotated[int, Meta(ge=0, le=limits.APP_SNAPSHOT_BYTES)]
    unkept: Unkept = ()


class TrialResult(Message, frozen=True):
    renewal: Natural
    code: CodeHash
    problem: Problem = ""


class DetailedPulse(Pulse, frozen=True):
    """From `levels.DETAILED_PULSES`, where `time` is elapsed time that no step of a clock moves."""

    wall: Natural = 0
    # How many inputs of this run it knows to be skipped.
    skips: Natural = 0
    suspect: Suspect | None = None
    # How often it knows this run to be restored; and the last entry that its copy has dealt with.
    generation: Natural = 0
    position: Natural = 0
    is_running: bool = False
    # Each only while the journal waits for it.
    code: CodeHash = b""
    offer: SnapshotOffer | None = None
    trial: TrialResult | None = None
    # If it was made while the journal was dormant, the agreed time as that began.
    dormant_since: Natural = 0
    # With that: the replica has just started, and cannot know how long the journal has slept.
    is_clock_new: bool = False


class SnapshotPart(Message, frozen=True):
    index: Natural
    number: Natural
    data: bytes


class Restart(Message, frozen=True):
    """An administrator starts the app afresh."""


class Reload(Message, frozen=True):
    """An administrator has the app's files loaded anew, and its memory kept."""


# Between replicas


class OutputHash(Message, frozen=True, tag="Mark"):
    """`chain` covers all that the app wrote in this run, up to and with entry `index`."""

    index: Natural
    chain: Digest
    # Four bytes for each of the entry's first messages, to find the one that differs.
    checksums: Annotated[bytes, Meta(max_length=4 * limits.CHECKSUMS_PER_OUTPUT_HASH)]


class Vouch(Message, frozen=True):
    """What a replica's child wrote. It is unsigned, and holds for the entries after `since`."""

    since: Natural
    output_hashes: Annotated[
        tuple[OutputHash, ...], Meta(max_length=limits.OUTPUT_HASHES_PER_VOUCH)
    ]


# Between a guard and a replica


class Continuation(Message, frozen=True):
    """Opens each update for a hosted app: whose bytes follow, and after which update."""

    session: Natural
    previous: Natural
    closes: bool = False


class ResumedContinuation(Continuation, frozen=True):
    """Opens the first update of restored copies, which may follow any from `previous` on.

    It holds what they wrote for several entries. Each piece is an index and a count of messages.
    """

    pieces: Annotated[
        tuple[tuple[Natural, Natural], ...], Meta(max_length=limits.PIECES_PER_RESUMPTION)
    ] = ()


class Following(Message, frozen=True):
    """A guard's session, and the last update that it has passed on. Session 0 is none."""

    session: Natural
    last: Natural


class Hangup(Message, frozen=True):
    """The session is over. With `last`, only because what follows that update is lost."""

    session: Natural
    last: Natural | None = None


# To clients


class HttpResponse(Message, frozen=True):
    status: str
    headers: Headers
    body: bytes


class AppRun(Message, frozen=True, tag="Run"):
    """One life of the app, which began with journal entry `start`."""

    number: Natural = 0
    start: Natural = 0
    time: Natural = 0
    cause: Cause = "first"
    culprit: Name = ""


class Difference(Message, frozen=True):
    """This replica's side of the first message that another's child wrote otherwise."""

    index: Natural
    switch: Name
    message: Annotated[bytes, Meta(max_length=limits.EXHIBIT_BYTES)]


class Health(Message, frozen=True):
    """A replica's own word about its child."""

    run: AppRun
    state: CopyCondition
    behind: Natural
    can_replay: bool
    sessions: Annotated[tuple[Name, ...], Meta(max_length=limits.MEMBERS)]
    barred: Annotated[tuple[Name, ...], Meta(max_length=limits.MEMBERS)]
    dissenters: Annotated[tuple[Name, ...], Meta(max_length=limits.REPLICAS)]
    difference: Difference | None
    log: Annotated[str, Meta(max_length=4096)]


class MessageCounts(Message, frozen=True):
    """The OpenFlow messages between a copy and one switch, since its replica started."""

    switch: Name
    received: Natural
    packet_ins: Natural
    sent: Natural
    flow_mods: Natural
    packet_outs: Natural


class Renewal(Message, frozen=True):
    """A plan to replace all copies, which was made when `after` was the newest entry."""

    number: Natural
    cause: Cause
    keeps_memory: bool
    # How far it has come, and since when.
    stage: Stage
    time: Natural
    after: Natural
    problem: Problem = ""

    @property
    def is_open(self) -> bool:
        return self.stage in ("snapshot", "trial")

    @property
    def is_for_same_code(self) -> bool:
        return self.cause == "forgotten"


class MemoryHealth(Message, frozen=True):
    """The row after `Health`, from `levels.APP_SNAPSHOTS`. Its times are dates."""

    apps: tuple[str, ...]
    code: CodeHash
    # How often this run has been restored, when it last was, and why.
    restores: Natural
    restored: Natural
    cause: Cause
    snapshot_time: Natural
    snapshot_bytes: Natural
    unkept: Unkept
    # The latest renewal, and the latest that an administrator asked for.
    renewal: Renewal | None
    ordered: Renewal | None
