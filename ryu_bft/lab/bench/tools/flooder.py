"""A member that floods: `python -m ryu_bft.lab.bench.tools.flooder KIND BUNDLE SECONDS`."""

import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import count
from pathlib import Path

from ryu_bft.common import limits, packets
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.routing import Release
from ryu_bft.common.messages.service import Body, Command, PacketIn, PortsUp, Request
from ryu_bft.common.openflow import channel
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.link import SocketLink, frame
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.uplinks import Uplinks
from ryu_bft.lab.bench.tools.clients import Clients, for_seconds

_QUEUED_BYTES = 32 * limits.KIB
_COMMAND = encode(Release("none"))


class _Deaf:
    def greet(self, link: SocketLink) -> None:
        link.framing = bytearray.clear

    def received(self, link: SocketLink, message: bytes) -> None:
        pass


def backlog(bundle: Bundle, seconds: float) -> None:
    """A client that keeps to every rule, with as many requests outstanding as it may have."""
    with closing(Clients([bundle.directory])) as clients:
        clients.closed_loop([lambda _: _COMMAND] * limits.REQUESTS_IN_FLIGHT, for_seconds(seconds))


def links(bundle: Bundle, seconds: float) -> None:
    """A client that fills all its connections, and waits for no answer."""
    bodies: list[Body] = [Command(_COMMAND)] * 2048
    _pour(bundle, seconds, bodies, limits.CONNECTIONS_PER_CLIENT, lambda each: frame(encode(each)))


def guard(bundle: Bundle, seconds: float) -> None:
    """A guard that reports every port, asks ARP questions, and never confirms."""
    host = next(host for host in bundle.topology.hosts if host.switch == bundle.name)
    bodies: list[Body] = [PortsUp(tuple(range(1, limits.PORTS_PER_SWITCH + 1)))]
    for number in range(2048):
        address = bytes((10, 9)) + number.to_bytes(2, "big")
        bodies.append(PacketIn(host.port, packets.host_asks(host.mac, host.ip, address)))
    _pour(bundle, seconds, bodies, 1, channel.to_openflow)


def _pour(
    bundle: Bundle,
    seconds: float,
    bodies: list[Body],
    connections: int,
    to_bytes: Callable[[Message], bytes],
) -> None:
    """All replicas get the same signed requests, so they are executed. Each second has new ones."""
    reactor, counters = Reactor(), count(time.time_ns())
    requester = Requester(bundle.cluster, bundle.name, bundle.seed, Clock())
    connect = partial(Uplinks, reactor, bundle, requester, _Deaf(), to_bytes)
    uplinks, end = [connect() for _ in range(connections)], time.monotonic() + seconds
    while (now := time.monotonic()) < end:
        requests = (requester.keys.sign(Request(next(counters), body)) for body in bodies)
        data = b"".join(map(to_bytes, requests))
        while time.monotonic() < now + 1:
            for link in [link for each in uplinks for link in each.links.values()]:
                if link.queued < _QUEUED_BYTES:
                    link.send(data)
            reactor.poll(time.monotonic() + 0.05)
            time.sleep(0.05)


KINDS = {"backlog": backlog, "links": links, "guard": guard}

if __name__ == "__main__":
    KINDS[sys.argv[1]](Bundle(Path(sys.argv[2])), float(sys.argv[3]))
