"""Experiments on real replicas, guards and switches. Needs the sandbox."""

import gc
import os
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from threading import Event

import msgspec
from msgspec.structs import replace

from ryu_bft.deployment.bundle import MEMBER_FILE, Bundle, anchor_factory
from ryu_bft.deployment.config import write_config
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.lab.emulation.control_plane import READY_SECONDS, ControlPlane
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.plan import GUARDS, Plan
from ryu_bft.lab.experiments import launcher
from ryu_bft.lab.experiments.description import TimedFault
from ryu_bft.lab.experiments.dilation import slow_clock, with_slow_links
from ryu_bft.lab.experiments.journal import Journal
from ryu_bft.lab.experiments.requesters import Requesters
from ryu_bft.lab.experiments.rows import Observations, observations
from ryu_bft.lab.experiments.trial import RESTARTS, STATES, Trial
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
        trial.application,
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
        # A Ryu app finds, and leaves, whatever rules the switches have.
        if trial.is_hosting:
            self.close()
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
        if not (trial.is_hosting or any(fault.kind in STATES for _, fault in trial.faults)):
            self._kept = kept
        return observations(trial, load.arrivals, journal, start, cpu, groups)

    def _network_for(self, plan: Plan, dilation: float) -> Network:
        topology = with_slow_links(plan.topology, dilation)
        placement = plan.placement if plan.in_band else None
        if not self._kept or self._kept[0] != (topology, placement, plan.conditions):
            self.close()
            directory = self._stack.enter_context(emulation_directory())
            network = Network(
                topology, directory, placement, plan.conditions, plan.openflow_version
            )
            self._kept = (topology, placement, plan.conditions), self._stack.enter_context(network)
        return self._kept[1]


@contextmanager
def _prompt_threads() -> Iterator[None]:
    """A fault's thread needs the interpreter's lock after each system call.

    A busy workload would keep that for 5 ms at a time, and a full garbage collection for 100 ms.
    """
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(usual)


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
        targets = {fault.target for _, fault in self._trial.faults if fault.kind not in STATES}
        for switch in self._trial.switches:
            if switch in targets:
                # It gets a process to itself, which cannot share the others' port for metrics.
                member = Bundle(self.bundles / switch).member
                write_config(self.bundles / switch / MEMBER_FILE, replace(member, metrics=None))
                self.start_guard(switch)
            else:
                self.guards[switch] = GUARDS
        if not self.plan.in_band:
            self._start_shared_guards()
            return
        places = [
            str(each)
            for switch in self._trial.switches
            if switch not in targets
            for each in (self._network.locate(switch)["pid"], self.bundles / switch)
        ]
        if places:
            self._start(GUARDS, self._launcher("guards", *places))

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
        # A link appears whole, and unlike `replace_file` waits for no disk while the clock runs.
        (self.bundles / launcher.START_LINK).symlink_to(repr(start))
        for number, fault in self._trial.faults:
            if fault.target not in self.replicas or fault.kind in (*RESTARTS, "thaw"):
                target = fault.target if isinstance(fault.target, str) else frozenset(fault.target)
                ours.setdefault(target, []).append((number, fault))
        is_abandoned, dilation = Event(), self._trial.dilation

        def land(faults: list[tuple[int, TimedFault]]) -> None:
            for number, fault in faults:
                if not is_abandoned.wait((start + fault.at - time.monotonic()) * dilation):
                    self._land(fault, number)

        with _prompt_threads(), ThreadPoolExecutor(len(ours) or 1) as pool:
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
        elif name not in self.replicas:
            self._own.faults.append((time.monotonic(), number))
            (self._network.set_switch if fault.kind in STATES else self.fault)(name, fault.kind)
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
        last = {f.target: f.kind for _, f in self._trial.faults if f.kind not in STATES}
        stopped = {
            self.guards.get(name, name)
            for name in (*self.replicas, *self.guards)
            if last.get(name) in ("kill", "freeze")
        }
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
