"""A guard process: one loop for the guards of any number of switches."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.deployment.bundle import MEMBER_FILE, Bundle
from ryu_bft.deployment.net.endpoints import Listener
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.switch_tls import switch_context
from ryu_bft.deployment.observe.http import serve_metrics
from ryu_bft.deployment.observe.lifecycle import Shutdown, allow_many_open_files, settle_heap
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.guard.connector import Connector, SwitchDriver
from ryu_bft.guard.hosted.shell import RelayShell
from ryu_bft.guard.shell import GuardShell
from ryu_bft.guard.switch import SwitchConnection
from ryu_bft.guard.table_shell import TableShell
from ryu_bft.guard.watermarks import Syncer
from ryu_bft.hosting.spec import FACTORY as HOSTING

log = logging.getLogger(__name__)

_LONGEST_TURN_SECONDS = 0.25


class GuardService:
    def __init__(
        self, reactor: Reactor, connect: type[SwitchConnection] = SwitchConnection
    ) -> None:
        allow_many_open_files()
        self.shells: dict[str, GuardShell] = {}
        self._reactor = reactor
        self._connect = connect
        self._disk = Syncer(reactor)

    def add(self, bundle: Bundle) -> GuardShell:
        if bundle.name in self.shells:
            raise InputError(
                f"the bundle of {bundle.name} is given twice; each switch has one guard"
            )
        if bundle.config.application.factory == HOSTING:
            self.shells[bundle.name] = RelayShell(self._reactor, bundle)
        else:
            self.shells[bundle.name] = TableShell(self._reactor, bundle, self._connect, self._disk)
        return self.shells[bundle.name]

    def turn(self) -> None:
        alarms = (shell.alarm for shell in self.shells.values())
        self._reactor.poll(min([time.monotonic() + _LONGEST_TURN_SECONDS, *alarms]))
        self.step([shell for shell in self.shells.values() if shell.alarm <= self._reactor.now])

    def step(self, shells: Sequence[GuardShell]) -> None:
        if len(shells) == 1:
            shells[0].step()
            return
        syncing = []
        for shell in shells:
            if shell.decide():
                syncing.append(shell)
            else:
                shell.record()
                shell.carry_out()
        self._disk.run([shell.record for shell in syncing])
        for shell in syncing:
            shell.carry_out()


def run_guards(
    bundles: Sequence[Bundle], connect: type[SwitchConnection] = SwitchConnection
) -> None:
    """Until SIGTERM. The switches keep their rules, and go on forwarding."""
    shutdown, reactor = Shutdown(), Reactor()
    service, sharing = GuardService(reactor, connect), defaultdict[Address, list[GuardShell]](list)
    shells = [service.add(bundle) for bundle in bundles]
    for shell in shells:
        if address := shell.bundle.listens_for_switch_on():
            sharing[address].append(shell)
    for address, listening in sharing.items():
        _listen(reactor, address, listening)
    serve_metrics(
        reactor,
        bundles[0],
        lambda: [sample for shell in shells for sample in shell.samples()],
        lambda: next(filter(None, (shell.why_not_ready() for shell in shells)), None),
    )
    settle_heap()
    while not shutdown.is_requested:
        service.turn()
        # A bridge that is being made again has another id for a moment, so only the first counts.
        if len(shells) == 1 and shells[0].conflict and not shells[0].has_met_its_switch:
            raise RyuBftError(shells[0].conflict)
    log.info("the guard of %s has stopped", ", ".join(service.shells))


def switch_with(dpid: int, shells: Iterable[GuardShell]) -> SwitchDriver | None:
    """A guard that has yet to learn its datapath id has 0."""
    return next((each.switch for each in shells if dpid and each.surroundings.dpid == dpid), None)


def _listen(reactor: Reactor, address: Address, shells: Sequence[GuardShell]) -> None:
    """Guards that name one address share it, and the switches' datapath ids tell them apart."""
    first, throttle = shells[0].bundle, Throttle()
    for other in (shell.bundle for shell in shells):
        if other.switch_tls_files() != first.switch_tls_files():
            raise InputError(
                f"{other.directory / MEMBER_FILE}: `switch_tls` differs from that of {first.name}, "
                f"which listens on {address} too; name the same files, or another `listen`"
            )

    def find(link: SocketLink, dpid: int) -> SwitchDriver | None:
        if driver := switch_with(dpid, shells):
            return driver
        if throttle.allows("unknown"):
            log.warning(
                "refused a switch with datapath id %016x, which no guard on %s has; set the id "
                "that the topology gives it, or add it with `ryu-bft topology apply`",
                *(dpid, address),
            )
        link.close("no guard has its datapath id")
        return None

    files = first.switch_tls_files()
    if not (files or address.is_local):
        log.warning("whoever reaches %s can pose as a switch; `switch_tls` prevents that", address)
    # The strictest of them must be able to work.
    policy = min((shell.version_policy() for shell in shells), key=lambda each: len(each.allowed))
    Listener(reactor, address, Connector(find, policy), switch_context(*files) if files else None)
