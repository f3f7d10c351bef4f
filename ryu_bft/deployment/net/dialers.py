"""A link to each of some replicas, which follows them as they come and go."""

import logging
import ssl
from collections.abc import Iterable

from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.charter import ListedReplica
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.endpoints import Dialer
from ryu_bft.deployment.net.link import Handler
from ryu_bft.deployment.net.reactor import Reactor

log = logging.getLogger(__name__)


class Dialers(dict[str, Dialer]):
    def __init__(
        self, reactor: Reactor, bundle: Bundle, handler: Handler, tls: ssl.SSLContext
    ) -> None:
        self._reactor, self._bundle, self._handler, self._tls = reactor, bundle, handler, tls
        self._unreadable: set[str] = set()

    def follow(self, replicas: Iterable[ListedReplica]) -> None:
        wanted = {replica.name: replica for replica in replicas}
        for name in [name for name in self if name not in wanted]:
            self.pop(name).stop()
        new = [name for name in wanted if name not in self and name not in self._unreadable]
        if new:
            self._bundle.reread_addresses()
        for name in new:
            try:
                address = self._bundle.address_of(name, wanted[name].address)
            except InputError as error:
                # An administrator's mistake must not stop every member.
                if name in self._bundle.cluster.replicas:
                    raise
                self._unreadable.add(name)
                log.warning("cannot dial %s: %s", name, error)
            else:
                self[name] = Dialer(self._reactor, name, address, self._handler, self._tls)


def spare_addresses(bundle: Bundle, charter_history: CharterHistory) -> list[ListedReplica]:
    """Those that the bundle has for replicas which no known charter lists."""
    listed = {name for charter in charter_history.charters for name in charter.everyone}
    bundle.reread_addresses()
    names = bundle.config.addresses | bundle.member.addresses
    return [ListedReplica(name, bytes(32)) for name in names if name not in listed]
