"""What replicas are seen to do. The same observer sits on real and on simulated ones."""

import re

from msgspec import Struct
from msgspec.structs import astuple

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.evidence import SealedUpdate
from ryu_bft.common.messages.service import Answer, Feed, Installed, PacketIn, Request, RequestId
from ryu_bft.common.messages.voting import (
    Commit,
    Confirm,
    OptimisticCommit,
    Prepare,
    PrePrepare,
    PreReply,
    ProtocolMessage,
    Run,
    Vote,
)
from ryu_bft.replica.ready import Ready
from ryu_bft.state.machine import Machine

_ROUNDS = (PrePrepare, Prepare, Commit, OptimisticCommit, PreReply, ProtocolMessage)
DECISIONS = ("decided_fast", "decided_by_confirm", "decided_by_word", "carried", "batched")
_EVENTS = (*DECISIONS, "executed", "rejected")
# The MAC addresses of IPv4 frames, among a switch's bytes in any version of OpenFlow.
_ADDRESSES = re.compile(rb"(?<=(.{12}))\x08\x00\x45", re.DOTALL)


class Journal(Struct):
    """Messages count once for each recipient."""

    # When, what, how many.
    counts: list[tuple[float, str, int]] = []
    # When, "received" or one of the core's events, and to which request.
    events: list[tuple[float, str, RequestId]] = []
    # The headers that each packet-in carried.
    packets: list[tuple[bytes, RequestId]] = []
    # When, which switch, which version.
    confirmations: list[tuple[float, str, int]] = []
    # The version that each switch on a request's path had to confirm.
    answers: list[tuple[RequestId, tuple[tuple[str, int], ...]]] = []
    # The request of each run, by its digest; and how many messages named either.
    runs: list[tuple[bytes, RequestId]] = []
    messages: list[tuple[bytes | RequestId, int]] = []
    # To which switch, and for which version.
    updates: list[tuple[str, int]] = []
    # When a fault landed, and its place in the description.
    faults: list[tuple[float, int]] = []
    # When, and of whom.
    convictions: list[tuple[float, str]] = []

    def extend(self, other: "Journal") -> None:
        for name in self.__struct_fields__:
            getattr(self, name).extend(getattr(other, name))

    def note_received(self, sender: str, message: Message, now: float) -> None:
        if isinstance(message, Installed) and not message.wants_full:
            self.confirmations.append((now, sender, message.version))
        elif isinstance(message, Request):
            self.events.append((now, "received", message.id))
            if isinstance(message.body, PacketIn):
                self.packets.append((message.body.headers, message.id))
            elif isinstance(message.body, Feed):
                self.packets += [(m, message.id) for m in _ADDRESSES.findall(message.body.payload)]

    def note_step(self, machine: Machine, ready: Ready, now: float) -> None:
        """With the messages as they leave, after any fault has had its way."""
        for recipients, message in ready.messages:
            if not (recipients and (member := machine.roster.get(recipients[0]))):
                continue
            self.counts.append((now, _kind(member.role, message), len(recipients)))
            if isinstance(message, SealedUpdate):
                self.updates.append((message.update.switch, message.update.version))
            elif isinstance(message, Answer):
                receipt = machine.receipt(request := (member.name, message.counter))
                if receipt and receipt.status == "done":
                    self.answers.append((request, receipt.awaits))
            elif subject := self._subject(message):
                self.messages.append((subject, len(recipients)))
        for event, about in ready.events:
            if event in _EVENTS:
                assert isinstance(about, tuple)
                self.events.append((now, event, about))
            elif event == "convicted":
                self.convictions.append((now, str(about)))
            if event == "executed":
                self.counts.append((now, event, 1))

    def _subject(self, message: Message) -> bytes | RequestId | None:
        """By the types of its fields, so that a plug-in's messages count too."""
        subject: bytes | RequestId | None = message.run if isinstance(message, Commit) else None
        for part in astuple(message):
            if isinstance(part, Run):
                self.runs.append((part.digest, part.request.id))
                return part.digest
            if isinstance(part, Vote | Confirm):
                subject = part.run
            elif isinstance(part, Request):
                subject = part.id
        return subject


def _kind(role: str, message: Message) -> str:
    if role != "replica":
        return role
    if isinstance(message, Progress):
        return "heartbeat"
    return "round" if isinstance(message, _ROUNDS) else "recovery"
