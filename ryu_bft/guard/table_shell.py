"""The guard of a switch whose rules the replicas agree on, as the router's are."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import get_args

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.messages.notice import Topic
from ryu_bft.common.topology.differences import describe
from ryu_bft.deployment.bundle import BOOTSTRAP_FILE, Bundle
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.deployment.state_files import read_bootstrap
from ryu_bft.deployment.surroundings import recall, remember
from ryu_bft.guard.core import Event, Guard, Orders
from ryu_bft.guard.shell import GuardShell, network_log
from ryu_bft.guard.switch import SwitchConnection, serial
from ryu_bft.guard.watermarks import Syncer, Watermarks

log = logging.getLogger(__name__)


class TableShell(GuardShell):
    switch: SwitchConnection

    def __init__(
        self,
        reactor: Reactor,
        bundle: Bundle,
        connect: type[SwitchConnection] = SwitchConnection,
        syncer: Syncer | None = None,
    ) -> None:
        self._syncer = syncer or Syncer(reactor)
        self._watermarks = Watermarks(bundle)
        floor, rate = self._watermarks.version, bundle.member.packet_rate
        self.guard = Guard(bundle.cluster, bundle.name, bundle.seed, floor, rate, recall(bundle))
        self.guard.requester.counter = self._watermarks.counter
        self._orders = Orders()
        bootstrap = read_bootstrap(bundle.directory / BOOTSTRAP_FILE)
        super().__init__(reactor, bundle, self.guard.requester)
        self.switch = connect(reactor, self, self.guard, bootstrap)

    def close(self) -> None:
        super().close()
        self.switch.stop()
        self._syncer.cancel(self._watermarks.sync)
        self._watermarks.close()

    @property
    def surroundings(self) -> Surroundings:
        return self.guard.surroundings

    @property
    def switch_link(self) -> SocketLink | None:
        return self.switch.link

    @property
    def _ports(self) -> Mapping[int, bool] | None:
        return self.switch.ports

    @property
    def _refused(self) -> int:
        return self.switch.refused

    def decide(self) -> bool:
        self._orders = self.guard.step(serial(), self._reactor.now)
        self.alarm = self.guard.clock.alarm
        return self._orders.syncs_first

    def record(self) -> None:
        orders = self._orders
        version = orders.updates[-1][0].version if orders.updates else self._watermarks.version
        self._watermarks.write(version, self.guard.requester.counter)
        if orders.syncs_first:
            self._watermarks.sync()
        if any(event == "topology_changed" for event, _, _ in orders.events):
            remember(self.bundle, self.surroundings)

    def carry_out(self) -> None:
        orders = self._orders
        self.switch.apply(orders.updates, orders.packet_outs)
        if orders.syncs_first:
            self.guard.on_synced(self._watermarks.version)
        elif orders.updates:
            self._syncer.start(
                self._watermarks.sync, partial(self._on_synced, self._watermarks.version)
            )
        self._uplinks.send(orders.messages)
        for event, who, detail in orders.events:
            if event == "convicted":
                self._on_conviction(who)
            else:
                self.count(event)
                self._log(event, detail)

    def samples(self) -> list[Sample]:
        name, table = self.name, self.guard.table
        return [
            *super().samples(),
            metrics.SWITCH_VERSION(table.version if table else 0, name),
            metrics.SWITCH_RULES(len(table.entries) if table else 0, name),
            metrics.SWITCH_DRIFT(self.switch.drift, name),
            metrics.SWITCH_REFUSED(self.switch.refused, name),
            metrics.GUARD_EVENTS(self.switch.storms.dropped, name, "broadcast_dropped"),
            metrics.SWITCH_STRAYS(self.switch.strays, name),
            metrics.CABLES_FAULTY(len(self.guard.faulty_cables), name),
        ]

    def _on_synced(self, version: int) -> None:
        self.guard.on_synced(version)
        self.alarm = 0.0

    def _on_replica(self, replica: str) -> None:
        self.guard.connected(replica)

    def _on_message(self, replica: str, message: Message) -> None:
        self.guard.receive(replica, message, self._reactor.now)

    def _what_is_missing(self) -> str | None:
        if self.switch.strays:
            return self.switch.warning_of_strays
        return None if self.switch.is_ready else f"{self.name} is not up to date yet"

    def _log(self, event: Event, detail: object) -> None:
        if event == "refused_update" and self._throttle.allows(event):
            log.critical("%s: f + 1 replicas agreed on %s", self.name, detail)
        elif event == "packet_dropped" and self._throttle.allows(event):
            log.warning("%s: port %s sends packet-ins too fast; dropping some", self.name, detail)
        elif event == "packet_astray" and self._throttle.allows(event):
            network_log.warning(
                "%s: dropping what comes over the faulty cable at port %s", self.name, detail
            )
        elif event in get_args(Topic) and self._throttle.allows(event):
            log.warning("%s: %s: %s", self.name, event.replace("_", " "), detail)
        elif event == "topology_changed":
            log.info("%s: the network is at revision %s", self.name, detail)
        elif event == "cable_changed":
            faults = [describe(self.surroundings, self.name, c) for c in self.guard.faulty_cables]
            if faults:
                network_log.warning("%s", "; ".join(faults))
            else:
                network_log.info("%s: no cable is faulty now", self.name)
