"""New flows, as packets that hosts send."""

import select
import socket
import time
from contextlib import AbstractContextManager, nullcontext
from itertools import combinations
from random import Random
from typing import Protocol, cast

from msgspec.structs import replace

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.packets import gratuitous_arp, tcp_frame
from ryu_bft.common.topology.model import Topology
from ryu_bft.lab.bench.tools.figures import Timings
from ryu_bft.lab.emulation.devices.interfaces import ipv4_socket
from ryu_bft.lab.emulation.network import Network

LOST_AFTER_SECONDS = 5.0
MACHINES_PER_HOST = 15


class Hosts(Protocol):
    def send(self, host: str, frame: bytes) -> None: ...

    def receive(self, timeout: float) -> list[bytes]:
        """The starts of the frames that have reached any host."""

    def unattended(self) -> AbstractContextManager[None]:
        """Wrap it around whatever needs the network and does not call `receive`."""


class Interfaces:
    """The hosts of an emulation."""

    def __init__(self, network: Network) -> None:
        self._poller = select.epoll()
        self._sockets: dict[str, socket.socket] = {}
        self._by_fd: dict[int, socket.socket] = {}
        for host in network.topology.hosts:
            sock = ipv4_socket(cast(int, network.locate(host.name)["pid"]), host.mac)
            self._sockets[host.name] = self._by_fd[sock.fileno()] = sock
            self._poller.register(sock, select.EPOLLIN)

    def close(self) -> None:
        self._poller.close()
        for sock in self._sockets.values():
            sock.close()

    def send(self, host: str, frame: bytes) -> None:
        self._sockets[host].send(frame)

    def receive(self, timeout: float) -> list[bytes]:
        return [self._by_fd[fd].recv(64) for fd, _ in self._poller.poll(timeout)]

    def unattended(self) -> AbstractContextManager[None]:
        return nullcontext()


class Traffic:
    """Each host stands for several machines, so that there are enough pairs without a flow."""

    def __init__(self, topology: Topology, hosts: Hosts) -> None:
        self.hosts = hosts
        self._in_flight: dict[bytes, float] = {}
        self._machines = [
            replace(
                host, mac=f"06:00:00:00:{number:02x}:{i:02x}", ip=f"10.0.{100 + i}.{number + 1}"
            )
            for number, host in enumerate(topology.hosts)
            for i in range(MACHINES_PER_HOST)
        ]

    def introduce(self) -> None:
        """Make every machine known to a new controller, and start again with the same pairs."""
        for machine in sorted(self._machines, key=lambda machine: machine.mac[-2:]):
            self.hosts.send(machine.name, gratuitous_arp(machine.mac, machine.ip))
            self._pause(0.002)
        pairs = [(a, b) for a, b in combinations(self._machines, 2) if a.name != b.name]
        random = Random(1)
        random.shuffle(pairs)
        self._pairs = ((a, b) if random.random() < 0.5 else (b, a) for a, b in pairs)
        self._pause(1.0)

    def one_at_a_time(self, flows: int, pause: float) -> Timings:
        """The pause lets the switches finish revalidating, so that each flow finds all idle."""
        timings = Timings()
        for _ in range(flows):
            self._send(timings)
            self._drain(timings)
            self._pause(pause)
        return timings

    def closed_loop(self, window: int, seconds: float) -> Timings:
        timings = Timings()
        while time.monotonic() < timings.started + seconds:
            while len(self._in_flight) < window:
                self._send(timings)
            self._receive(timings, 0.1)
        self._drain(timings)
        return timings

    def burst(self, flows: int) -> Timings:
        timings = Timings()
        for _ in range(flows):
            self._send(timings)
        self._drain(timings)
        return timings

    def _send(self, timings: Timings) -> None:
        pair = next(self._pairs, None)
        if pair is None:
            raise RyuBftError("every pair of hosts has a flow; this machine needs a shorter run")
        frame = tcp_frame(*pair, dst_port=9)
        self._in_flight[frame[:12]] = time.monotonic()
        self.hosts.send(pair[0].name, frame)
        timings.sent += 1

    def _pause(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self.hosts.receive(left)

    def _drain(self, timings: Timings) -> None:
        while self._in_flight:
            self._receive(timings, 0.1)

    def _receive(self, timings: Timings, timeout: float) -> None:
        for frame in self.hosts.receive(timeout):
            if sent := self._in_flight.pop(frame[:12], None):
                timings.spans.append((sent, time.monotonic()))
        # A packet that queues behind others is only late.
        latest = timings.spans[-1][1] if timings.spans else timings.started
        newest = next(reversed(self._in_flight.values()), latest)
        if time.monotonic() - max(latest, newest) > LOST_AFTER_SECONDS:
            self._in_flight.clear()
