"""How replicas compare progress and bring each other up to date."""

from typing import Annotated

from msgspec import Meta

from ryu_bft import limits
from ryu_bft.messages.base import Digest, Message, Natural
from ryu_bft.messages.service import Replicas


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


class Fetch(Message, frozen=True):
    epoch: Natural
    known: Annotated[tuple[Digest, ...], Meta(max_length=4 * limits.EPOCH_RUNS)]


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
