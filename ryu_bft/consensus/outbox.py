"""What a step asks its shell to do: first store the records, only then send the messages."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.records import Record

Event = Literal[
    "executed",
    "applied_by_word",
    "executed_in_vain",
    "took_over",
    "stepped_in",
    "exhausted",
    "decided_fast",
    "decided_by_confirm",
    "decided_by_word",
    "rejected",
    "carried",
    "batched",
    "complained",
    "view_changed",
    "epoch_closed",
    "checkpointed",
    "state_fetched",
    "state_refused",
    "rejoined",
    "parts_fetched",
    "outvoted",
    "diverged",
    "repaired",
    "upgraded",
    "amended",
    "muted",
    "convicted",
    "reassigned",
    "overloaded",
    "switch_diverged",
    "app_started",
    "app_restarted",
    "app_restored",
    "input_skipped",
    "copy_rebuilt",
    "copy_stopped",
    "copy_stalled",
    "copies_differ",
]


@dataclass(slots=True)
class Outbox:
    records: list[Record] = field(default_factory=list)
    messages: list[tuple[tuple[str, ...], Message]] = field(default_factory=list)
    # Members whose links are to be left unread, and until when.
    pauses: list[tuple[str, float]] = field(default_factory=list)
    # For logs, metrics and traces only.
    events: list[tuple[Event, object]] = field(default_factory=list)

    def store(self, record: Record) -> None:
        self.records.append(record)

    def send(self, recipients: Iterable[str], message: Message) -> None:
        self.messages.append((tuple(recipients), message))

    def note(self, event: Event, subject: object = None) -> None:
        self.events.append((event, subject))

    def take(self) -> "Outbox":
        """All that it holds, which leaves it empty."""
        taken = Outbox(self.records, self.messages, self.pauses, self.events)
        self.records, self.messages, self.pauses, self.events = [], [], [], []
        return taken
