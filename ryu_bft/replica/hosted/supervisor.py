"""Keeps the app's copy level with the journal: starts it, feeds it, rebuilds it, or gives it up."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from msgspec.structs import replace

from ryu_bft.common.messages.hosting import AppRun, Suspect, Trouble
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import AppOutput, decode_entry
from ryu_bft.hosting.failures.explain import TROUBLES, describe_restore, describe_run, describe_skip
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.memory import records
from ryu_bft.hosting.memory.records import Generation, MemoryRecord
from ryu_bft.hosting.memory.takeover import Takeover
from ryu_bft.hosting.output.vouching import Vouching
from ryu_bft.hosting.spec import Spec
from ryu_bft.replica.hosted.journal import JournalState
from ryu_bft.replica.hosted.memory import HeldSnapshot, code_in_use
from ryu_bft.replica.ready import CopyOrder, GiveEntry, StartCopy, StopCopy
from ryu_bft.state.transaction import View

# A copy that has "changed" was never started, as its files are not those that the run began with.
Exit = Literal["hung", "crashed", "changed"]

_ENTRIES_AHEAD = 64
_REBUILDS_IN_A_ROW = 8


@dataclass(slots=True)
class CopyState:
    # The entry that it is working on, and the next one to give it.
    current: int
    wanted: int
    # While a restored copy has not got to its generation's first entry.
    takeover: Takeover | None = None
    has_loaded: bool = False
    outputs: deque[AppOutput] = field(default_factory=deque)
    exit: Exit | None = None
    suspect: Suspect | None = None

    @property
    def has_ended(self) -> bool:
        return self.exit is not None and not self.outputs

    @property
    def has_room(self) -> bool:
        return self.exit is None and self.wanted - self.current < _ENTRIES_AHEAD


class Supervisor:
    def __init__(self, vouching: Vouching, outbox: Outbox) -> None:
        self.run = AppRun()
        self.generation = 0
        self.trouble: Trouble | None = None
        # How many inputs of the run the journal had skipped when this copy was started.
        self.skips = 0
        # What the copy failed on, and whose that was.
        self.suspect: Suspect | None = None
        self.culprit = ""
        self.due: int | None = None
        self.copy: CopyState | None = None
        self.held: HeldSnapshot | None = None
        self._vouching = vouching
        self._outbox = outbox
        self._orders: list[CopyOrder] = []
        # The entries on which copies have ended, none of which has got past them since.
        self._ended_on: list[int] = []
        self._followed: JournalState | None = None

    def is_level_with(self, journal: JournalState) -> bool:
        """Whether `follow` would have nothing to do."""
        return journal is self._followed and not (self.copy and self.copy.exit)

    @property
    def is_idle(self) -> bool:
        return bool(self.copy and self.copy.has_loaded and self.copy.current == self.copy.wanted)

    def on_output(self, output: AppOutput) -> None:
        assert self.copy
        self.copy.outputs.append(output)
        self.copy.current += 1
        self.copy.has_loaded = True
        if self._ended_on and output.index >= max(self._ended_on):
            self._ended_on = []

    def on_exit(self, how: Exit, suspect: Suspect | None) -> None:
        assert self.copy
        self.copy.exit = how
        # If it had not got to a message of this entry, a timer is to blame.
        self.copy.suspect = suspect if suspect and suspect.index == self.copy.current else None

    def follow(self, journal: JournalState, spec: Spec) -> None:
        view, head, record, skip = journal.view, journal.head, journal.record, journal.skip
        generation, self._followed = record.generation, journal
        if skip.number and (head.run, skip.number) != (self.run, self.skips):
            self._vouching.note_skip(head.last)
        if head.run == self.run and skip.number != self.skips:
            self._outbox.note("input_skipped", describe_skip(skip.sender, skip.suspect))
        if (head.run, generation.number) != (self.run, self.generation):
            self.run, self.generation = head.run, generation.number
            self.skips, self._ended_on = skip.number, []
            self._announce(head.run, generation)
            self._vouching.begin(generation.start or head.run.start)
            self._start(view, head, record, spec)
        elif skip.number != self.skips:
            self.skips, self._ended_on = skip.number, []
            self._rebuild(view, head, record, spec)
        elif (copy := self.copy) and copy.has_ended and self._is_worth_rebuilding(copy, view):
            self._outbox.note("copy_rebuilt", copy.current)
            self._rebuild(view, head, record, spec)
        if self.held and not (record.attempt and record.asked <= self.held.offer.index):
            self.held = None

    def can_feed(self, journal: JournalState) -> bool:
        return bool(self.copy and self.copy.has_room and self.copy.wanted <= journal.last_timed)

    def feed(self, journal: JournalState) -> None:
        while (copy := self.copy) and self.can_feed(journal):
            if entry := ledger.entry(journal.view, copy.wanted):
                self._orders.append(GiveEntry(entry))
                copy.wanted += 1
            else:
                self.give_up("forgotten")

    def outputs(self) -> Iterator[AppOutput]:
        """From the first entry of the generation on."""
        while (copy := self.copy) and copy.outputs:
            output = copy.outputs.popleft()
            self.due = output.due
            if output.memory:
                self.held, self._followed = HeldSnapshot(output.index, output.memory), None
                output = replace(output, memory=None)
            if copy.takeover is None:
                yield output
            elif merged := copy.takeover.add(output):
                copy.takeover = None
                yield merged

    def take_orders(self) -> list[CopyOrder]:
        orders, self._orders = self._orders, []
        return orders

    def give_up(self, trouble: Trouble, culprit: str = "", suspect: Suspect | None = None) -> None:
        """Until the next run, or the next skip. The replica goes on voting."""
        self._stop()
        self.trouble, self.culprit, self.suspect = trouble, culprit, suspect
        self._outbox.note("copy_stopped", TROUBLES[trouble])

    def _stop(self) -> None:
        if self.copy:
            self._orders.append(StopCopy())
        self.copy = self.due = self.held = None

    def _announce(self, run: AppRun, generation: Generation) -> None:
        if generation.number:
            subject = f"run {run.number} of the app: {describe_restore(generation.cause)}"
            self._outbox.note("app_restored", subject)
        else:
            subject = f"run {run.number} of the app: {describe_run(run)}"
            is_routine = run.cause in ("first", "asked")
            self._outbox.note("app_started" if is_routine else "app_restarted", subject)

    def _start(self, view: View, head: Head, record: MemoryRecord, configured: Spec) -> None:
        self._stop()
        self.trouble, self.culprit, self.suspect = None, "", None
        if not record.can_replay(head):
            self.give_up("forgotten")
            return
        base, start = record.generation.base, record.generation.start or head.run.start
        spec, is_replay = records.running_spec(view, configured), self._vouching.is_replay(start)
        self._orders.append(StartCopy(spec, code_in_use(head, record), is_replay, bool(base)))
        if base:
            self.copy = CopyState(base.index, base.index + 1, Takeover(start))
            self._orders.append(GiveEntry(records.restoring_entry(view, base, start)))
        else:
            self.copy = CopyState(start, start)

    def _rebuild(self, view: View, head: Head, record: MemoryRecord, spec: Spec) -> None:
        self._vouching.rewind(record.generation.start or head.run.start)
        self._start(view, head, record, spec)

    def _is_worth_rebuilding(self, copy: CopyState, view: View) -> bool:
        """If not, it is given up. It may have been killed, so only a second crash is believed."""
        is_repeated = copy.current in self._ended_on or len(self._ended_on) >= _REBUILDS_IN_A_ROW
        if copy.exit == "changed":
            self.give_up("changed")
        elif copy.current == copy.wanted:
            # It had nothing to do, so no input is to blame.
            return True
        elif copy.exit == "hung" or is_repeated:
            entry = ledger.entry(view, copy.current) if copy.has_loaded else None
            culprit = decode_entry(entry).sender if entry else ""
            self.give_up(copy.exit or "crashed", culprit, copy.suspect)
        else:
            self._ended_on.append(copy.current)
        return self.copy is not None
