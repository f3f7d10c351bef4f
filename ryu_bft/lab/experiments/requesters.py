"""The clients and the hosts of a real experiment, all in this process."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

from ryu_bft.client.session import Session
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.service import Answer
from ryu_bft.common.topology.model import Host
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.create import REASSIGNER
from ryu_bft.deployment.net.reactor import READABLE, Reactor
from ryu_bft.lab.emulation.control_plane import READY_SECONDS
from ryu_bft.lab.emulation.devices.interfaces import ipv4_socket
from ryu_bft.lab.emulation.devices.namespaces import network_of
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.experiments import workload
from ryu_bft.lab.experiments.environment import cpu_ticks
from ryu_bft.lab.experiments.trial import Trial
from ryu_bft.lab.experiments.workload import Arrival, Load

_RETRANSMIT_CHECK_SECONDS = 0.02
_CONNECTING_AT_ONCE = 6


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


class _Interface:
    def __init__(self, host: Host, pid: int, on_frame: Callable[[bytes], None]) -> None:
        self._on_frame = on_frame
        self.socket = ipv4_socket(pid, host.mac)
        self.socket.setblocking(False)

    def send(self, frame: bytes) -> None:
        """On a cable that is cut, it is lost."""
        with suppress(OSError):
            self.socket.send(frame)

    def on_events(self, events: int) -> None:
        with suppress(OSError):
            self._on_frame(self.socket.recv(workload.FLOW_BYTES))


class Requesters:
    """Each client has its own key and its own links."""

    def __init__(self, trial: Trial, load: Load, bundles: Path, network: Network) -> None:
        self._trial, self._load, self._bundles, self._network = trial, load, bundles, network
        self._stack = ExitStack()
        self._reactor = self._stack.enter_context(closing(Reactor()))
        # Both by host.
        self._sessions: dict[str, Session] = {}
        self._interfaces: dict[str, _Interface] = {}
        self._start = 0.0
        load.schedule = self._schedule

    def close(self) -> None:
        self._stack.close()

    def get_ready(self) -> None:
        self._assign()
        for host, client in self._trial.clients.items():
            self._connect(host, Bundle(self._bundles / client))
        for session in self._sessions.values():
            self._wait_for(session, partial(_is_briefed, session))
        packets = [each for each in self._load.arrivals if each.frame]
        for end in {end for each in packets for end in (each.src, each.dst)}:
            self._open(end)
        for alias, frame in (announcements := self._load.announcements()):
            self._interfaces[alias.name].send(frame)
            self._run_until(lambda: False, workload.ANNOUNCING_SECONDS)
        if announcements:
            self._run_until(lambda: False, workload.SETTLING_SECONDS)

    def groups(self) -> dict[str, tuple[str, ...]]:
        return {host: each.requester.group or () for host, each in self._sessions.items()}

    def offer(self, start: float) -> list[float]:
        """Returns how busy the machine was between each edge and the next."""
        self._start, edges = start, self._trial.edges
        ticks: list[tuple[int, int]] = []
        for edge in edges:
            self._reactor.later(edge - self._now(), lambda: ticks.append(cpu_ticks()))
        for arrival in self._load.arrivals:
            self._schedule(arrival)
        self._run_until(lambda: len(ticks) == len(edges) and self._load.is_over(self._now()))
        return [
            (busy - busy_before) / max(1, total - total_before)
            for (busy_before, total_before), (busy, total) in pairwise(ticks)
        ]

    def _now(self) -> float:
        return time.monotonic() - self._start

    def _schedule(self, arrival: Arrival) -> None:
        self._reactor.later(arrival.at - self._now(), partial(self._send, arrival))

    def _send(self, arrival: Arrival) -> None:
        def on_answer(answer: Answer) -> None:
            arrival.was_resent = pending.retry.attempts > 1
            self._load.answered(arrival, answer, self._now())

        if arrival.frame:
            self._interfaces[arrival.src.name].send(arrival.frame)
        elif (session := self._sessions[arrival.asker]).requester.has_room:
            arrival.counter = session.submit(arrival.command, on_answer).counter
            pending = session.requester.pending[arrival.counter]
        else:
            self._load.dropped(arrival, self._now())

    def _assign(self) -> None:
        if (assignment := self._trial.assignment) is None:
            return
        with closing(Session(Bundle(self._bundles / REASSIGNER), self._reactor)) as session:
            uplinks, replicas = session.uplinks, session.requester.replicas
            self._wait_for(session, lambda: len(uplinks.links) == len(replicas))
            session.submit(assignment, lambda _: None)
            self._wait_for(session, lambda: not session.requester.pending)

    def _connect(self, host: str, bundle: Bundle) -> None:
        """A few at a time: on a busy machine, hundreds of handshakes at once all time out."""
        for earlier in list(self._sessions.values())[:-_CONNECTING_AT_ONCE]:
            self._wait_for(earlier, partial(_is_connected, earlier))
        if self._trial.experiment.in_band:
            with network_of(pid := self._pid(self._trial.hosts[host].switch)):
                session = Session(bundle, cast(Reactor, _Beside(self._reactor, pid)))
        else:
            session = Session(bundle, self._reactor)
        self._sessions[host] = self._stack.enter_context(closing(session))

    def _open(self, host: Host) -> None:
        def on_frame(frame: bytes) -> None:
            self._load.delivered(host.name, frame, self._now())

        interface = self._interfaces[host.name] = _Interface(host, self._pid(host.name), on_frame)
        self._stack.enter_context(interface.socket)
        self._reactor.watch(interface.socket.fileno(), interface, READABLE)

    def _pid(self, node: str) -> int:
        return cast(int, self._network.locate(node)["pid"])

    def _wait_for(self, session: Session, is_ready: Callable[[], bool]) -> None:
        if not self._run_until(is_ready, READY_SECONDS):
            problems = session.uplinks.problems() or "it was not told its group"
            raise RyuBftError(f"{session.bundle.name} is not ready:\n{problems}")

    def _run_until(self, is_done: Callable[[], bool], seconds: float = float("inf")) -> bool:
        deadline = time.monotonic() + seconds
        while not is_done():
            if time.monotonic() > deadline:
                return False
            for session in self._sessions.values():
                if session.requester.pending:
                    session.step()
            pause_ends = min(deadline, time.monotonic() + _RETRANSMIT_CHECK_SECONDS)
            while time.monotonic() < pause_ends:
                self._reactor.poll(pause_ends)
        return True


def _is_connected(session: Session) -> bool:
    return len(session.uplinks.answering) == len(session.requester.replicas)


def _is_briefed(session: Session) -> bool:
    """A witness had adopted the groups before the client connected."""
    return _is_connected(session) and session.requester.group is not None
