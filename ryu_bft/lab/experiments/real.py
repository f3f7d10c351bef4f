"""Experiments on real replicas, guards and switches. Needs the sandbox."""

import os
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from threading import Event

import msgspec

from ryu_bft.common.disk import replace_file
from ryu_bft.deployment.bundle import anchor_factory
from ryu_bft.deployment.config import ApplicationConfig
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.lab.emulation.control_plane import READY_SECONDS, ControlPlane
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.plan import Plan
from ryu_bft.lab.experiments import launcher
from ryu_bft.lab.experiments.description import TimedFault
from ryu_bft.lab.experiments.dilation import slow_clock, with_slow_links
from ryu_bft.lab.experiments.journal import Journal
from ryu_bft.lab.experiments.requesters import Requesters
from ryu_bft.lab.experiments.rows import Observations, observations
from ryu_bft.lab.experiments.trial import RESTARTS, Trial
from ryu_bft.lab.experiments.workload import Load
from ryu_bft.lab.plug_ins.policy_loading import ILP

# Replicas have this long to learn when the workload starts.
_NOTICE_SECONDS = 10 * launcher.LOOK_SECONDS
# A replica that is to restart ends itself, unless it is itself still starting.
_ENDING_SECONDS = 0.5
_decode_page = msgspec.json.Decoder(tuple[float, Journal]).decode


def plan_of(trial: Trial) -> Plan:
    given = trial.experiment
    return Plan(
        trial.topology,
        trial.settings,
        given.replicas,
        given.in_band,
        ApplicationConfig(anchor_factory(given.application), dict(given.options)),
        trial.declared,
        speeds=given.speeds,
        clients=trial.client_switches,
        with_reassigner=isinstance(given.groups, str),
        conditions=trial.conditions,
        policy=given.groups if isinstance(given.groups, str) else ILP,
        places=tuple(trial.placement.values()),
    )


class Emulator:
    """Each trial has a fresh cluster. It takes over the last one's network, if that is as good."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._kept: tuple[object, Network] | None = None

    def close(self) -> None:
        self._kept = None
        self._stack.close()

    def observe(self, trial: Trial) -> Observations:
        load, plan = Load(trial), plan_of(trial)
        network = self._network_for(plan, trial.dilation)
        kept, self._kept = self._kept, None
        control = _ObservedControlPlane(trial, plan, network)
        with (
            slow_clock(trial.dilation),
            control,
            closing(Requesters(trial, load, control.bundles, network)) as requesters,
        ):
            requesters.get_ready()
            groups = requesters.groups()
            start = time.monotonic() + (_NOTICE_SECONDS if trial.faults else 0)
            with control.faults_from(start):
                cpu = requesters.offer(start)
            journal = control.journal()
        if all(isinstance(fault.target, str) for _, fault in trial.faults):
            self._kept = kept
        return observations(trial, load.arrivals, journal, start, cpu, groups)

    def _network_for(self, plan: Plan, dilation: float) -> Network:
        topology = with_slow_links(plan.topology, dilation)
        placement = plan.placement if plan.in_band else None
        if not self._kept or self._kept[0] != (topology, placement, plan.conditions):
            self.close()
            directory = self._stack.enter_context(emulation_directory())
            network = Network(topology, directory, placement, plan.conditions)
            self._kept = (topology, placement, plan.conditions), self._stack.enter_context(network)
        return self._kept[1]


class _ObservedControlPlane(ControlPlane):
    def __init__(self, trial: Trial, plan: Plan, network: Network) -> None:
        super().__init__(plan, network)
        self._trial = trial
        self._own = Journal()

    def start_replica(self, name: str, host: str) -> None:
        schedule = [
            (fault.at, anchor_factory(fault.kind), number)
            for number, fault in self._trial.faults
            if fault.target == name and fault.kind != "thaw"
        ]
        arguments = str(self.bundles / name), msgspec.json.encode(schedule).decode()
        self._start(name, self._launcher("replica", *arguments), host)
        self.replicas.append(name)

    def _start_guards(self) -> None:
        """They come second, or their redialling would take the processors from the replicas."""
        self._wait_for_journals(self.replicas)
        if not self.plan.in_band:
            super()._start_guards()
            return
        places = (
            str(each)
            for switch in self.plan.topology.switches
            for each in (self._network.locate(switch.name)["pid"], self.bundles / switch.name)
        )
        self._start("guards", self._launcher("guards", *places))

    def _launcher(self, role: str, *arguments: str) -> list[str]:
        return [
            sys.executable,
            "-m",
            launcher.__name__,
            role,
            str(self._trial.dilation),
            *arguments,
        ]

    @contextmanager
    def faults_from(self, start: float) -> Iterator[None]:
        """Replicas land their own. Here are those that they cannot, in turn for each target."""
        ours: dict[object, list[tuple[int, TimedFault]]] = {}
        for number, fault in self._trial.faults:
            if isinstance(fault.target, str):
                replace_file(self.bundles / fault.target / launcher.START_FILE, b"%r" % start)
            if fault.kind in (*RESTARTS, "thaw", "down", "up"):
                target = fault.target if isinstance(fault.target, str) else frozenset(fault.target)
                ours.setdefault(target, []).append((number, fault))
        is_abandoned = Event()

        def land(faults: list[tuple[int, TimedFault]]) -> None:
            for number, fault in faults:
                if not is_abandoned.wait(start + fault.at - time.monotonic()):
                    self._land(fault, number)

        with ThreadPoolExecutor(len(ours) or 1) as pool:
            try:
                landing = pool.map(land, ours.values())
                yield
                list(landing)
            finally:
                is_abandoned.set()

    def _land(self, fault: TimedFault, number: int) -> None:
        if not isinstance(name := fault.target, str):
            self._network.set_link(*name, up=fault.kind == "up")
            self._own.faults.append((time.monotonic(), number))
        elif fault.kind == "thaw":
            # It may be late to freeze, and would then miss the signal.
            pid = self.processes.pid(name)
            os.waitid(os.P_PID, pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            os.kill(pid, signal.SIGCONT)
            self._own.faults.append((time.monotonic(), number))
        else:
            deadline = time.monotonic() + _ENDING_SECONDS
            while self.processes.alive(name) and time.monotonic() < deadline:
                time.sleep(0.002)
            self._own.faults.append((time.monotonic(), number))
            self.fault(name, fault.kind)

    def journal(self) -> Journal:
        """Of all replicas, once each that runs has saved it up to this moment."""
        last = {fault.target: fault.kind for _, fault in self._trial.faults}
        stopped = {name for name in self.replicas if last.get(name) in ("kill", "freeze")}
        self.names = [name for name in self.names if name not in stopped]
        self._wait_for_journals([name for name in self.replicas if name not in stopped])
        for name in self.replicas:
            for line in self._pages(name):
                self._own.extend(_decode_page(line)[1])
        return self._own

    def _wait_for_journals(self, replicas: list[str]) -> None:
        now = time.monotonic()
        for name in replicas:

            def has_saved(name: str = name) -> bool:
                return any(_decode_page(line)[0] >= now for line in self._pages(name)[-1:])

            self.processes.wait_for(name, has_saved, "is stuck", READY_SECONDS)
        for process in self.names:
            self.processes.check(process)

    def _pages(self, name: str) -> list[bytes]:
        path = self.bundles / name / launcher.JOURNAL_FILE
        *lines, _unfinished = (path.read_bytes() if path.exists() else b"").split(b"\n")
        return lines
