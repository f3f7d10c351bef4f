"""How guards and switches find each other: either may dial, and the datapath id pairs them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ryu_bft.common import limits
from ryu_bft.common.openflow import switch_messages, versions, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.observe.logs import Throttle

log = logging.getLogger(__name__)

# Sets the guard's own echoes apart from a hosted app's.
LIVENESS = b"ryu-bft guard"


@dataclass(slots=True)
class VersionPolicy:
    """Which version of OpenFlow to choose, before it is known which switch is there."""

    allowed: frozenset[int] = versions.ONLY_1_3
    # What a hosted app was last known to speak. A switch with none of these gets to hear its no.
    preferred: frozenset[int] = versions.ONLY_1_3


@dataclass(frozen=True, slots=True)
class Handshake:
    version: int
    # Those of the switch that the policy allows.
    offered: frozenset[int]
    policy: VersionPolicy


class SwitchDriver(Protocol):
    """A guard's side of the connection to its switch."""

    def attach(self, link: SocketLink, handshake: Handshake) -> None:
        """The switch has been greeted, and has the guard's datapath id."""

    def received(self, link: SocketLink, raw: bytes) -> None: ...

    def detach(self, reason: str) -> None: ...


class Connector:
    """Handles links to switches, and gives each guard one at a time.

    A further link of a connected switch waits in reserve. So a switch with two controller entries
    does not flap, and whoever only claims its id cannot displace it.
    """

    def __init__(
        self, find: Callable[[SocketLink, int], SwitchDriver | None], policy: VersionPolicy
    ) -> None:
        """`find` gives the guard of a datapath id. If not, the link waits, unless it was closed."""
        self._find = find
        self._policy = policy
        self._handshakes: dict[SocketLink, Handshake] = {}
        self._links: dict[int, list[SocketLink]] = {}
        self._dpids: dict[SocketLink, int] = {}
        self._drivers: dict[SocketLink, SwitchDriver] = {}
        self._throttle = Throttle()

    @property
    def dpids(self) -> frozenset[int]:
        """Of the switches that are connected."""
        return frozenset(self._links)

    def pair(self, dpid: int) -> None:
        """Call it when a waiting switch has got a guard."""
        links = self._links.get(dpid)
        if links and (link := links[0]) not in self._drivers and (driver := self._find(link, dpid)):
            self._drivers[link] = driver
            driver.attach(link, self._handshakes[link])

    def disconnect(self, dpid: int, reason: str) -> None:
        for link in self._links.get(dpid, [])[::-1]:
            link.close(reason)

    def opened(self, link: SocketLink) -> None:
        link.framing = wire.take_message
        if self._policy.allowed == versions.ONLY_1_3:
            link.send(switch_messages.greeting())

    def received(self, link: SocketLink, raw: bytes) -> None:
        kind = raw[1]
        if kind == Type.ECHO_REQUEST:
            link.send(wire.reply_to(raw, Type.ECHO_REPLY, raw[8:]))
        elif kind == Type.ECHO_REPLY and raw[8:] == LIVENESS:
            return
        elif driver := self._drivers.get(link):
            driver.received(link, raw)
        elif link not in self._handshakes:
            if kind == Type.HELLO:
                self._negotiate(link, versions.offered_by(raw) & self._policy.allowed)
        elif kind == Type.FEATURES_REPLY and link not in self._dpids:
            self._identify(link, switch_messages.dpid_of(raw))

    def closed(self, link: SocketLink, reason: str) -> None:
        self._handshakes.pop(link, None)
        if (dpid := self._dpids.pop(link, None)) is None:
            # Mininet connects and leaves, to see whether a controller is there.
            is_telling = reason == self._mismatch or (link.tls and link.tls.server_side)
            if is_telling and self._throttle.allows("refused"):
                log.warning("refused a switch: %s", reason)
            return
        self._links[dpid].remove(link)
        if not self._links[dpid]:
            del self._links[dpid]
        if driver := self._drivers.pop(link, None):
            driver.detach(reason)
        self.pair(dpid)

    @property
    def _mismatch(self) -> str:
        wanted = self._policy.preferred & self._policy.allowed or self._policy.allowed
        return f"it has {versions.in_words(wanted)} off; {versions.how_to_enable(wanted)}"

    def _negotiate(self, link: SocketLink, offered: frozenset[int]) -> None:
        if not offered:
            link.close(self._mismatch)
            return
        version = max(offered & self._policy.preferred or offered)
        self._handshakes[link] = Handshake(version, offered, self._policy)
        if self._policy.allowed != versions.ONLY_1_3:
            link.send(switch_messages.greeting(version))

    def _identify(self, link: SocketLink, dpid: int) -> None:
        others = tuple(self._links.get(dpid, ()))
        if len(others) >= limits.LINKS_PER_SWITCH or len(self._dpids) >= limits.CONNECTIONS:
            link.close("too many connections")
            return
        link.name = link.name or f"{dpid:016x}"
        self._dpids[link] = dpid
        self._links.setdefault(dpid, []).append(link)
        if others:
            # If the switch has restarted, this makes it reset the link that it has forgotten.
            version = self._handshakes[others[0]].version
            others[0].send(wire.message(Type.ECHO_REQUEST, LIVENESS, version=version))
            if self._throttle.allows("twice"):
                log.warning("datapath id %016x is connected twice; the first link counts", dpid)
        self.pair(dpid)
