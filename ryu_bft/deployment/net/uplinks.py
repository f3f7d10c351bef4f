"""The links from a guard, a client or the REASSIGNER to every replica."""

import logging
from collections.abc import Callable, Sequence
from typing import Protocol

from ryu_bft.common import levels
from ryu_bft.common.messages.base import Message
from ryu_bft.consensus.membership.committee import members_of
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.charter_files import CHARTERS_FILE
from ryu_bft.deployment.net.dialers import Dialers, spare_addresses
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.narration import narrate
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.tls import STRANGER, STRANGER_SECONDS, Tls

log = logging.getLogger(__name__)

_TURNED_AWAY = "it turned this member away; is its key revoked or replaced? See the replica's log"
_NO_CHARTER = "a replica answers there that no known charter lists with that key"
_ALL_GONE = (
    f"If these were all replaced, copy a newer {CHARTERS_FILE} into the bundle, or add a present "
    "replica to `addresses` in member.toml."
)
_LOOK_SECONDS = 1.0


class Talker(Protocol):
    def greet(self, link: SocketLink) -> None:
        """The replica is authenticated. Set `link.framing`."""

    def received(self, link: SocketLink, message: bytes) -> None: ...


class Uplinks:
    def __init__(
        self,
        reactor: Reactor,
        bundle: Bundle,
        requester: Requester,
        talker: Talker,
        to_bytes: Callable[[Message], bytes],
    ) -> None:
        self.links: dict[str, SocketLink] = {}
        self._bundle = bundle
        self._requester = requester
        self._talker = talker
        self._to_bytes = to_bytes
        self._reactor = reactor
        self._tls = Tls(bundle, requester.charter_history)
        self._heard: set[str] = set()
        self._turned_away: set[str] = set()
        self._is_closed = False
        known, self._files = bundle.known_keys(), bundle.charter_files()
        requester.rekey(known.number, known.replicas)
        self._files.load(requester.learn, lambda: requester.charter_history.number)
        self._first = requester.charter_history.first
        self._dialers = Dialers(reactor, bundle, self, self._tls.context(is_server=False))
        self._follow_charter()
        reactor.later(_LOOK_SECONDS, self._look_around)

    def send(self, envelopes: Sequence[tuple[tuple[str, ...], Message]]) -> None:
        narrate(self._bundle.name, envelopes)
        for recipients, message in envelopes:
            data = self._to_bytes(message)
            for name in recipients:
                if link := self.links.get(name):
                    link.send(data)
        if self._charter is not self._requester.committee.charter:
            self._follow_charter()

    @property
    def answering(self) -> set[str]:
        return self._heard.intersection(self._requester.replicas)

    def problems(self) -> str:
        lines = []
        for name, dialer in self._dialers.items():
            if name not in self._heard:
                problem = _TURNED_AWAY if name in self._turned_away else dialer.problem
                lines.append(f"  {name} at {dialer.address}: {problem or 'says nothing'}")
        if lines and not self._heard:
            lines.append(_ALL_GONE)
        return "\n".join(lines)

    def close(self) -> None:
        self._is_closed = True
        self._dialers.follow(())

    def opened(self, link: SocketLink) -> None:
        if self._tls.admit(link, self._requester.roster.get, levels.LOWEST):
            if link.name.startswith(STRANGER):
                self._reactor.later(STRANGER_SECONDS, lambda: link.close(_NO_CHARTER))
            if other := self.links.get(link.name):
                other.close("it answers at two addresses")
            self.links[link.name] = link
            self._talker.greet(link)

    def received(self, link: SocketLink, message: bytes) -> None:
        """The message before this one may have replaced the link's key."""
        if self._is_current(link):
            self._heard.add(link.name)
            self._talker.received(link, message)

    def closed(self, link: SocketLink, reason: str) -> None:
        if was_open := self.links.get(link.name) is link:
            del self.links[link.name]
        if link.name in self._heard:
            log.info("%s lost %s: %s", self._bundle.name, link.name, reason)
        if was_open and link.name not in self._heard and "TLS" not in reason:
            self._turned_away.add(link.name)
        else:
            self._turned_away.discard(link.name)
        self._heard.discard(link.name)

    def _follow_charter(self) -> None:
        history, self._charter = self._requester.charter_history, self._requester.committee.charter
        if self._first != history.first:
            self._first = history.first
            founders = tuple(members_of(history.first).values())
            self._bundle.remember_keys(history.roster_number, founders)
        self._files.keep(history.successions)
        for link in list(self.links.values()):
            if not self._is_current(link):
                link.close("the replicas or their keys have changed")
        self._dialers.follow(history.latest.everyone.values())

    def _is_current(self, link: SocketLink) -> bool:
        is_listed = self._requester.key_of(link.name.removeprefix(STRANGER)) == link.key
        return is_listed != link.name.startswith(STRANGER)

    def _look_around(self) -> None:
        """All the replicas that it knows may be gone. A file, or any other address, may help."""
        if self._is_closed:
            return
        requester = self._requester
        for succession in self._files.news():
            requester.learn(succession)
        self.send(())
        replicas = list(requester.charter_history.latest.everyone.values())
        if not requester.evidence_pool.is_witness(self.links):
            replicas += spare_addresses(self._bundle, requester.charter_history)
        self._dialers.follow(replicas)
        self._reactor.later(_LOOK_SECONDS, self._look_around)
