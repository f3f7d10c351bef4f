"""Keeps the app's copy level with the journal: starts it, feeds it, rebuilds it, or gives it up."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from ryu_bft.common.messages.hosting import AppRun, Suspect, Trouble
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import AppOutput, decode_entry
from ryu_bft.hosting.failures.explain import TROUBLES, describe_run, describe_skip
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.output.vouching import Vouching
from ryu_bft.hosting.spec import Spec
from ryu_bft.replica.ready import CopyOrder, GiveEntry, StartCopy, StopCopy
from ryu_bft.state.transaction import View

# A copy that has "changed" was never started, as its files are not those that the run began with.
Exit = Literal["hung", "crashed", "changed"]

_ENTRIES_AHEAD = 64
_REBUILDS_PER_RUN = 8


@dataclass(slots=True)
class CopyState:
    # The entry that it is working on, and the next one to give it.
    current: int
    wanted: int
    outputs: deque[AppOutput] = field(default_factory=deque)
    exit: Exit | None = None
    suspect: Suspect | None = None

    @property
    def has_room(self) -> bool:
        return self.exit is None and self.wanted - self.current < _ENTRIES_AHEAD


class Supervisor:
    def __init__(self, vouching: Vouching, outbox: Outbox) -> None:
        self.run = AppRun()
        self.trouble: Trouble | None = None
        # How many inputs of the run the journal had skipped when this copy was started.
        self.skips = 0
        # What the copy failed on, and whose that was.
        self.suspect: Suspect | None = None
        self.culprit = ""
        self.due: int | None = None
        self.copy: CopyState | None = None
        self._vouching = vouching
        self._outbox = outbox
        self._orders: list[CopyOrder] = []
        # The entries on which a copy of this run has ended.
        self._ended_on: list[int] = []

    def on_output(self, output: AppOutput) -> None:
        assert self.copy
        self.copy.outputs.append(output)
        self.copy.current += 1

    def on_exit(self, how: Exit, suspect: Suspect | None) -> None:
        assert self.copy
        self.copy.exit = how
        # If it had not got to a message of this entry, a timer is to blame.
        self.copy.suspect = suspect if suspect and suspect.index == self.copy.current else None

    def follow(self, view: View, head: Head, spec: Spec) -> None:
        skip = ledger.skip(view)
        if skip.number and (head.run, skip.number) != (self.run, self.skips):
            self._vouching.note_skip(head.last)
        if head.run != self.run:
            self.run, self.skips, self._ended_on = head.run, skip.number, []
            is_routine = head.run.cause in ("first", "asked")
            subject = f"run {head.run.number} of the app: {describe_run(head.run)}"
            self._outbox.note("app_started" if is_routine else "app_restarted", subject)
            self._vouching.begin(head.run.start)
            self._start(head, spec)
        elif skip.number != self.skips:
            self.skips, self._ended_on = skip.number, []
            self._outbox.note("input_skipped", describe_skip(skip.sender, skip.suspect))
            self._rebuild(head, spec)
        elif self.copy and self.copy.exit and not self.copy.outputs:
            self._after_exit(self.copy, view, head, spec)
        while (copy := self.copy) and copy.has_room and copy.wanted <= head.last:
            if entry := ledger.entry(view, copy.wanted):
                self._orders.append(GiveEntry(entry))
                copy.wanted += 1
            else:
                self.give_up("forgotten")

    def outputs(self) -> Iterator[AppOutput]:
        while self.copy and self.copy.outputs:
            self.due = self.copy.outputs[0].due
            yield self.copy.outputs.popleft()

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
        self.copy = self.due = None

    def _start(self, head: Head, spec: Spec) -> None:
        self._stop()
        self.trouble, self.culprit, self.suspect = None, "", None
        run = head.run
        if head.can_replay:
            self.copy = CopyState(run.start, run.start)
            self._orders.append(StartCopy(spec, run.number, self._vouching.is_replay(run.start)))
        else:
            self.give_up("forgotten")

    def _rebuild(self, head: Head, spec: Spec) -> None:
        self._vouching.rewind(head.run.start)
        self._start(head, spec)

    def _after_exit(self, copy: CopyState, view: View, head: Head, spec: Spec) -> None:
        """Something else may have killed it, so a crash is believed only the second time."""
        is_repeated = copy.current in self._ended_on or len(self._ended_on) >= _REBUILDS_PER_RUN
        if copy.exit == "changed":
            self.give_up("changed")
        elif copy.exit == "hung" or is_repeated:
            entry = ledger.entry(view, copy.current)
            culprit = decode_entry(entry).sender if entry else ""
            self.give_up(copy.exit or "crashed", culprit, copy.suspect)
        else:
            self._outbox.note("copy_rebuilt", copy.current)
            self._ended_on.append(copy.current)
            self._rebuild(head, spec)
