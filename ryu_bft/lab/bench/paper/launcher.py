"""Starts every guard, or every replica, as a process of its own in its own node of the network.

Arguments: `guards` or `replicas`, the dilation, then a `PID BUNDLE` for each; PID is in the node.
Importing once and then forking saves most of the time that a cluster takes to start.
"""

import importlib
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import msgspec

from ryu_bft.common import limits
from ryu_bft.deployment.bundle import RYU_FILE, Bundle
from ryu_bft.deployment.observe.lifecycle import settle_heap
from ryu_bft.deployment.observe.logs import configure_logging
from ryu_bft.guard.service import run_guards
from ryu_bft.lab.bench.paper.dilation import slow_clock, slow_processor
from ryu_bft.lab.bench.paper.journal import JOURNAL_FILE, Journal, ObservedNode
from ryu_bft.lab.emulation.devices.namespaces import join
from ryu_bft.replica import framework, manager, service
from ryu_bft.replica.ready import Ready

_SAVE_EVERY = 0.1


def _run_guard(directory: Path) -> None:
    bundle = Bundle(directory, "guard")
    configure_logging(bundle)
    run_guards([bundle])


def _run_replica(directory: Path) -> None:
    with (directory / JOURNAL_FILE).open("ab") as file:

        class SavingNode(ObservedNode):
            journal = Journal()
            save_at = cpu = 0.0

            def step(
                self, now: float, budget: int = limits.EXECUTIONS_PER_TURN, wall: float = 0.0
            ) -> Ready:
                outbox = super().step(now, budget, wall)
                if now >= self.save_at:
                    before, self.cpu = self.cpu, time.process_time()
                    self.journal.counts.append((now, "cpu_us", round(1e6 * (self.cpu - before))))
                    file.write(msgspec.json.encode((now, self.journal)) + b"\n")
                    file.flush()
                    self.journal, self.save_at = Journal(), now + _SAVE_EVERY
                return outbox

        vars(service)["Node"] = SavingNode
        sys.argv[1:] = "ryu_bft.app", "--config-file", str(directory / RYU_FILE)
        manager.main()


def _import_the_framework() -> None:
    """As the manager would, and in its order."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wsgi = importlib.import_module("eventlet.wsgi")
        if framework.package() == "ryu":
            vars(wsgi).setdefault("ALREADY_HANDLED", object())
            framework.module("cmd.manager")
        else:
            framework.module("lib.hub").patch(thread=True)
        framework.module("controller.ofp_handler")
        importlib.import_module("ryu_bft.app")


def _run_in_node(run: Callable[[Path], None], factor: float, pid: str, directory: str) -> None:
    # Linux shares the processors out by session.
    os.setsid()
    join(f"/proc/{pid}/ns/net")
    with slow_clock(factor), slow_processor(factor):
        run(Path(directory))


def main(kind: str, dilation: str, *places: str) -> None:
    """Ends, and ends them all, as soon as one of them does."""
    if kind == "replicas":
        _import_the_framework()
    settle_heap()
    run = _run_replica if kind == "replicas" else _run_guard
    fork = multiprocessing.get_context("fork")
    children = [
        fork.Process(target=_run_in_node, args=(run, float(dilation), pid, directory))
        for pid, directory in zip(places[::2], places[1::2], strict=True)
    ]
    try:
        for child in children:
            child.start()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        multiprocessing.connection.wait([child.sentinel for child in children])
        sys.exit(f"one of the {kind} has ended")
    finally:
        for running in multiprocessing.active_children():
            running.kill()


if __name__ == "__main__":
    main(*sys.argv[1:])
