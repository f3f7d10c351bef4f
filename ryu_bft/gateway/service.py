"""The gateway's process. To the replicas it is a guard, whose switch is the outside world."""

import logging
import secrets
import time
from collections import Counter

from ryu_bft.common import limits
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.gateway import Failed, OnChannel
from ryu_bft.common.messages.health import GuardReport, Ping
from ryu_bft.common.messages.service import Update
from ryu_bft.common.openflow import wire
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.allowed import allow_list_of
from ryu_bft.deployment.net.link import SocketLink, frame, length_prefixed
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.uplinks import Uplinks
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.http import serve_metrics
from ryu_bft.deployment.observe.lifecycle import Shutdown, settle_heap
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.gateway.executor import OrderExecutor
from ryu_bft.gateway.sockets import SocketMaker, new_socket
from ryu_bft.guard.hosted.relay import Relay

log = logging.getLogger(__name__)

_LONGEST_TURN_SECONDS = 0.25
# What it costs to keep an order, beyond its bytes.
_PART_OVERHEAD = 48


class Gateway:
    def __init__(self, bundle: Bundle, make_socket: SocketMaker = new_socket) -> None:
        self._bundle, self._reactor, self._clock = bundle, Reactor(), Clock()
        self._requester = Requester(bundle.cluster, bundle.name, bundle.seed, self._clock)
        self._relay = Relay(self._requester, self._clock, bundle.member.packet_rate)
        self._executor = OrderExecutor(
            self._reactor, allow_list_of(bundle), self._report, make_socket
        )
        self._events: Counter[str] = Counter()
        self._throttle = Throttle()
        self._alarm = 0.0
        self._was_admitted = False
        self._uplinks = Uplinks(
            self._reactor, bundle, self._requester, self, lambda message: frame(encode(message))
        )
        self._open_session()

    def run(self) -> None:
        """Until SIGTERM, which ends the app's connections and programs."""
        shutdown = Shutdown()
        serve_metrics(self._reactor, self._bundle, self._samples, self._why_not_ready)
        settle_heap()
        try:
            while not shutdown.is_requested:
                self._reactor.poll(min(self._alarm, time.monotonic() + _LONGEST_TURN_SECONDS))
                self._step()
        finally:
            self._executor.end_session()
        log.info("the gateway has stopped")

    def greet(self, link: SocketLink) -> None:
        link.framing = length_prefixed(limits.UPDATE_BYTES)
        self._relay.connected(link.name)

    def received(self, link: SocketLink, raw: bytes) -> None:
        if isinstance(message := codec.to_gateway(raw), Ping):
            link.send(frame(encode(GuardReport())))
        else:
            self._relay.receive(link.name, well_formed(message), self._reactor.now)

    def _step(self) -> None:
        orders = self._relay.step(time.time_ns(), self._reactor.now)
        self._alarm = self._clock.alarm
        self._uplinks.send(orders.messages)
        if self._relay.is_admitted and not self._was_admitted:
            log.info("the app can reach the outside")
        self._was_admitted = self._relay.is_admitted
        for raw in orders.to_switch:
            self._executor.obey(raw)
        self._events["order"] += len(orders.to_switch)
        for replica in orders.convicted:
            self._events["convicted"] += 1
            log.warning("%s sent orders that f + 1 others contradict", replica)
        for replica in orders.outvoted:
            self._events["outvoted"] += 1
            if self._throttle.allows("outvoted"):
                log.warning("ignored orders of %s: f + 1 others sent different ones", replica)
        if orders.ending:
            self._events["session_ended"] += 1
            if self._throttle.allows("ending"):
                log.warning("resetting the app's connections: %s", orders.ending)
            self._executor.end_session()
            self._open_session()

    def _open_session(self) -> None:
        self._relay.open(1 + secrets.randbits(62))
        self._alarm = 0.0

    def _report(self, report: OnChannel) -> None:
        if isinstance(report, Failed) and report.kind == "refused":
            self._events["refused"] += 1
            if self._throttle.allows(hash(report.text) % 64):
                log.warning("%s", report.text)
        self._relay.on_bytes(frame(encode(report)))
        self._alarm = 0.0

    def _why_not_ready(self) -> str | None:
        if self._requester.evidence_pool.is_witness(self._uplinks.answering):
            return None if self._relay.is_admitted else "the app has not been told of it yet"
        return f"it reaches too few replicas:\n{self._uplinks.problems()}"

    def _samples(self) -> list[Sample]:
        events = (metrics.GATEWAY_EVENTS(count, event) for event, count in self._events.items())
        return [metrics.GATEWAY_CHANNELS(len(self._executor)), *events]


def well_formed(message: Message) -> Message:
    if isinstance(message, Update):
        parts = message.openflow
        size = sum(map(len, parts)) + _PART_OVERHEAD * len(parts)
        if size > limits.UPDATE_BYTES or not parts or len(parts[0]) < wire.HEADER.size:
            raise codec.MalformedError("an update with too many parts, or without its opening")
    return message
