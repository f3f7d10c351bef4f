"""How replicas compare progress and bring each other up to date."""

from typing import Annotated

from msgspec import Meta

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Digest, Message, Natural
from ryu_bft.common.messages.service import Replicas
from ryu_bft.common.messages.voting import InEpoch, Votes

# A point in the replicated history, and a hash of all that was applied up to there.
HashedPoint = tuple[Digest, Digest]


class CheckpointId(Message, frozen=True):
    epoch: Natural
    digest: Digest
    size: Annotated[int, Meta(ge=0, le=limits.SNAPSHOT_BYTES)]


class Progress(Message, frozen=True):
    """The heartbeat. `fingerprint` only hints that two sets of decisions differ."""

    epoch: Natural
    decided: Natural
    fingerprint: Natural
    checkpoint: CheckpointId | None
    oldest_closed: Natural
    silent: Replicas
    abstains: bool
    # Level 1 ends here.
    applied: Natural = 0
    is_closed: bool = False
    state_hashes: Annotated[tuple[HashedPoint, ...], Meta(max_length=4)] = ()
    wants_state: bool = False
    # In milliseconds: its own clock, and each replica's latest reading plus the time since.
    clock: Natural = 0
    echoes: Annotated[tuple[Natural, ...], Meta(max_length=limits.REPLICAS)] = ()
    # The number of the charter in whose order the echoes are.
    charter: Natural = 0


class Fetch(Message, frozen=True):
    epoch: Natural
    known: Annotated[tuple[Digest, ...], Meta(max_length=4 * limits.EPOCH_RUNS)]
    # One peer sends everything, and the others only vouch for the outcomes.
    only_word: bool = False


class Word(InEpoch, frozen=True):
    """The outcomes that the sender applied: for each run or segment, both digests."""

    outcomes: Annotated[tuple[tuple[Digest, Digest], ...], Meta(max_length=limits.WORKS_PER_EPOCH)]


class Want(Message, frozen=True):
    """Asks for runs, requests or outcomes by digest, and for the votes that certify some runs."""

    epoch: Natural
    parts: Annotated[tuple[Digest, ...], Meta(max_length=limits.PARTS_PER_MESSAGE)]
    certificates: Annotated[tuple[Digest, ...], Meta(max_length=limits.EPOCH_RUNS)] = ()


class Parts(InEpoch, frozen=True):
    """They stay encoded, so that one which nobody wants costs only its hash."""

    parts: Annotated[tuple[bytes, ...], Meta(max_length=limits.PARTS_PER_MESSAGE)]
    certificates: Annotated[tuple[Votes, ...], Meta(max_length=limits.EPOCH_RUNS)] = ()


class FetchChunk(Message, frozen=True):
    checkpoint: CheckpointId
    offset: Natural


class Chunk(Message, frozen=True):
    checkpoint: CheckpointId
    offset: Natural
    data: Annotated[bytes, Meta(min_length=1, max_length=limits.SNAPSHOT_CHUNK_BYTES)]


class AskEpoch(Message, frozen=True):
    """From a replica that lost its disk. The nonce keeps out answers given before the loss."""

    nonce: Natural


class TellEpoch(Message, frozen=True):
    nonce: Natural
    epoch: Natural
