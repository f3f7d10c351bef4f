"""New flows, as packets that hosts send."""

import select
import socket
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import combinations
from random import Random
from typing import Protocol

from msgspec.structs import replace

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.openflow.rules import IPV4
from ryu_bft.common.packets import gratuitous_arp, tcp_frame
from ryu_bft.common.topology.model import Topology
from ryu_bft.lab.emulation.devices.namespaces import network_of
from ryu_bft.lab.emulation.network import Network

LOST_AFTER_SECONDS = 5.0
MACHINES_PER_HOST = 15


@dataclass
class Tally:
    """When each flow's first packet was sent, and when it arrived."""

    spans: list[tuple[float, float]] = field(default_factory=list)
    sent: int = 0
    started: float = field(default_factory=time.monotonic)

    def rate(self, start: float, end: float) -> float:
        """Arrivals a second, between two times counted from the beginning."""
        arrivals = sum(start <= arrived - self.started < end for _, arrived in self.spans)
        return arrivals / (end - start)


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
            pid = network.locate(host.name)["pid"]
            assert isinstance(pid, int)
            with network_of(pid):
                sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
                sock.bind((next(name for _, name in socket.if_nameindex() if name != "lo"), IPV4))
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

    def one_at_a_time(self, flows: int, pause: float) -> Tally:
        """The pause lets the switches finish revalidating, so that each flow finds all idle."""
        tally = Tally()
        for _ in range(flows):
            self._send(tally)
            self._drain(tally)
            self._pause(pause)
        return tally

    def closed_loop(self, window: int, seconds: float) -> Tally:
        tally = Tally()
        while time.monotonic() < tally.started + seconds:
            while len(self._in_flight) < window:
                self._send(tally)
            self._receive(tally, 0.1)
        self._drain(tally)
        return tally

    def burst(self, flows: int) -> Tally:
        tally = Tally()
        for _ in range(flows):
            self._send(tally)
        self._drain(tally)
        return tally

    def _send(self, tally: Tally) -> None:
        pair = next(self._pairs, None)
        if pair is None:
            raise RyuBftError("every pair of hosts has a flow; this machine needs a shorter run")
        frame = tcp_frame(*pair, dst_port=9)
        self._in_flight[frame[:12]] = time.monotonic()
        self.hosts.send(pair[0].name, frame)
        tally.sent += 1

    def _pause(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self.hosts.receive(left)

    def _drain(self, tally: Tally) -> None:
        while self._in_flight:
            self._receive(tally, 0.1)

    def _receive(self, tally: Tally, timeout: float) -> None:
        for frame in self.hosts.receive(timeout):
            if sent := self._in_flight.pop(frame[:12], None):
                tally.spans.append((sent, time.monotonic()))
        # A packet that queues behind others is only late.
        latest = tally.spans[-1][1] if tally.spans else tally.started
        newest = next(reversed(self._in_flight.values()), latest)
        if time.monotonic() - max(latest, newest) > LOST_AFTER_SECONDS:
            self._in_flight.clear()
