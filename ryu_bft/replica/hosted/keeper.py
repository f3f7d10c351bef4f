"""Keeps one child level with the journal: starts it, feeds it, rebuilds it, or gives it up."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from ryu_bft.common.messages.hosting import Run, Trouble
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import Output, decode_entry
from ryu_bft.hosting.explain import TROUBLES, describe_run
from ryu_bft.hosting.launch import LOG_FILE
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.tally import Tally
from ryu_bft.replica.hosted.child import Child
from ryu_bft.state.transaction import View

log = logging.getLogger(__name__)

_CODE_FILE = "app.code"
_REBUILDS_PER_RUN = 8


class Keeper:
    def __init__(self, reactor: Reactor, state: Path, seed: str, tally: Tally) -> None:
        self.run = Run()
        self.trouble: Trouble | None = None
        self.culprit = ""
        self.due: int | None = None
        self.child: Child | None = None
        self.log = state.resolve() / LOG_FILE
        self._reactor = reactor
        self._code_file = state / _CODE_FILE
        self._seed = seed
        self._tally = tally
        # The entries on which a child of this run has ended.
        self._ended_on: list[int] = []

    def follow(self, view: View, head: Head, spec: Spec) -> None:
        if head.run != self.run:
            self.run, self._ended_on = head.run, []
            cause = describe_run(head.run)
            level = logging.INFO if head.run.cause in ("first", "asked") else logging.WARNING
            log.log(level, "run %d of the app: %s; its log is %s", head.run.number, cause, self.log)
            self._start(head, spec)
        elif self.child and self.child.has_ended and not self.child.outputs:
            self._on_end(self.child, view, head, spec)
        while (child := self.child) and child.has_room and child.wanted <= head.last:
            if entry := ledger.entry(view, child.wanted):
                child.give(entry)
            else:
                self.give_up("forgotten")

    def outputs(self) -> Iterator[Output]:
        while self.child and self.child.outputs:
            self.due = self.child.outputs[0].due
            yield self.child.outputs.popleft()

    def give_up(self, trouble: Trouble, culprit: str = "") -> None:
        """Until the next run. The replica goes on voting."""
        self.stop()
        self.trouble, self.culprit = trouble, culprit
        log.error("this replica has stopped its app: %s; see %s", TROUBLES[trouble], self.log)

    def stop(self) -> None:
        if self.child:
            self.child.stop()
        self.child = self.due = None

    def _start(self, head: Head, spec: Spec) -> None:
        self.stop()
        self.trouble, self.culprit = None, ""
        self._tally.begin(head.run.start)
        if head.first > head.run.start:
            self.give_up("forgotten")
        elif not self._is_same_code(spec):
            self.give_up("changed")
        else:
            again = ", replaying its inputs" if self._tally.floor >= head.run.start else ""
            with suppress(OSError), self.log.open("a") as file:
                print(f"--- ryu-bft: run {head.run.number}{again} ---", file=file)
            self.child = Child(self._reactor, spec, self._seed, self.log, head.run.start)
            log.info("the app is process %d", self.child.pid)

    def _on_end(self, child: Child, view: View, head: Head, spec: Spec) -> None:
        """Something else may have killed it, so a crash is believed only the second time."""
        log.warning("the app %s; see %s", child.ending, self.log)
        is_repeated = child.current in self._ended_on or len(self._ended_on) >= _REBUILDS_PER_RUN
        if child.has_hung or is_repeated:
            entry = ledger.entry(view, child.current)
            culprit = decode_entry(entry).sender if entry else ""
            self.give_up("hung" if child.has_hung else "crashed", culprit)
        else:
            log.warning("the app's process is being rebuilt")
            self._ended_on.append(child.current)
            self._start(head, spec)

    def _is_same_code(self, spec: Spec) -> bool:
        """Edited code would make other sense of the old inputs, and miss what it never sent."""
        digest = sha256()
        for name in (*spec.apps, *(each.rpartition("=")[2] for each in spec.arguments)):
            with suppress(OSError):
                if Path(name).suffix in (".py", ".conf"):
                    digest.update((Path(spec.directory) / name).read_bytes())
        run, code = str(self.run.number), digest.hexdigest()
        with suppress(OSError, ValueError):
            last_run, last_code = self._code_file.read_text().split()
            if last_run == run:
                return last_code == code
        with suppress(OSError):
            self._code_file.write_text(f"{run} {code}\n")
        return True
