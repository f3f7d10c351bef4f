"""The guards of a local cluster, which come and go with their switches."""

import logging
import os
import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from pathlib import Path

from msgspec.structs import replace

from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.endpoints import Dialer, Listener, check_free
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import READABLE, Reactor
from ryu_bft.deployment.net.switch_tls import switch_context
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.guard.connector import Connector, SwitchDriver, VersionPolicy
from ryu_bft.guard.service import GuardService, switch_with
from ryu_bft.lab.local.arguments import ManagerArguments

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.1


class LocalGuards:
    """One thread calls `turn`. Any other may read `connected`, and call `open` and `follow`."""

    def __init__(
        self,
        arguments: ManagerArguments,
        policy: VersionPolicy,
        on_arrival: Callable[[], None],
        stop: threading.Event,
    ) -> None:
        """A switch without a guard waits, and causes `on_arrival`. After `stop` no turn comes."""
        self.has_met_a_switch = False
        self._reactor = Reactor()
        self._service = GuardService(self._reactor)
        self._connector = Connector(self._find, policy)
        self._arguments = arguments
        self._on_arrival = on_arrival
        self._stop = stop
        self._throttle = Throttle()
        self._jobs: queue.SimpleQueue[tuple[Callable[[], None], Future[None]]] = queue.SimpleQueue()
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._reactor.watch(self._wakeup, self, READABLE)
        self._tls = switch_context(*arguments.tls) if arguments.tls else None
        self._remedy = f"give --ofp-{'ssl' if self._tls else 'tcp'}-listen-port"
        for address in arguments.listen:
            check_free(address, self._remedy)

    @property
    def connected(self) -> frozenset[int]:
        return self._connector.dpids

    def turn(self) -> None:
        self._service.turn()

    def open(self) -> None:
        """Scripts take an open port for a controller that is ready, so call this only then."""
        self._between_turns(self._open)

    def follow(self, bundles: Iterable[Path]) -> None:
        """From then on there is a guard for each of these, and no other."""
        self._between_turns(lambda: self._follow({path.name: path for path in bundles}))

    def _between_turns(self, job: Callable[[], None]) -> None:
        done: Future[None] = Future()
        self._jobs.put((job, done))
        os.eventfd_write(self._wakeup, 1)
        while not (wait([done], _LOOK_SECONDS).done or self._stop.is_set()):
            pass

    def on_events(self, events: int) -> None:
        os.eventfd_read(self._wakeup)
        while not self._jobs.empty():
            job, done = self._jobs.get()
            job()
            done.set_result(None)

    def _open(self) -> None:
        for address in self._arguments.listen:
            Listener(self._reactor, address, self._connector, self._tls, self._remedy)
        for address in self._arguments.dial:
            Dialer(self._reactor, str(address), address, self._connector, tls=None)

    def _follow(self, bundles: dict[str, Path]) -> None:
        shells, address = self._service.shells, str(self._arguments.listen[0])
        for name in shells.keys() - bundles.keys():
            self._connector.disconnect(shells[name].surroundings.dpid, "its guard has stopped")
            shells.pop(name).close()
        for name in sorted(bundles.keys() - shells.keys()):
            bundle = Bundle(bundles[name], "guard")
            # `topology apply` may have made it, with the path of a bridge's socket.
            bundle.member = replace(bundle.member, switch=None, listen_for_switch=address)
            self._connector.pair(self._service.add(bundle).surroundings.dpid)

    def _find(self, link: SocketLink, dpid: int) -> SwitchDriver | None:
        self.has_met_a_switch = True
        if driver := switch_with(dpid, self._service.shells.values()):
            return driver
        if dpid:
            self._on_arrival()
        else:
            if self._throttle.allows("zero"):
                log.warning("refused a switch whose datapath id is 0; give it any other")
            link.close("its datapath id is 0")
        return None
