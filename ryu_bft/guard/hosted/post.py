"""The links that surround a `Relay`: one to the switch, and one to each replica."""

import logging
import secrets
import struct
import time
from collections import Counter
from collections.abc import Sequence

from ryu_bft.common.errors import InputError
from ryu_bft.common.openflow import channel, wire
from ryu_bft.common.openflow.features import offers_our_version
from ryu_bft.common.openflow.wire import Type
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.endpoints import Dialer
from ryu_bft.deployment.net.link import Link
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.uplinks import Uplinks
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.guard.audit import Holdings
from ryu_bft.guard.hosted.relay import Relay
from ryu_bft.guard.hosted.shield import Forbidden, Shield

log = logging.getLogger(__name__)

_NOT_PERMITTED = struct.pack("!HH", 1, 5)
# On a management socket, Open vSwitch sends no events while this is 0. It is OpenFlow's default.
_MISS_LENGTH = struct.pack("!H", 128)
_NO_OPENFLOW_13 = "it has OpenFlow 1.3 off; run: ovs-vsctl set bridge BRIDGE protocols=OpenFlow13"


class HostedPost:
    def __init__(self, reactor: Reactor, bundle: Bundle, bootstrap: Sequence[bytes]) -> None:
        self.name = bundle.name
        self.alarm = 0.0
        self._reactor = reactor
        self._clock = Clock()
        self._requester = Requester(bundle.cluster, self.name, bundle.seed, self._clock)
        self._relay = Relay(self._requester, self._clock, bundle.member.packet_rate)
        self._readers: dict[str, channel.ReplicaReader] = {}
        self._events: Counter[str] = Counter()
        self._throttle = Throttle()
        self._switch = _Switch(reactor, bundle, bootstrap, self._relay, self)
        self._uplinks = Uplinks(reactor, bundle, self._requester, self, channel.to_openflow)

    def greet(self, link: Link) -> None:
        link.framing = wire.take_message
        link.send(wire.message(Type.HELLO))
        self._readers[link.name] = channel.ReplicaReader(link.name, self.name)
        self._relay.connected(link.name)
        self.alarm = 0.0

    def received(self, link: Link, raw: bytes) -> None:
        message = self._readers[link.name].read(raw)
        if isinstance(message, channel.Unsealed):
            if raw[1] not in (Type.HELLO, Type.FEATURES_REQUEST):
                self.note("refused_unsealed", f"refused a message on the word of {link.name} alone")
        elif message:
            self._relay.receive(link.name, message, self._reactor.now)
            self.alarm = 0.0

    def step(self) -> None:
        orders = self._relay.step(time.time_ns(), self._reactor.now)
        self.alarm = self._clock.alarm
        self._switch.write(orders.to_switch)
        if orders.ending:
            self.note("session_ended", f"connecting to the app anew: {orders.ending}")
            self._switch.hang_up()
        self._uplinks.send(orders.messages)
        for replica in orders.convicted:
            self._events["convicted"] += 1
            log.warning("%s: %s sent an update that f + 1 others contradict", self.name, replica)

    def note(self, event: str, warning: str | None = None) -> None:
        self._events[event] += 1
        if warning and self._throttle.allows(event):
            log.warning("%s: %s", self.name, warning)

    def why_not_ready(self) -> str | None:
        if self._switch.link is None:
            dialer = self._switch.dialer
            return f"{self.name}: {dialer.address}: {dialer.problem or 'no answer yet'}"
        if not self._requester.jury.is_witness(self._uplinks.answering):
            return f"{self.name} reaches too few replicas:\n{self._uplinks.problems()}"
        return None if self._relay.following.last else f"the app has not greeted {self.name} yet"

    def samples(self) -> list[Sample]:
        name = self.name
        return [
            metrics.SWITCH_CONNECTED(self._switch.link is not None, name),
            metrics.SWITCH_VERSION(self._relay.following.last, name),
            metrics.REPLICAS_CONNECTED(len(self._uplinks.answering), name),
            *(metrics.GUARD_EVENTS(count, name, event) for event, count in self._events.items()),
        ]


class _Switch:
    """Each session has a connection of its own, so no reply or setting outlives it."""

    def __init__(
        self,
        reactor: Reactor,
        bundle: Bundle,
        bootstrap: Sequence[bytes],
        relay: Relay,
        post: HostedPost,
    ) -> None:
        self.link: Link | None = None
        self._inspected: Link | None = None
        self._holdings = Holdings()
        self._reactor = reactor
        self._relay = relay
        self._post = post
        self._hidden_ports = bundle.member.ignore_ports
        self._shield = Shield(bootstrap, self._hidden_ports)
        if bundle.member.switch is None:
            raise InputError(f'{bundle.directory}/member.toml: add `switch = "unix:PATH.mgmt"`')
        address = bundle.address(bundle.member.switch, "switch")
        self.dialer = Dialer(reactor, bundle.name, address, self, tls=None)

    def write(self, messages: Sequence[bytes]) -> None:
        for raw in messages if self.link else ():
            assert self.link is not None
            if raw[1] == Type.SET_CONFIG and raw[10:12] == bytes(2):
                raw = raw[:10] + _MISS_LENGTH
            try:
                self.link.send(self._shield.to_switch(raw))
            except Forbidden as deed:
                self._post.note("refused_update", f"the app is not allowed {deed}")
                self._relay.on_message(wire.reply_to(raw, Type.ERROR, _NOT_PERMITTED + raw[:64]))
                self._post.alarm = 0.0

    def hang_up(self) -> None:
        if link := self.link:
            self.link = None
            link.finish()

    def opened(self, link: Link) -> None:
        link.framing = wire.take_message
        link.send(wire.message(Type.HELLO))

    def closed(self, link: Link, reason: str) -> None:
        if link is self.link:
            log.warning("%s: lost the switch: %s", self._post.name, reason)
            self.link, self._post.alarm = None, 0.0
            self._relay.close()

    def received(self, link: Link, raw: bytes) -> None:
        kind, self._post.alarm = raw[1], 0.0
        if kind == Type.HELLO:
            self._on_hello(link, raw)
        elif kind == Type.ECHO_REQUEST:
            link.send(wire.reply_to(raw, Type.ECHO_REPLY, raw[8:]))
        elif link is self._inspected:
            self._on_inspection(link, raw)
        elif link is not self.link:
            return
        elif kind == Type.PACKET_IN:
            self._on_packet(wire.parse_packet_in(raw)[0], raw)
        else:
            self._relay.on_message(self._shield.to_app(raw) or b"")

    def _on_hello(self, link: Link, raw: bytes) -> None:
        if not offers_our_version(raw):
            link.close(_NO_OPENFLOW_13)
            return
        self._inspected, self._holdings = link, Holdings()
        link.send(self._shield.inspection())

    def _on_inspection(self, link: Link, raw: bytes) -> None:
        if raw[1] == Type.MULTIPART_REPLY:
            self._holdings.add(raw)
        elif raw[1] == Type.BARRIER_REPLY:
            link.send(self._shield.repair(self._holdings))
            link.send(wire.message(Type.SET_CONFIG, bytes(2) + _MISS_LENGTH))
            self.link, self._inspected, self._holdings = link, None, Holdings()
            self._relay.open(1 + secrets.randbits(62))

    def _on_packet(self, port: int, raw: bytes) -> None:
        if port in self._hidden_ports:
            return
        if self._relay.on_packet(port, raw, self._reactor.now):
            self._post.note("packet_in")
        else:
            self._post.note(
                "packet_dropped", f"dropping packet-ins from port {port}: too many wait"
            )
