"""Whether the guards, the gateway and the REASSIGNER are there.

Nothing is sent until somebody wants to know, so an idle cluster pays nothing for it.
"""

import errno
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.health import GuardReport, Ping
from ryu_bft.common.openflow import channel
from ryu_bft.deployment.net.link import SocketLink, frame
from ryu_bft.deployment.net.reactor import Reactor

# After so long without a word a member is pinged, and it has the second to answer.
QUIET_SECONDS, ANSWER_SECONDS = 2.0, 3.0
_UNREACHABLE = {os.strerror(n) for n in (errno.ETIMEDOUT, errno.EHOSTUNREACH, errno.ENETUNREACH)}

# An "old" one is connected, and knows no pings. One that is "awaited" may yet answer.
Liveness = Literal["alive", "old", "awaited", "frozen", "cut_off", "dead"]


@dataclass(slots=True)
class _Contact:
    link: SocketLink
    report: GuardReport | None = None
    pinged_at: float = -math.inf


class Presence:
    def __init__(self, reactor: Reactor, links: Mapping[str, Sequence[SocketLink]]) -> None:
        """`links` are the transport's own, and change."""
        self._reactor = reactor
        self._links = links
        self._contacts: dict[str, _Contact] = {}

    def on_report(self, name: str, report: GuardReport) -> None:
        if contact := self._contact(name):
            contact.report = report

    def report_of(self, name: str) -> GuardReport | None:
        contact = self._contact(name)
        return contact.report if contact else None

    def seconds_quiet(self, name: str) -> float:
        contact = self._contact(name)
        return self._reactor.now - contact.link.heard_at if contact else math.inf

    def check(self, name: str, is_guard: bool) -> Liveness:
        """Pings a guard or the gateway, if it has been quiet."""
        contact, now = self._contact(name), self._reactor.now
        if contact is None:
            last = self._contacts.get(name)
            return "cut_off" if last and last.link.why_closed in _UNREACHABLE else "dead"
        link = contact.link
        if not levels.CHECKUPS.at(link.level):
            return "old"
        quiet = now - link.heard_at
        if contact.pinged_at <= link.heard_at and quiet > QUIET_SECONDS:
            contact.pinged_at = now
            link.send(channel.to_openflow(Ping()) if is_guard else frame(encode(Ping())))
        if contact.pinged_at > link.heard_at and now - contact.pinged_at > ANSWER_SECONDS:
            # The kernel acknowledges for a process that is stopped.
            return "cut_off" if link.is_unacknowledged else "frozen"
        return "alive" if quiet < QUIET_SECONDS + ANSWER_SECONDS else "awaited"

    def _contact(self, name: str) -> _Contact | None:
        if not (links := self._links.get(name)):
            return None
        if name not in self._contacts or self._contacts[name].link is not links[0]:
            self._contacts[name] = _Contact(links[0])
        return self._contacts[name]
