"""The OpenFlow connection between a guard and a replica.

Packet-ins, flow-mods and the rest travel as themselves. Experimenter messages add what OpenFlow
lacks: a signature before each packet-in, a header before the messages of each update, and the
notes (answers, confirmations, proofs) that have no OpenFlow form.
"""

import struct
from enum import IntEnum

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, Natural, Signature, encode
from ryu_bft.common.messages.charter import Knows, Succession
from ryu_bft.common.messages.codec import Decoder, MalformedError
from ryu_bft.common.messages.evidence import Proof, Seal, SealedUpdate
from ryu_bft.common.messages.health import GuardReport, Ping
from ryu_bft.common.messages.hosting import Continuation, Following, Hangup, ResumedContinuation
from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.messages.service import (
    Answer,
    Briefing,
    Busy,
    Installed,
    PacketIn,
    Request,
    Update,
)
from ryu_bft.common.messages.tables import TableReply, TableRequest
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type

# An OUI with the "locally administered" bit set, so it is nobody's.
EXPERIMENTER = 0x0002BF70
_EXTENSION = struct.Struct("!II")
_NOTE_START = wire.HEADER.size + _EXTENSION.size
# What it costs to keep a message, beyond its bytes. It matters when a replica sends tiny ones.
_PART_OVERHEAD = 48


class _Subtype(IntEnum):
    NOTE = 1


class PacketSignature(Message, frozen=True):
    """Signs the packet-in that follows, whose cookie is the request's counter."""

    signature: Signature


class UpdateHeader(Message, frozen=True):
    """The next `count` messages are one update. A hosted app's may come without a signature."""

    version: Natural
    full: bool
    count: Natural
    signature: Signature


class Unsealed(Message, frozen=True):
    """An OpenFlow message that is not part of any update. No guard obeys one."""

    raw: bytes


_from_guard = Decoder(
    PacketSignature, Request, Installed, Proof, Knows, Following, TableReply, GuardReport
)
_from_replica = Decoder(
    UpdateHeader,
    Seal,
    Answer,
    Busy,
    Briefing,
    Proof,
    Succession,
    Surroundings,
    Hangup,
    TableRequest,
    Ping,
)
_opening = Decoder(Continuation, ResumedContinuation)


def _note(message: Message) -> bytes:
    body = _EXTENSION.pack(EXPERIMENTER, _Subtype.NOTE) + encode(message)
    # Only a proof that quotes a whole report can be too long; guards do without those.
    fits = wire.HEADER.size + len(body) <= wire.MAX_MESSAGE_BYTES
    return wire.message(Type.EXPERIMENTER, body) if fits else b""


def _is_note(raw: bytes) -> bool:
    return raw[1] == Type.EXPERIMENTER and raw[8:_NOTE_START] == _EXTENSION.pack(
        EXPERIMENTER, _Subtype.NOTE
    )


def _update(update: Update, signature: bytes) -> bytes:
    header = UpdateHeader(update.version, update.full, len(update.openflow), signature)
    return _note(header) + b"".join(update.openflow)


def to_openflow(message: Message) -> bytes:
    if isinstance(message, SealedUpdate):
        return _update(message.update, message.seal.signature)
    if isinstance(message, Update):
        return _update(message, signature=b"")
    if isinstance(message, Request) and isinstance(message.body, PacketIn):
        packet = wire.packet_in(message.body.port, message.body.headers, message.counter)
        return _note(PacketSignature(message.signature)) + packet
    if isinstance(message, Unsealed):
        return message.raw
    return _note(message)


def note_from_guard(raw: bytes) -> Message | None:
    return _from_guard(raw[_NOTE_START:]) if _is_note(raw) else None


def continuation_of(update: Update) -> Message | None:
    """An update for a hosted app opens with a note."""
    is_there = update.openflow and _is_note(update.openflow[0])
    return _opening(update.openflow[0][_NOTE_START:]) if is_there else None


class ReplicaReader:
    """Puts together what one replica sends to one guard."""

    def __init__(self, replica: str, switch: str) -> None:
        self._replica = replica
        self._switch = switch
        self._header: UpdateHeader | None = None
        self._parts: list[bytes] = []
        self._bytes = 0

    def take(self, buffer: bytearray) -> bytes | None:
        """A link's framing. It keeps all but the last message of an update, to save their trip."""
        if self._header is None:
            return wire.take_message(buffer)
        while (raw := wire.take_message(buffer)) and len(self._parts) + 1 < self._header.count:
            self._add(raw)
        return raw

    def _add(self, raw: bytes) -> None:
        self._parts.append(raw)
        self._bytes += len(raw) + _PART_OVERHEAD
        if self._bytes > limits.UPDATE_BYTES:
            raise MalformedError(f"an update of more than {limits.UPDATE_BYTES} bytes")

    def read(self, raw: bytes) -> Message | None:
        """None while an update is incomplete."""
        if self._header:
            self._add(raw)
        elif not _is_note(raw):
            return Unsealed(raw)
        elif isinstance(note := _from_replica(raw[_NOTE_START:]), UpdateHeader):
            self._header = note
        else:
            return note
        header = self._header
        if len(self._parts) < header.count:
            return None
        update = Update(self._switch, header.version, header.full, tuple(self._parts))
        self._header, self._parts, self._bytes = None, [], 0
        if not header.signature:
            return update
        seal = Seal(
            update.switch,
            update.version,
            update.full,
            update.digest,
            signer=self._replica,
            signature=header.signature,
        )
        return SealedUpdate(seal, update)
