"""A replica's links: who may connect, what each role may send, and where messages go."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Protocol

from ryu_bft.common import limits
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.catchup import Fetch, Want
from ryu_bft.common.messages.charter import ListedReplica
from ryu_bft.common.messages.evidence import Standing
from ryu_bft.common.messages.service import (
    Answer,
    Assignment,
    Busy,
    Member,
    Query,
    Request,
    Role,
    Rows,
)
from ryu_bft.common.openflow import channel, wire
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.dialers import Dialers, spare_addresses
from ryu_bft.deployment.net.endpoints import Listener
from ryu_bft.deployment.net.link import SocketLink, frame, length_prefixed
from ryu_bft.deployment.net.narration import narrate
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.share import Share
from ryu_bft.deployment.net.tls import STRANGER, STRANGER_SECONDS, Tls, too_old
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.replica.node import Node

log = logging.getLogger(__name__)

_CLIENT = codec.from_client, length_prefixed(limits.CLIENT_FRAME_BYTES)
_DIALECTS = {
    "reassigner": (codec.from_reassigner, length_prefixed(limits.REASSIGNER_FRAME_BYTES)),
    "gateway": (codec.from_gateway, length_prefixed(limits.GATEWAY_FRAME_BYTES)),
    "client": _CLIENT,
    "admin": (codec.from_client, length_prefixed(limits.REQUEST_BYTES + limits.KIB)),
}
_STRANGER_FRAMING = length_prefixed(2 * limits.RUN_BYTES)
_REPLICA_ROLES = ("replica", "learner")
_SENT_EVERYTHING = ("guard", *_REPLICA_ROLES)
_LOOK_SECONDS = 1.0
# Made once: a union in a call of `isinstance` is built anew each time.
_TO_A_REQUEST, _TO_A_QUERY, _FETCHING = (Answer, Busy), (Rows, Standing), (Fetch, Want)


class OpenFlowSide(Protocol):
    """The Ryu app, to which each guard is a switch."""

    def switch_connected(self, link: SocketLink) -> None: ...

    def switch_said(self, link: SocketLink, raw: bytes) -> None: ...


class Transport:
    def __init__(
        self,
        reactor: Reactor,
        bundle: Bundle,
        node: Node,
        openflow: OpenFlowSide,
        deliver: Callable[[str, Message], None],
    ) -> None:
        self.links: dict[str, list[SocketLink]] = {}
        self.refused = 0
        # Running totals of messages sent, by the role of their recipient.
        self.sent: defaultdict[str, int] = defaultdict(int)
        self._node = node
        self._openflow = openflow
        self._deliver = deliver
        self._reactor = reactor
        self._bundle = bundle
        self._tls = Tls(bundle, node.charter_history)
        known, self._files = bundle.known_keys(), bundle.charter_files()
        node.charter_history.rekey(known.number, known.replicas)
        self._files.load(node.consensus.learn, lambda: node.charter_history.number)
        # The role in which each link was admitted. A stranger's is "revoked".
        self._roles: dict[str, Role] = {}
        self._throttle = Throttle()
        # One client may connect many times; each answer goes to the link that asked.
        self._asked_on: defaultdict[str, dict[int, SocketLink]] = defaultdict(dict)
        self._shares: defaultdict[str, Share] = defaultdict(
            lambda: Share(reactor, limits.MEMBER_SHARE_OF_TIME)
        )
        server, client = self._tls.context(is_server=True), self._tls.context(is_server=False)
        self._contexts = server, client
        self._follow_level()
        for address in bundle.listen_addresses():
            Listener(reactor, address, self, server)
        self._dialers = Dialers(reactor, bundle, self, client)
        self._follow_roster()
        reactor.later(_LOOK_SECONDS, self._look_around)

    def connections(self) -> Counter[str]:
        """The members that are connected, by role."""
        return Counter(role for role in self._roles.values() if role != "revoked")

    def send(self, envelopes: Sequence[tuple[tuple[str, ...], Message]]) -> None:
        narrate(self._node.name, envelopes)
        for recipients, message in envelopes:
            framed = b""
            for name in recipients:
                for link in self._links_for(name, message):
                    role = self._roles[name]
                    self.sent[role] += 1
                    if role == "guard":
                        link.send(channel.to_openflow(message))
                    else:
                        framed = framed or frame(encode(message))
                        link.send(framed)
        if self._has_roster_changed():
            # A leaver should still hear that it has left.
            self._reactor.flush()
            self._follow_roster()
        if self._level != self._node.machine.level:
            self._follow_level()

    def pause(self, pauses: Iterable[tuple[str, float]]) -> None:
        for name, until in pauses:
            self._shares[name].pause_until(until)

    def opened(self, link: SocketLink) -> None:
        member = self._tls.admit(link, self._find, self._level)
        if member is None:
            return
        others = self.links.get(link.name, [])
        if member.role in ("client", "admin"):
            total = sum(map(len, self.links.values()))
            if len(others) >= limits.CONNECTIONS_PER_CLIENT or total >= limits.CONNECTIONS:
                link.close(f"{link.name} has too many connections")
                return
            link.queue_limit = limits.REQUESTER_SEND_QUEUE_BYTES
            link.read_at_most(limits.CLIENT_READ_BYTES_PER_TURN)
        else:
            for old in list(others):
                old.close("it connected again; are two processes using its bundle?")
            if member.role != "revoked":
                log.info("%s is connected", link.name)
        self.links.setdefault(link.name, []).append(link)
        link.share = self._shares[link.name]
        self._roles[link.name] = member.role
        if member.role == "revoked":
            link.framing = _STRANGER_FRAMING
            self._reactor.later(STRANGER_SECONDS, lambda: link.close("it is not a replica"))
        elif member.role in _REPLICA_ROLES:
            link.framing = lambda buffer: self._peer_framing(buffer)
        elif member.role == "guard":
            link.framing = wire.take_message
            self._openflow.switch_connected(link)
        else:
            link.framing = _DIALECTS[member.role][1]
        self._node.connected(link.name, link.level)

    def received(self, link: SocketLink, raw: bytes) -> None:
        role = self._roles[link.name]
        if role != "revoked" and self._has_roster_changed() and not self._member_at(link):
            # The message before this one may have replaced the link's key.
            return
        if role == "guard":
            self._openflow.switch_said(link, raw)
        elif role in _REPLICA_ROLES:
            self._from_peer(link, raw)
        elif role == "revoked":
            # It may take this replica for a peer, and say much else.
            with suppress(codec.MalformedError):
                self._deliver(link.name, codec.from_stranger(raw))
        elif role in _DIALECTS:
            message = _DIALECTS[role][0](raw)
            if isinstance(message, Request):
                if role == "reassigner" and not isinstance(message.body, Assignment):
                    raise codec.MalformedError("the REASSIGNER may only assign")
                self._remember(link, message.counter)
            elif isinstance(message, Query):
                self._remember(link, message.nonce)
            self._deliver(link.name, message)

    def closed(self, link: SocketLink, reason: str) -> None:
        if link not in self.links.get(link.name, ()):
            if link.tls and link.tls.server_side:
                self.refused += 1
                if self._throttle.allows("stranger"):
                    log.warning("refused a connection: %s", reason)
            elif self._throttle.allows(link.name):
                log.info("cannot reach %s: %s", link.name, reason)
            return
        self.links[link.name].remove(link)
        is_routine = self._roles[link.name] in ("client", "admin", "revoked")
        if not self.links[link.name]:
            del self.links[link.name], self._roles[link.name]
            self._asked_on.pop(link.name, None)
            self._node.disconnected(link.name)
        if not is_routine or "malformed" in reason:
            log.warning("lost %s: %s", link.name, reason)

    def _from_peer(self, link: SocketLink, raw: bytes) -> None:
        replicas, own = self._node.ctx.committee.quorums.n, self._node.own_messages
        if (message := codec.read_peer(raw, replicas, self._level, own)) is None:
            return
        # If the last answer is still on its way, the peer asks again when it must.
        if not (isinstance(message, _FETCHING) and link.queued > limits.FETCH_BACKLOG_BYTES):
            self._deliver(link.name, message)

    def _follow_level(self) -> None:
        level = self._level = self._node.machine.level
        self._peer_framing = length_prefixed(
            codec.peer_frame(self._node.ctx.committee.quorums.n, level)
        )
        for context in self._contexts:
            self._tls.retire_below(level, context)
        for link in [link for links in self.links.values() for link in links]:
            if link.level < level:
                link.close(too_old(link.name, link.level, level))

    def _find(self, name: str) -> Member | None:
        return None if name == self._node.name else self._node.find(name)

    def _remember(self, link: SocketLink, number: int) -> None:
        asked_on = self._asked_on[link.name]
        if len(asked_on) >= 2 * limits.RECEIPTS_PER_REQUESTER:
            del asked_on[next(iter(asked_on))]
        asked_on[number] = link

    def _links_for(self, name: str, message: Message) -> Iterable[SocketLink]:
        links = self.links.get(name, ())
        if not links or self._roles[name] in _SENT_EVERYTHING:
            return links
        if isinstance(message, _TO_A_REQUEST):
            link = self._asked_on[name].pop(message.counter, None)
        elif isinstance(message, _TO_A_QUERY):
            link = self._asked_on[name].pop(message.nonce, None)
        else:
            return links
        queued = links[0].queued if len(links) == 1 else sum([each.queued for each in links])
        if link and queued > limits.REQUESTER_SEND_QUEUE_BYTES:
            max(links, key=lambda each: each.queued).close("it does not read its answers")
        # If that was its last link, it has no role any more.
        return (link,) if link and link.is_open else ()

    def _member_at(self, link: SocketLink) -> Member | None:
        member = self._find(link.name.removeprefix(STRANGER))
        return member if member and member.role != "revoked" and member.key == link.key else None

    def _has_roster_changed(self) -> bool:
        return self._followed != (
            self._node.machine.roster_number,
            self._node.charter_history.number,
        )

    def _follow_roster(self) -> None:
        node, charter_history = self._node, self._node.charter_history
        self._followed = node.roster_number, charter_history.number
        self._files.keep(charter_history.successions)
        for link in [link for links in self.links.values() for link in links]:
            member = self._member_at(link)
            if link.name.startswith(STRANGER):
                if member:
                    link.close("it has turned out to be a member")
            elif member:
                self._roles[link.name] = member.role
            else:
                self._shares.pop(link.name, None)
                link.close("its key was revoked or replaced")
        self._dialers.follow(self._elders())

    def _elders(self) -> list[ListedReplica]:
        """Of any two replicas, the one that joined later dials."""
        node, seniority = self._node, dict[str, ListedReplica]()
        for charter in node.charter_history.charters:
            seniority |= charter.everyone
        elders = takewhile(lambda replica: replica.name != node.name, seniority.values())
        return [replica for replica in elders if replica.name in node.ctx.membership.contacts]

    def _look_around(self) -> None:
        """All the replicas that it knows may be gone. A file, or any other address, may help."""
        node = self._node
        for succession in self._files.news():
            node.consensus.learn(succession)
        is_alone = not any(role == "replica" for role in self._roles.values())
        spares = spare_addresses(self._bundle, node.charter_history) if is_alone else []
        self._dialers.follow([*self._elders(), *(s for s in spares if s.name != node.name)])
        self._reactor.later(_LOOK_SECONDS, self._look_around)
