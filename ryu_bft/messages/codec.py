"""Turns bytes into messages. Each kind of link has its own decoder, so a role cannot even
express what is not its job."""

from typing import Any

import msgspec

from ryu_bft.messages import catchup, closing, voting
from ryu_bft.messages.base import Message
from ryu_bft.messages.evidence import Proof, Standing
from ryu_bft.messages.records import Record
from ryu_bft.messages.service import (
    Answer,
    Assignment,
    Briefing,
    Busy,
    Query,
    Request,
    Rows,
)

WIRE_VERSION = 1


class MalformedError(Exception):
    """A peer sent something that no correct peer sends."""


class Decoder:
    def __init__(self, *kinds: Any) -> None:
        union = kinds[0]
        for kind in kinds[1:]:
            union |= kind
        self._decode = msgspec.msgpack.Decoder(union).decode

    def __call__(self, data: bytes) -> Message:
        try:
            message: Message = self._decode(data)
        except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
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
    catchup.FetchChunk,
    catchup.Chunk,
    catchup.AskEpoch,
    catchup.TellEpoch,
    Proof,
    Assignment,
)
from_client = Decoder(Request, Query)
from_reassigner = Decoder(Assignment, Query)
to_client = Decoder(Answer, Busy, Briefing, Proof, Rows, Standing)
from_store = Decoder(Record)
