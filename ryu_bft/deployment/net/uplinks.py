"""The links from a guard, a client or the REASSIGNER to every replica."""

import logging
from collections.abc import Callable, Sequence
from typing import Protocol

from ryu_bft.common.messages.base import Message
from ryu_bft.consensus.requester import Requester
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.endpoints import Dialer
from ryu_bft.deployment.net.link import Link
from ryu_bft.deployment.net.narration import narrate
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.tls import Tls

log = logging.getLogger(__name__)

_TURNED_AWAY = "it turned this member away; is its key revoked or replaced? See the replica's log"


class Talker(Protocol):
    def greet(self, link: Link) -> None:
        """The replica is authenticated. Set `link.framing`."""

    def received(self, link: Link, message: bytes) -> None: ...


class Uplinks:
    def __init__(
        self,
        reactor: Reactor,
        bundle: Bundle,
        requester: Requester,
        talker: Talker,
        to_bytes: Callable[[Message], bytes],
    ) -> None:
        self.links: dict[str, Link] = {}
        self._bundle = bundle
        self._requester = requester
        self._talker = talker
        self._to_bytes = to_bytes
        self._tls = Tls(bundle)
        self._heard: set[str] = set()
        self._turned_away: set[str] = set()
        known = bundle.known_keys()
        requester.roster.update({member.name: member for member in known.replicas})
        requester.roster_number = self._roster_number = known.number
        context = self._tls.context(is_server=False)
        self._dialers = {
            name: Dialer(reactor, name, bundle.address_of(name), self, context)
            for name in requester.replicas
        }

    def send(self, envelopes: Sequence[tuple[tuple[str, ...], Message]]) -> None:
        narrate(self._bundle.name, envelopes)
        for recipients, message in envelopes:
            data = self._to_bytes(message)
            for name in recipients:
                if link := self.links.get(name):
                    link.send(data)
        if self._roster_number != self._requester.roster_number:
            self._adopt_new_keys()

    @property
    def answering(self) -> set[str]:
        return self._heard

    def problems(self) -> str:
        lines = []
        for name, dialer in self._dialers.items():
            if name not in self._heard:
                problem = _TURNED_AWAY if name in self._turned_away else dialer.problem
                lines.append(f"  {name} at {dialer.address}: {problem or 'says nothing'}")
        return "\n".join(lines)

    def close(self) -> None:
        for dialer in self._dialers.values():
            dialer.stop()

    def opened(self, link: Link) -> None:
        if self._tls.admit(link, self._requester.roster.get, level=1):
            self.links[link.name] = link
            self._talker.greet(link)

    def received(self, link: Link, message: bytes) -> None:
        self._heard.add(link.name)
        self._talker.received(link, message)

    def closed(self, link: Link, reason: str) -> None:
        was_open = self.links.pop(link.name, None) is not None
        if link.name in self._heard:
            log.info("%s lost %s: %s", self._bundle.name, link.name, reason)
        if was_open and link.name not in self._heard and "TLS" not in reason:
            self._turned_away.add(link.name)
        else:
            self._turned_away.discard(link.name)
        self._heard.discard(link.name)

    def _adopt_new_keys(self) -> None:
        requester = self._requester
        self._roster_number = requester.roster_number
        replicas = tuple(requester.roster[name] for name in requester.replicas)
        if replicas != self._bundle.known_keys().replicas:
            self._bundle.remember_keys(self._roster_number, replicas)
        for name, link in list(self.links.items()):
            if link.key != requester.roster[name].key:
                link.close("its key was replaced")
