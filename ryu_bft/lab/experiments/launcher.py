"""The processes of a real experiment.

`replica DILATION BUNDLE SCHEDULE` keeps a journal, and lands its own faults on time.
`guards DILATION PID BUNDLE...` forks a guard into the network of each PID: importing only once
saves most of the time that a cluster takes to start.
"""

import importlib
import math
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import time
import warnings
from collections import deque
from pathlib import Path
from random import Random
from typing import ClassVar

import msgspec

from ryu_bft.common.messages.base import Message
from ryu_bft.deployment.bundle import RYU_FILE, Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe.lifecycle import settle_heap
from ryu_bft.deployment.observe.logs import configure_logging
from ryu_bft.lab.emulation import handicaps
from ryu_bft.lab.emulation.devices.namespaces import join
from ryu_bft.lab.experiments.dilation import slow_clock, slow_processor
from ryu_bft.lab.experiments.journal import Journal
from ryu_bft.lab.plug_ins.loading import load_fault
from ryu_bft.replica import framework, manager
from ryu_bft.replica.ready import Ready
from ryu_bft.replica.transport import OpenFlowSide

# In a replica's bundle: a line for each page of its journal, with the time.
JOURNAL_FILE = "journal"
# Beside the bundles: a symbolic link whose text is when the workload starts.
START_LINK = ".start"
LOOK_SECONDS = 0.02
_SAVE_SECONDS = 0.1
# After the last two, whoever runs the experiment starts it again.
_SIGNALS = {"freeze": signal.SIGSTOP} | dict.fromkeys(("kill", "restart", "wipe"), signal.SIGKILL)

# When, which kind, and its place in the description.
Schedule = list[tuple[float, str, int]]


class _ObservedService(handicaps.HandicappedService):
    schedule: ClassVar[Schedule]

    def __init__(self, bundle: Bundle, reactor: Reactor, openflow: OpenFlowSide) -> None:
        super().__init__(bundle, reactor, openflow)
        self._journal = Journal()
        self._file = (bundle.directory / JOURNAL_FILE).open("ab")
        self._save_at = self._cpu = 0.0
        self._start_link = bundle.directory.parent / START_LINK
        self._due: deque[tuple[float, str, int]] | None = None if self.schedule else deque()
        self._kinds = {k: load_fault(k) for _, k, _ in self.schedule if k not in _SIGNALS}

    def deliver(self, sender: str, message: Message) -> None:
        self._journal.note_received(sender, message, self._reactor.now)
        super().deliver(sender, message)

    def _send(self, ready: Ready) -> None:
        now = self._reactor.now
        self._alarm = min(self._alarm, self._land_faults())
        super()._send(ready)
        # The first turn has what the log left to say, and no link to say it on.
        if self._save_at:
            self._journal.note_step(self.node.machine, ready, now)
        if now >= self._save_at:
            self._save(now)

    def _save(self, now: float) -> None:
        before, self._cpu = self._cpu, time.process_time()
        self._journal.counts.append((now, "cpu_us", round(1e6 * (self._cpu - before))))
        self._file.write(msgspec.json.encode((now, self._journal)) + b"\n")
        self._file.flush()
        self._journal, self._save_at = Journal(), now + _SAVE_SECONDS

    def _land_faults(self) -> float:
        """Returns when to call it again."""
        if self._due is None:
            if not self._start_link.is_symlink():
                return time.monotonic() + LOOK_SECONDS
            self._due = self._still_due(float(os.readlink(self._start_link)))
            # A restart leaves an order to be correct, which must not undo what lands now.
            self._take_order()
        while self._due and self._due[0][0] <= (now := time.monotonic()):
            _, kind, number = self._due.popleft()
            self._journal.faults.append((now, number))
            if kind in _SIGNALS:
                self._save(now)
                os.kill(os.getpid(), _SIGNALS[kind])
            else:
                self.fault = self._kinds[kind](self.node, Random())
        return self._due[0][0] if self._due else math.inf

    def _still_due(self, start: float) -> deque[tuple[float, str, int]]:
        """All that follows the restart, if any, that began this process."""
        due: deque[tuple[float, str, int]] = deque()
        for at, kind, number in self.schedule:
            due.append((start + at, kind, number))
            if kind in ("restart", "wipe") and start + at <= time.monotonic():
                due.clear()
        return due


def _run_replica(dilation: float, directory: str, schedule: str) -> None:
    _import_the_framework()
    _ObservedService.schedule = msgspec.json.decode(schedule, type=Schedule)
    vars(handicaps)["HandicappedService"] = _ObservedService
    sys.argv[1:] = "ryu_bft.app", "--config-file", str(Path(directory, RYU_FILE))
    with slow_clock(dilation), slow_processor(dilation):
        manager.main()


def _import_the_framework() -> None:
    """As the manager would, and in its order; but before the clock is slowed."""
    os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wsgi = importlib.import_module("eventlet.wsgi")
        if framework.package() == "ryu":
            manager.supply_what_ryu_misses(wsgi)
            framework.module("cmd.manager")
        else:
            framework.module("lib.hub").patch(thread=True)


def _run_guards(dilation: float, *places: str) -> None:
    """Ends, and ends them all, as soon as one of them does."""
    from ryu_bft.guard.service import run_guards

    def run(pid: str, directory: str) -> None:
        # Linux shares the processors out by session.
        os.setsid()
        join(f"/proc/{pid}/ns/net")
        with slow_clock(dilation), slow_processor(dilation):
            configure_logging(bundle := Bundle(Path(directory), "guard"))
            run_guards([bundle])

    settle_heap()
    fork = multiprocessing.get_context("fork")
    pairs = zip(places[::2], places[1::2], strict=True)
    children = [fork.Process(target=run, args=pair) for pair in pairs]
    try:
        for child in children:
            child.start()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        multiprocessing.connection.wait([child.sentinel for child in children])
        sys.exit("one of the guards has ended")
    finally:
        for running in multiprocessing.active_children():
            running.kill()


if __name__ == "__main__":
    _, role, factor, *rest = sys.argv
    (_run_replica if role == "replica" else _run_guards)(float(factor), *rest)
