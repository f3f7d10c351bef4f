"""Points on real replicas, guards and switches, with control in band. Needs the sandbox."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, cast

import msgspec

from ryu_bft.client.session import Session
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.service import Answer, Assignment
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.create import REASSIGNER
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.lab.bench.paper import workload
from ryu_bft.lab.bench.paper.design import Design, Point, Setup
from ryu_bft.lab.bench.paper.dilation import slow_clock, with_slow_links
from ryu_bft.lab.bench.paper.journal import JOURNAL_FILE, Journal
from ryu_bft.lab.bench.paper.windows import Window, cut_into_windows
from ryu_bft.lab.bench.paper.workload import DRAIN_SECONDS, Arrival
from ryu_bft.lab.emulation.control_plane import READY_SECONDS, ControlPlane
from ryu_bft.lab.emulation.devices.namespaces import network_of
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.plan import Plan

_RETRANSMIT_CHECK_SECONDS = 0.02
_CONNECTING_AT_ONCE = 6
_decode_page = msgspec.json.Decoder(tuple[float, Journal]).decode


@contextmanager
def network_for(setup: Setup, dilation: float) -> Iterator[Network]:
    """It serves every setup with the same topology and number of replicas."""
    plan = _plan(setup)
    with (
        emulation_directory() as directory,
        Network(with_slow_links(plan.topology, dilation), directory, plan.placement) as network,
    ):
        yield network


def measure(
    network: Network, points: Sequence[Point], design: Design, run: range, assignment: Assignment
) -> list[list[Window]]:
    """The points share one setup, and so one fresh cluster."""
    setup, measured = points[0].setup, []
    control = _ObservedControlPlane(_plan(setup), network)
    control.dilation = design.dilation_of(setup)
    with (
        slow_clock(control.dilation),
        control,
        closing(_Clients(setup, assignment, control, network)) as clients,
    ):
        for point in points:
            start = time.monotonic()
            edges = workload.window_edges(setup, design, run, start)
            arrivals = workload.arrivals(point, run, start, edges[-1])
            cpu, journal = clients.offer(arrivals, edges), control.journal()
            measured.append(cut_into_windows("real", point, run, edges, arrivals, journal, cpu))
    return measured


def _plan(setup: Setup) -> Plan:
    return Plan(
        workload.topology_named(setup.topology),
        workload.settings_of(setup),
        setup.replicas,
        in_band=True,
        speeds=workload.speeds_of(setup),
        clients={client.name: client.host.switch for client in workload.clients_of(setup)},
        with_reassigner=False,
    )


class _ObservedControlPlane(ControlPlane):
    dilation = 1.0

    def journal(self) -> Journal:
        """Of all replicas, once each has saved it up to this moment."""
        self._wait_for_journals()
        whole = Journal()
        for name in self.plan.replicas:
            for _, page in self._pages(name):
                whole.extend(page)
        return whole

    def _wait_for_journals(self) -> None:
        now = time.monotonic()
        for name in self.plan.replicas:
            while not (pages := self._pages(name)) or pages[-1][0] < now:
                for process in self.names:
                    self.processes.check(process)
                if time.monotonic() > now + READY_SECONDS:
                    raise RyuBftError(f"{name} is stuck:\n{self.processes.log_tail('replicas')}")
                time.sleep(0.05)

    def _pages(self, name: str) -> list[tuple[float, Journal]]:
        path = self.bundles / name / JOURNAL_FILE
        *lines, _unfinished = (path.read_bytes() if path.exists() else b"").split(b"\n")
        return [_decode_page(line) for line in lines]

    def _start_processes(self) -> None:
        """Guards come second, or their redialling would take the processors from the replicas."""
        self._launch("replicas", self.plan.replicas)
        self._wait_for_journals()
        self._launch("guards", [switch.name for switch in self.plan.topology.switches])

    def _launch(self, kind: str, names: Sequence[str]) -> None:
        argv = [sys.executable, "-m", "ryu_bft.lab.bench.paper.launcher", kind, str(self.dilation)]
        for name in names:
            argv += str(self._network.locate(name)["pid"]), str(self.bundles / name)
        self._start(kind, argv)


class _Beside:
    """The shared reactor as one client sees it: whenever it dials, it does so from its switch."""

    def __init__(self, reactor: Reactor, pid: int) -> None:
        self._reactor = reactor
        self._pid = pid

    def later(self, delay: float, action: Callable[[], None]) -> None:
        def act_there() -> None:
            with network_of(self._pid):
                action()

        self._reactor.later(delay, act_there)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._reactor, name)


class _Clients:
    """All in this process, each with its own key and its own links through the network."""

    def __init__(
        self, setup: Setup, assignment: Assignment, control: ControlPlane, network: Network
    ) -> None:
        self._reactor = Reactor()
        self._sessions: dict[str, Session] = {}
        with closing(Session(Bundle(control.bundles / REASSIGNER), self._reactor)) as reassigner:
            uplinks, replicas = reassigner.uplinks, reassigner.requester.replicas
            self._wait_for(reassigner, lambda: len(uplinks.links) == len(replicas))
            reassigner.submit(assignment, lambda _: None)
            self._wait_for(reassigner, lambda: not reassigner.requester.pending)
            groups = {} if setup.protocol == "mpbft" else dict(assignment.groups)
            for client in workload.clients_of(setup):
                pid = cast(int, network.locate(client.host.switch)["pid"])
                self._connect(Bundle(control.bundles / client.name), pid)
            for name, session in self._sessions.items():
                self._wait_for(session, partial(_is_briefed, session, groups.get(name, replicas)))

    def close(self) -> None:
        for session in self._sessions.values():
            session.close()
        self._reactor.close()

    def offer(self, arrivals: Sequence[Arrival], edges: Sequence[float]) -> list[float]:
        """Returns how busy the machine was between each edge and the next."""
        ticks: list[tuple[int, int]] = []
        for edge in edges:
            self._reactor.later(edge - time.monotonic(), lambda: ticks.append(_cpu_ticks()))
        for arrival in arrivals:
            self._schedule(arrival)
        sessions = self._sessions.values()
        self._run_until(
            lambda: len(ticks) == len(edges) and not any(s.requester.pending for s in sessions),
            edges[-1] + DRAIN_SECONDS - time.monotonic(),
        )
        return [
            (busy - busy_before) / max(1, total - total_before)
            for (busy_before, total_before), (busy, total) in pairwise(ticks)
        ]

    def _schedule(self, arrival: Arrival) -> None:
        session = self._sessions[arrival.client]

        def submit() -> None:
            def on_answer(_: Answer) -> None:
                arrival.answered_at = time.monotonic()
                arrival.was_resent = pending.retry.attempts > 1

            if session.requester.has_room:
                arrival.counter = session.submit(arrival.command, on_answer).counter
                pending = session.requester.pending[arrival.counter]

        self._reactor.later(arrival.at - time.monotonic(), submit)

    def _connect(self, bundle: Bundle, pid: int) -> None:
        """A few at a time: on a busy machine, hundreds of handshakes at once all time out."""
        for earlier in list(self._sessions.values())[:-_CONNECTING_AT_ONCE]:
            self._wait_for(earlier, partial(_is_connected, earlier))
        with network_of(pid):
            self._sessions[bundle.name] = Session(
                bundle, cast(Reactor, _Beside(self._reactor, pid))
            )

    def _wait_for(self, session: Session, is_ready: Callable[[], bool]) -> None:
        if not self._run_until(is_ready, READY_SECONDS):
            problems = session.uplinks.problems() or "it was not told the assigned group"
            raise RyuBftError(f"{session.bundle.name} is not ready:\n{problems}")

    def _run_until(self, is_done: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not is_done():
            if time.monotonic() > deadline:
                return False
            for session in self._sessions.values():
                if session.requester.pending:
                    session.step()
            pause_ends = time.monotonic() + _RETRANSMIT_CHECK_SECONDS
            while time.monotonic() < pause_ends:
                self._reactor.poll(pause_ends)
        return True


def _is_connected(session: Session) -> bool:
    return len(session.uplinks.answering) == len(session.requester.replicas)


def _is_briefed(session: Session, group: tuple[str, ...]) -> bool:
    return _is_connected(session) and session.requester.group == group


def _cpu_ticks() -> tuple[int, int]:
    """Busy and in all, over every core, whoever used them."""
    with open("/proc/stat") as file:
        ticks = [int(word) for word in file.readline().split()[1:9]]
    idle, waiting_for_disk = ticks[3:5]
    return sum(ticks) - idle - waiting_for_disk, sum(ticks)
