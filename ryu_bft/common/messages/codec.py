"""Turns bytes into messages. Each kind of link has its own decoder, so a role cannot even
express what is not its job."""

from functools import cache
from typing import Any

import msgspec

from ryu_bft.common import levels, limits
from ryu_bft.common.messages import catchup, closing, voting
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.charter import Knows, Succession
from ryu_bft.common.messages.evidence import Proof, Seal, Standing
from ryu_bft.common.messages.health import GuardReport, Ping
from ryu_bft.common.messages.hosting import Following, Hangup, Vouch
from ryu_bft.common.messages.records import Record
from ryu_bft.common.messages.service import (
    Answer,
    Assignment,
    Briefing,
    Busy,
    Query,
    Request,
    Rows,
    Update,
)


class MalformedError(Exception):
    """A peer sent something that no correct peer sends."""


class Decoder:
    def __init__(self, *kinds: Any) -> None:
        self.kinds = kinds
        union = kinds[0]
        for kind in kinds[1:]:
            union |= kind
        self._decode = msgspec.msgpack.Decoder(union).decode

    def __call__(self, data: bytes) -> Message:
        try:
            message: Message = self._decode(data)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise MalformedError(str(error)) from None
        return message


from_peer = Decoder(
    voting.PrePrepare,
    voting.Prepare,
    voting.Commit,
    voting.OptimisticCommit,
    voting.PreReply,
    voting.Confirming,
    voting.Decision,
    voting.Forward,
    closing.Complaints,
    closing.Handover,
    closing.Proposal,
    closing.Endorsement,
    closing.Ratification,
    closing.ViewChange,
    closing.Closed,
    catchup.Progress,
    catchup.Fetch,
    catchup.Word,
    catchup.Want,
    catchup.Parts,
    catchup.FetchChunk,
    catchup.Chunk,
    catchup.AskEpoch,
    catchup.TellEpoch,
    Proof,
    Assignment,
    Vouch,
    Succession,
    Knows,
)
from_client = Decoder(Request, Query, Knows)
from_reassigner = Decoder(Request, Assignment, Query, Knows)
from_gateway = Decoder(Request, Following, GuardReport, Proof, Knows)
to_gateway = Decoder(Update, Seal, Hangup, Ping, Answer, Busy, Briefing, Proof, Succession)
to_client = Decoder(Answer, Busy, Briefing, Proof, Rows, Standing, Succession)
from_stranger = Decoder(Succession, Knows)
from_store = Decoder(Record)


@cache
def from_peer_with(own: tuple[type[Message], ...]) -> Decoder:
    """For a protocol that has messages of its `own`."""
    return Decoder(*from_peer.kinds, *own)


def peer_frame(replicas: int, level: int) -> int:
    """How long any message from a peer may be."""
    reports = 0 if levels.DIGEST_REPORTS.at(level) else (replicas + 2) * limits.REPORT_BYTES
    return max(limits.PEER_FRAME_BYTES, reports)


def peer_limit(raw: bytes, replicas: int, level: int) -> int:
    """How long a peer's message may be, judged by its type alone, before decoding costs much."""
    # Every message is a short array that starts with a short string.
    is_usual = len(raw) > 1 and raw[0] >> 4 == 0b1001 and raw[1] >> 5 == 0b101
    kind = raw[2 : 2 + (raw[1] & 0x1F)] if is_usual else b""
    if kind in (b"Parts", b"Chunk"):
        return limits.PEER_FRAME_BYTES
    if not levels.DIGEST_REPORTS.at(level) and kind in (
        b"Handover",
        b"Proposal",
        b"Closed",
        b"Assignment",
    ):
        return peer_frame(replicas, level)
    if kind in (b"Handover", b"Proposal", b"Closed"):
        return limits.ENCLOSED_BYTES + (replicas + 1) * limits.CLOSING_BYTES_PER_REPLICA
    return limits.REQUEST_BYTES + limits.KIB if kind == b"Forward" else 2 * limits.RUN_BYTES


def read_peer(
    raw: bytes, replicas: int, level: int, own: tuple[type[Message], ...] = ()
) -> Message | None:
    """None for what only an earlier level allows: its sender may not have caught up yet."""
    if len(raw) <= peer_limit(raw, replicas, level):
        return from_peer_with(own)(raw) if own else from_peer(raw)
    if len(raw) <= peer_limit(raw, replicas, levels.LOWEST):
        return None
    raise MalformedError(f"{len(raw)} bytes are too many for a message of its type")
