"""The guard of a switch that a hosted app controls. A restart only begins new sessions."""

import math
import secrets
import time
from collections.abc import Mapping, Sequence

from ryu_bft.common import levels
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.openflow import switch_messages, timestamps, versions, wire
from ryu_bft.common.openflow.audit import Holdings
from ryu_bft.common.openflow.in_band_filter import Forbidden, InBandFilter
from ryu_bft.common.openflow.port_states import PortStates
from ryu_bft.common.openflow.wire import Type
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import BOOTSTRAP_FILE, Bundle
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.deployment.state_files import read_bootstrap
from ryu_bft.deployment.surroundings import recall, remember
from ryu_bft.guard.connector import Handshake, VersionPolicy
from ryu_bft.guard.hosted.relay import Relay, RelayOrders
from ryu_bft.guard.orientation import Orientation
from ryu_bft.guard.shell import GuardShell, network_log
from ryu_bft.hosting.spec import Spec

# Ryu heeds no packet-in before the switch's features, and a flood would only hold those up.
_PACKETS_BEFORE_FEATURES = 32


class RelayShell(GuardShell):
    switch: "_SessionLink"

    def __init__(self, reactor: Reactor, bundle: Bundle) -> None:
        self._clock = Clock()
        requester = Requester(bundle.cluster, bundle.name, bundle.seed, self._clock)
        self._relay = Relay(requester, self._clock, bundle.member.packet_rate)
        self._orientation = Orientation(requester, recall(bundle))
        self._orders = RelayOrders()
        self.switch = _SessionLink(reactor, bundle, self._relay, self)
        super().__init__(reactor, bundle, requester)

    def version_policy(self) -> VersionPolicy:
        spoken = Spec.of(self.bundle.config.application.options).openflow_versions
        allowed = versions.ONLY_1_3 if self.switch.is_in_band else versions.ALL
        return VersionPolicy(allowed, frozenset(spoken))

    @property
    def level(self) -> int:
        return self._requester.level

    @property
    def surroundings(self) -> Surroundings:
        return self._orientation.known

    @property
    def switch_link(self) -> SocketLink | None:
        return self.switch.link

    @property
    def _switch_version(self) -> int:
        return self.switch.version

    @property
    def _ports(self) -> Mapping[int, bool] | None:
        return self.switch.ports.is_up if self.switch.ports.has_all else None

    def _ports_down(self) -> list[int]:
        """Under `ryu-bft run` the topology may not say which ports matter."""
        is_described = self.surroundings.links or self.surroundings.hosts
        return super()._ports_down() if is_described else sorted(self.switch.ports.fallen)

    def decide(self) -> bool:
        self._orders = self._relay.step(time.time_ns(), self._reactor.now)
        self.alarm = self._clock.alarm
        return False

    def record(self) -> None:
        pass

    def carry_out(self) -> None:
        orders = self._orders
        self.switch.write(orders.to_switch)
        if orders.ending and self.is_connected:
            self.count("session_ended", f"connecting to the app anew: {orders.ending}")
            self.switch.hang_up()
        self._uplinks.send(orders.messages)
        for replica in orders.convicted:
            self._on_conviction(replica)
        for replica in orders.outvoted:
            self.count("outvoted", f"ignored an update of {replica}: f + 1 others sent another")

    def samples(self) -> list[Sample]:
        return [*super().samples(), metrics.SWITCH_VERSION(self._relay.following.last, self.name)]

    def _on_replica(self, replica: str) -> None:
        self._relay.connected(replica)

    def _on_message(self, replica: str, message: Message) -> None:
        if isinstance(message, Surroundings):
            self._orientation.hear(replica, message)
            if self._orientation.advance():
                remember(self.bundle, self.surroundings)
        else:
            self._relay.receive(replica, message, self._reactor.now)

    def _what_is_missing(self) -> str | None:
        return None if self._relay.following.last else f"the app has not greeted {self.name} yet"


class _SessionLink:
    """Each session has a connection of its own, so no reply or setting outlives it."""

    _handshake: Handshake

    def __init__(self, reactor: Reactor, bundle: Bundle, relay: Relay, shell: RelayShell) -> None:
        self.link: SocketLink | None = None
        self.version = wire.VERSION
        self.ports = PortStates()
        self._inspected: SocketLink | None = None
        self._holdings = Holdings()
        self._tells_time = False
        self._packets_to_admit: float = 0
        self._reactor = reactor
        self._relay = relay
        self._shell = shell
        self._hidden_ports = bundle.member.ignore_ports
        bootstrap = read_bootstrap(bundle.directory / BOOTSTRAP_FILE)
        self._filter = InBandFilter(bootstrap, self._hidden_ports)
        self.is_in_band = bool(bootstrap or self._hidden_ports)
        # Open vSwitch sends no events to whoever has dialled it, while the miss length is 0.
        self._has_dialled = bundle.member.switch is not None

    def write(self, messages: Sequence[bytes]) -> None:
        for raw in messages if self.link else ():
            assert self.link is not None
            if raw[1] == Type.HELLO:
                self._prefer(versions.offered_by(raw))
                return
            if self._tells_time and timestamps.is_question(raw):
                self._relay.on_message(self._timestamp(wire.xid_of(raw)))
                self._shell.alarm = 0.0
                continue
            if self._has_dialled and raw[1] == Type.SET_CONFIG:
                raw = switch_messages.with_events_on(raw)
            try:
                self.link.send(self._filter.to_switch(raw))
            except Forbidden as deed:
                self._shell.count("refused_update", f"the app is not allowed {deed}")
                self._relay.on_message(switch_messages.permission_error(raw))
                self._shell.alarm = 0.0

    def hang_up(self) -> None:
        if link := self.link:
            self.link = None
            link.finish()

    def attach(self, link: SocketLink, handshake: Handshake) -> None:
        self._shell.table_reader.attach(link, handshake.version)
        self._handshake, self.version, self.ports = handshake, handshake.version, PortStates()
        if handshake.version == wire.VERSION:
            self._inspected, self._holdings = link, Holdings()
            link.send(self._filter.inspection())
        elif levels.OPENFLOW_VERSIONS.at(self._shell.level):
            self._open(link)
        else:
            why = levels.too_low(levels.OPENFLOW_VERSIONS.since, self._shell.level)
            spoken = versions.in_words([handshake.version])
            self._shell.count("session_ended", f"the switch speaks {spoken}: {why}")
            link.close(why)

    def detach(self, reason: str) -> None:
        if self.link:
            network_log.warning("%s: lost the switch: %s", self._shell.name, reason)
            self.link, self._shell.alarm = None, 0.0
            self._relay.close()

    def received(self, link: SocketLink, raw: bytes) -> None:
        if self._shell.table_reader.takes(raw):
            return
        self._shell.alarm = 0.0
        self.ports.overhear(raw)
        if link is self._inspected:
            self._on_inspection(link, raw)
        elif link is not self.link:
            return
        elif raw[1] == Type.PACKET_IN:
            self._on_packet(raw)
        elif raw[1] in (Type.FEATURES_REPLY, Type.ECHO_REPLY):
            if raw[1] == Type.FEATURES_REPLY:
                self._packets_to_admit = math.inf
            # The first timestamp shows the copies that this guard tells the time.
            self._relay.on_message(self._timestamp() + raw)
        elif raw[1] != Type.HELLO:
            shown = self._filter.to_app(raw)
            if shown and not self._relay.on_message(shown):
                self._shell.count("reply_dropped", "dropping statistics: too many wait for the app")

    def _on_inspection(self, link: SocketLink, raw: bytes) -> None:
        if raw[1] == Type.MULTIPART_REPLY:
            self._holdings.add(raw)
        elif raw[1] == Type.BARRIER_REPLY:
            link.send(self._filter.repair(self._holdings))
            self._open(link)

    def _open(self, link: SocketLink) -> None:
        version = self._handshake.version
        if self._has_dialled:
            link.send(switch_messages.set_config(switch_messages.DEFAULT_MISS_LENGTH, version))
        self.link, self._inspected, self._holdings = link, None, Holdings()
        self._shell.alarm = 0.0
        hello = versions.hello(version, self._handshake.offered)
        has_versions = levels.OPENFLOW_VERSIONS.at(self._shell.level)
        self._relay.open(1 + secrets.randbits(62), hello if has_versions else b"")
        self._packets_to_admit = _PACKETS_BEFORE_FEATURES
        self._tells_time = levels.TIMED_PROBES.at(self._shell.level)

    def _timestamp(self, number: int = timestamps.HEARD) -> bytes:
        now, version = time.time_ns() // 1000, self._handshake.version
        return timestamps.timestamp(number, now, version) if self._tells_time else b""

    def _prefer(self, spoken: frozenset[int]) -> None:
        """The app declines this connection's version, and names its own for the next."""
        self._handshake.policy.preferred = spoken
        if self.is_in_band:
            self._shell.count("refused_version", versions.why_not_in_band(spoken))
        elif spoken.isdisjoint(self._handshake.offered):
            self._shell.count("refused_version", versions.mismatch(self._handshake.offered, spoken))
        self.hang_up()
        self._relay.close()

    def _on_packet(self, raw: bytes) -> None:
        if not self._packets_to_admit:
            self._shell.count("packet_dropped", "dropping packet-ins until the app has the switch")
            return
        if (port := wire.parse_packet_in(raw)[0]) in self._hidden_ports:
            return
        self._packets_to_admit -= 1
        if self._relay.on_packet(port, self._timestamp() + raw, self._reactor.now):
            self._shell.count("packet_in")
        else:
            self._shell.count(
                "packet_dropped", f"dropping packet-ins from port {port}: too many wait"
            )
