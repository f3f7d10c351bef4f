"""The built-in applications as deployments name them. Each adds what only old levels do."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import cast

from ryu_bft.common import levels
from ryu_bft.common.messages.routing import HostRecord
from ryu_bft.common.messages.service import Verdict
from ryu_bft.common.openflow.rules import Rule
from ryu_bft.compat.level1.routing.router import Level1Router
from ryu_bft.compat.level2 import troubles
from ryu_bft.compat.level2.arrivals import Level2Arrival
from ryu_bft.hosting.application import HostingApplication
from ryu_bft.routing.application import RoutingApplication
from ryu_bft.routing.arrivals import Arrival
from ryu_bft.state.application import Application
from ryu_bft.state.beginnings import beginning, merge
from ryu_bft.state.transaction import Transaction, View


class Router(RoutingApplication):
    def _for_level(self, view: View) -> RoutingApplication | Level1Router:
        if levels.SECOND_ROUTER.at(view.level):
            return cast(RoutingApplication, super())
        return self._level1

    def _arrival_kind(self, view: View) -> type[Arrival]:
        return Arrival if levels.STANDARD_NEIGHBOURS.at(view.level) else Level2Arrival

    @cached_property
    def _level1(self) -> Level1Router:
        return Level1Router(self.topology, self.default_bandwidth, self._idle_seconds, self.permits)

    def start(self, tx: Transaction) -> None:
        self._for_level(tx).start(tx)

    def on_upgrade(self, tx: Transaction) -> None:
        self._level1.clear(tx)
        self._take_over(tx)

    def on_reconfigure(self, tx: Transaction, previous: Application) -> bytes | None:
        assert isinstance(previous, Router)
        impact = super().on_reconfigure(tx, previous)
        if previous is not self and type(self).start is not Router.start:
            # What a subclass adds at the start follows too.
            apps = previous, self
            old, new = (beginning(app.start, app.topology, tx.level) for app in apps)
            own = [beginning(partial(Router.start, app), app.topology, tx.level) for app in apps]
            merge(tx, old, new, ignored=own[0] | own[1])
        return impact

    def find_host(self, tx: Transaction, name: str) -> HostRecord:
        return self._for_level(tx).find_host(tx, name)

    def is_connected(self, tx: Transaction, src: HostRecord, dst: HostRecord) -> bool:
        return self._for_level(tx).is_connected(tx, src, dst)

    def disconnect(self, tx: Transaction, host: HostRecord) -> None:
        self._for_level(tx).disconnect(tx, host)

    def on_command(self, tx: Transaction, payload: bytes) -> bytes:
        return self._for_level(tx).on_command(tx, payload)

    def on_query(self, view: View, payload: bytes) -> Iterable[bytes]:
        return self._for_level(view).on_query(view, payload)

    def on_packet(self, tx: Transaction, switch: str, port: int, headers: bytes) -> Verdict:
        return self._for_level(tx).on_packet(tx, switch, port, headers)

    def on_ports(self, tx: Transaction, switch: str, ports: Sequence[int]) -> None:
        self._for_level(tx).on_ports(tx, switch, ports)

    def on_idle(self, tx: Transaction, switch: str, rule: Rule) -> None:
        self._for_level(tx).on_idle(tx, switch, rule)


class Journal(HostingApplication):
    _judge_before_recovery = staticmethod(troubles.judge)
