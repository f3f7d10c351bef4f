"""The links around one guard's core, whether it keeps agreed rules or relays for a hosted app."""

import errno
import logging
import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.health import GuardReport, Ping, SwitchTrouble, as_line
from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.messages.tables import TableRequest
from ryu_bft.common.openflow import channel, switch_messages, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.endpoints import Dialer
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.uplinks import Uplinks
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.guard.connector import Connector, SwitchDriver, VersionPolicy
from ryu_bft.guard.liveness import LOOK_SECONDS, SwitchWatch
from ryu_bft.guard.table_reader import TableReader

log = logging.getLogger(__name__)
# Of switches and cables that come and go.
network_log = logging.getLogger("ryu_bft.guard.network")

_NAMES = {kind.value: kind.name for kind in Type}
# A switch that was in service may be out of it for a moment, as while it gets all its rules.
_UNREADY_LOOKS = 3
_SOON_SECONDS = 0.05


class GuardShell(ABC):
    """To each replica it looks like an OpenFlow 1.3 switch.

    A step is `decide`, `record` and `carry_out`, so that many guards can wait for the disk at once.
    """

    switch: SwitchDriver

    def __init__(self, reactor: Reactor, bundle: Bundle, requester: Requester) -> None:
        self.name = bundle.name
        self.bundle = bundle
        # When it next needs a step.
        self.alarm = 0.0
        # Why the bridge that it dials is not its own, and whether one ever was.
        self.conflict: str | None = None
        self.has_met_its_switch = False
        self._reactor = reactor
        self._requester = requester
        self._readers: dict[str, channel.ReplicaReader] = {}
        self._events: Counter[str] = Counter()
        self._throttle = Throttle()
        self._uplinks = Uplinks(reactor, bundle, requester, self, channel.to_openflow)
        self.table_reader = TableReader(
            reactor,
            requester.evidence_pool.is_witness,
            lambda replica, reply: self._uplinks.send([((replica,), reply)]),
            lambda: self.problem,
        )
        self.dialer: Dialer | None = None
        if bundle.member.switch is not None:
            address = bundle.address(bundle.member.switch, "switch")
            connector = Connector(self._check, self.version_policy())
            self.dialer = Dialer(reactor, self.name, address, connector, tls=None)
        self._watch = SwitchWatch()
        self._reported = GuardReport("switch_dead")
        self._unready_looks = 0
        self._is_report_due = self._is_closed = False
        reactor.later(LOOK_SECONDS, self._look)

    def close(self) -> None:
        self._is_closed = True
        self._uplinks.close()
        if self.dialer:
            self.dialer.stop()

    # What the two kinds of guard do differently

    def version_policy(self) -> VersionPolicy:
        return VersionPolicy()

    @property
    @abstractmethod
    def surroundings(self) -> Surroundings: ...

    @property
    @abstractmethod
    def switch_link(self) -> SocketLink | None: ...

    @property
    def _switch_version(self) -> int:
        return wire.VERSION

    @property
    @abstractmethod
    def _ports(self) -> Mapping[int, bool] | None:
        """Whether each is up, once the switch has listed them all."""

    @property
    def _refused(self) -> int:
        return 0

    @abstractmethod
    def decide(self) -> bool:
        """Steps the core. Returns whether `record` will wait for the disk."""

    @abstractmethod
    def record(self) -> None:
        """It may run on another thread."""

    @abstractmethod
    def carry_out(self) -> None: ...

    @abstractmethod
    def _on_replica(self, replica: str) -> None: ...

    @abstractmethod
    def _on_message(self, replica: str, message: Message) -> None: ...

    @abstractmethod
    def _what_is_missing(self) -> str | None:
        """Once it reaches its switch and the replicas."""

    def step(self) -> None:
        self.decide()
        self.record()
        self.carry_out()

    # Towards the replicas

    def greet(self, link: SocketLink) -> None:
        reader = self._readers[link.name] = channel.ReplicaReader(link.name, self.name)
        link.framing = reader.take
        link.send(wire.message(Type.HELLO))
        self._on_replica(link.name)
        self._tell(link)
        self.alarm = 0.0

    def received(self, link: SocketLink, raw: bytes) -> None:
        if self._reported.trouble or link.name in self._reported.unreached:
            self._report_soon()
        message = self._readers[link.name].read(raw)
        if isinstance(message, channel.Unsealed):
            link.send(self._reply_to_unsealed(link.name, raw))
        elif isinstance(message, TableRequest):
            if link.name in self._requester.replicas:
                self.table_reader.ask(link.name, message)
        elif isinstance(message, Ping):
            self._tell(link)
        elif message:
            self._on_message(link.name, message)
            self.alarm = 0.0

    def _reply_to_unsealed(self, replica: str, raw: bytes) -> bytes:
        """Anything that would change the switch or emit a packet is refused."""
        kind = raw[1]
        if kind == Type.FEATURES_REQUEST:
            return wire.features_reply(raw, self.surroundings.dpid, tables=1)
        if kind == Type.ECHO_REQUEST:
            return wire.reply_to(raw, Type.ECHO_REPLY, raw[8:])
        if kind == Type.BARRIER_REQUEST:
            return wire.reply_to(raw, Type.BARRIER_REPLY)
        if kind in (Type.HELLO, Type.ERROR, Type.ECHO_REPLY):
            return b""
        self.count("refused_unsealed")
        if self._throttle.allows((replica, name := _NAMES.get(kind, "message"))):
            log.warning("%s: refused a %s on the word of %s alone", self.name, name, replica)
        return switch_messages.permission_error(raw)

    def _look(self) -> None:
        if self._is_closed:
            return
        self._reactor.later(LOOK_SECONDS, self._look)
        self._watch.look(self.switch_link, self._switch_version)
        self._unready_looks = self._unready_looks + 1 if self._what_is_missing() else 0
        self._report_news()

    def _report_soon(self) -> None:
        """What has mended itself need not wait for the next look."""
        if not self._is_report_due:
            self._is_report_due = True
            self._reactor.later(_SOON_SECONDS, self._report_news)

    def _report_news(self) -> None:
        self._is_report_due = False
        if (report := self._report()) != self._reported:
            if report.trouble == "switch_frozen" != self._reported.trouble:
                network_log.warning("%s: the switch has stopped answering", self.name)
            self._reported = report
            for link in self._uplinks.links.values():
                self._tell(link)

    def _tell(self, link: SocketLink) -> None:
        if levels.CHECKUPS.at(link.level):
            link.send(channel.to_openflow(self._reported))

    def _report(self) -> GuardReport:
        answering = self._uplinks.answering
        unreached = tuple(name for name in self._requester.replicas if name not in answering)
        trouble, detail = self._trouble()
        down = self._ports_down()[: limits.PORTS_PER_SWITCH] if self.is_connected else []
        return GuardReport(trouble, as_line(detail), tuple(down), unreached)

    def _ports_down(self) -> list[int]:
        near, ports = self.surroundings, self._ports
        if ports is None:
            return []
        down = [link.port for link in near.links if not ports.get(link.port)]
        # A host whose port is gone has moved.
        return down + [host.port for host in near.hosts if not ports.get(host.port, True)]

    def _trouble(self) -> tuple[SwitchTrouble | None, str]:
        if self._watch.is_frozen:
            return "switch_frozen", ""
        if not self.is_connected:
            return "switch_dead", self.problem
        missing = self._what_is_missing()
        if missing and (self._reported.trouble or self._unready_looks >= _UNREADY_LOOKS):
            return "switch_unready", missing
        return ("switch_refuses", f"{self._refused} of them") if self._refused else (None, "")

    # Towards the switch

    @property
    def is_connected(self) -> bool:
        return self.switch_link is not None

    @property
    def problem(self) -> str:
        """Why there is no link to the switch."""
        if self.dialer is None:
            return (
                f"no switch with datapath id {self.surroundings.dpid:016x} has connected to "
                f"{self.bundle.member.listen_for_switch}"
            )
        address, problem = self.dialer.address, self.dialer.problem or "no answer yet"
        if problem == os.strerror(errno.EACCES):
            problem += f"; as root, run `ryu-bft share-socket {address.path}`"
        return self.conflict or f"{address}: {problem}"

    def _check(self, link: SocketLink, dpid: int) -> SwitchDriver | None:
        """Of the bridge that it has dialled."""
        assert self.dialer is not None
        near = self.surroundings
        if not near.dpid:
            link.close("the replicas have yet to say which datapath id is this guard's")
        elif dpid != near.dpid:
            names = {switch.dpid: switch.name for switch in self.bundle.topology.switches}
            owner = f"which belongs to {names[dpid]}" if dpid in names else "which no switch has"
            owner = f"which is not that of {self.name}" if near.revision else owner
            self.conflict = (
                f"the bridge at {self.dialer.address} has datapath id {dpid:016x}, {owner}; no two "
                f"switches may share one. If it is {self.name}, run: "
                f"ovs-vsctl set bridge BRIDGE other-config:datapath-id={near.dpid:016x}"
            )
            link.close(self.conflict)
        else:
            self.conflict, self.has_met_its_switch = None, True
            return self.switch
        return None

    # Towards the operator

    def count(self, event: str, warning: str | None = None) -> None:
        self._events[event] += 1
        if warning and self._throttle.allows(event):
            log.warning("%s: %s", self.name, warning)

    def why_not_ready(self) -> str | None:
        if not self.is_connected:
            return f"{self.name}: {self.problem}"
        if self._watch.is_frozen:
            return f"{self.name}: the switch has stopped answering"
        if not self._requester.evidence_pool.is_witness(self._uplinks.answering):
            return f"{self.name} reaches too few replicas:\n{self._uplinks.problems()}"
        return self._what_is_missing()

    def samples(self) -> list[Sample]:
        name = self.name
        return [
            metrics.SWITCH_CONNECTED(self.is_connected, name),
            metrics.REPLICAS_CONNECTED(len(self._uplinks.answering), name),
            *(metrics.GUARD_EVENTS(count, name, event) for event, count in self._events.items()),
        ]

    def _on_conviction(self, replica: str) -> None:
        self.count("convicted")
        log.warning("%s: %s sent an update that f + 1 others contradict", self.name, replica)
