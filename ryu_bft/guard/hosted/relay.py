"""A guard's decisions for a hosted app, without any I/O.

A session stands for one connection between the switch and the app. Both directions are in order and
without gaps; where that cannot be kept up, the session ends, as a TCP connection would.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.hosting import (
    BUSY,
    Continuation,
    Following,
    Hangup,
    ResumedContinuation,
    Traffic,
)
from ryu_bft.common.messages.service import Answer, Feed, Update
from ryu_bft.common.openflow import channel
from ryu_bft.common.rate import TokenBucket
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.consensus.membership.committee import outgoing
from ryu_bft.consensus.requester import Requester
from ryu_bft.guard.hosted.backlog import Backlog

_CHUNK_BYTES = limits.FEED_BYTES - 64
# With this much waiting, ports are held to their rate; with the second, no packet-in is taken.
_CROWDED_BYTES, _FULL_BYTES = 64 * limits.KIB, 256 * limits.KIB
_OFFER_OVERHEAD = 4 * limits.KIB
_DIGESTS_KEPT = 256
_RETRY_SECONDS, _TELL_SECONDS, _REOPEN_SECONDS = 0.05, 0.2, 1.0
# A replica that has missed how far the guard is cannot help it out of a gap. In timeouts.
_RETELL_PAUSES = (2, 4, 8, 16, 32, 64, 128)


@dataclass(slots=True)
class _Offers:
    """One replica's updates, by the update that each follows."""

    updates: dict[int, Update] = field(default_factory=dict)
    # The first updates of restored copies, by version, each with the first that it may follow.
    resumptions: dict[int, tuple[int, Update]] = field(default_factory=dict)
    size: int = 0

    def add(self, opening: Continuation, update: Update, last: int) -> None:
        """`last` has been passed on."""
        if isinstance(opening, ResumedContinuation):
            self.resumptions[update.version] = opening.previous, update
            # The oldest can be passed on first. The others are sent again.
            while sum(each.size for _, each in self.resumptions.values()) > limits.UPDATE_BYTES or (
                len(self.resumptions) > limits.RESUMPTIONS_PER_REPLICA
            ):
                del self.resumptions[max(self.resumptions)]
            return
        self._take(opening.previous)
        is_wanted = opening.previous == last or self.size < limits.UPDATE_BYTES
        if is_wanted and last <= opening.previous:
            self.updates[opening.previous] = update
            self.size += update.size + _OFFER_OVERHEAD

    def following(self, last: int) -> Iterator[Update]:
        if update := self.updates.get(last):
            yield update
        yield from (update for previous, update in self.resumptions.values() if previous <= last)

    def move_on(self, last: int, version: int, has_leapt: bool) -> None:
        """`version` has been passed on after `last`."""
        for previous in [each for each in self.updates if each < version] if has_leapt else [last]:
            self._take(previous)
        for stale in [each for each in self.resumptions if each <= version]:
            del self.resumptions[stale]

    def _take(self, previous: int) -> None:
        if update := self.updates.pop(previous, None):
            self.size -= update.size + _OFFER_OVERHEAD


@dataclass(slots=True)
class _Session:
    id: int
    hello: bytes
    number: int = 0
    backlog: Backlog = field(default_factory=Backlog)
    last: int = 0
    offers: defaultdict[str, _Offers] = field(default_factory=lambda: defaultdict(_Offers))
    # The digests of the latest updates that were passed on, by version.
    passed: dict[int, bytes] = field(default_factory=dict)
    hangups: dict[str, int | None] = field(default_factory=dict)


@dataclass(slots=True)
class RelayOrders:
    """For the shell. With an `ending`, it closes the connection after writing to the switch."""

    to_switch: list[bytes] = field(default_factory=list)
    ending: str | None = None
    messages: list[tuple[tuple[str, ...], Message]] = field(default_factory=list)
    convicted: list[str] = field(default_factory=list)
    # Who sent something else than f + 1 others. Unsigned, that is no proof: a copy may differ.
    outvoted: set[str] = field(default_factory=set)


class Relay:
    def __init__(self, requester: Requester, clock: Clock, packet_rate: int) -> None:
        self._requester = requester
        self._charter = requester.committee.charter
        self._clock = clock
        self._rates: dict[int, TokenBucket] = defaultdict(lambda: TokenBucket(packet_rate))
        self._session: _Session | None = None
        self._orders = RelayOrders()
        # One request is under way at most, so none overtakes another. The rest go as one.
        self._asked: Traffic | None = None
        self._send_at = self._open_at = self._tell_at = 0.0
        self._told = Following(0, 0)
        self._retelling = Retransmission(clock, _RETELL_PAUSES)
        self._owes_farewell = False

    @property
    def following(self) -> Following:
        session = self._session
        return Following(session.id, session.last) if session else Following(0, 0)

    @property
    def is_admitted(self) -> bool:
        """Whether the journal has the session's opening."""
        return bool(self._session and self._session.number)

    # From the switch

    def open(self, session: int, hello: bytes = b"") -> None:
        """`session` must be new. `hello` is as in `Traffic`."""
        self._session, self._owes_farewell = _Session(session, hello), False
        self._rates.clear()

    def close(self) -> None:
        self._session, self._owes_farewell = None, True

    def on_message(self, raw: bytes) -> bool:
        """Returns whether there is room for it. If not, the app gets an error in its place."""
        if not (session := self._session):
            return True
        has_room = session.backlog.add(raw)
        self._bound(session.backlog)
        return has_room

    def on_bytes(self, data: bytes) -> None:
        """Of the gateway, which speaks no OpenFlow."""
        if session := self._session:
            session.backlog.add_packet(data)
            self._bound(session.backlog)

    def _bound(self, backlog: Backlog) -> None:
        if backlog.size > limits.APP_BACKLOG_BYTES:
            self._end("the replicas do not take what waits for the app")

    def on_packet(self, port: int, raw: bytes, now: float) -> bool:
        """Returns whether there is room for it."""
        if not (session := self._session):
            return False
        waiting = len(session.backlog.ready)
        if waiting >= _FULL_BYTES or not (self._rates[port].take(now) or waiting < _CROWDED_BYTES):
            return False
        session.backlog.add_packet(raw)
        return True

    # From replicas

    def connected(self, replica: str) -> None:
        self._forget(replica)
        self._retell_soon()
        self._orders.messages.append(((replica,), self.following))
        self._orders.messages += [((replica,), p.request) for p in self._requester.pending.values()]

    def receive(self, replica: str, message: Message, now: float) -> None:
        self._clock.now = now
        self._follow_charter()
        if isinstance(message, Update):
            self._on_update(replica, message)
        elif isinstance(message, Seal):
            self._on_seal(replica, message)
        elif isinstance(message, SealedUpdate):
            self._on_seal(replica, message.seal)
            self._on_update(replica, message.update)
        elif isinstance(message, Hangup):
            self._on_hangup(replica, message)
        elif answer := self._requester.receive(replica, message):
            self._on_answer(answer)

    def _forget(self, replica: str) -> None:
        """What was said under this name may have been said with another key, and is void."""
        if self._session:
            self._session.offers.pop(replica, None)
            self._session.hangups.pop(replica, None)

    def _follow_charter(self) -> None:
        if (charter := self._requester.committee.charter) is not self._charter:
            for name in outgoing(self._charter, charter):
                self._forget(name)
            self._charter = charter

    def _on_seal(self, replica: str, seal: Seal) -> None:
        if seal.signer != replica:
            return
        for conviction in self._requester.evidence_pool.hear(seal):
            self._orders.convicted.append(conviction.proof.accused.signer)
            self._orders.messages.append((self._requester.replicas, conviction.proof))

    def _on_update(self, replica: str, update: Update) -> None:
        session, opening = self._session, channel.continuation_of(update)
        if not (session and isinstance(opening, Continuation) and opening.session == session.id):
            return
        if max(session.last, opening.previous) < update.version:
            session.offers[replica].add(opening, update, session.last)
            self._pass_on(session)
        else:
            self._check_against_passed(session, replica, update)

    def _check_against_passed(self, session: _Session, replica: str, update: Update) -> None:
        if session.passed.get(update.version, update.digest) != update.digest:
            self._orders.outvoted.add(replica)

    def _pass_on(self, session: _Session) -> None:
        while self._session is session and (update := self._agreed(session)):
            opening = channel.continuation_of(update)
            session.passed[update.version] = update.digest
            if len(session.passed) > _DIGESTS_KEPT:
                del session.passed[next(iter(session.passed))]
            for replica, offers in session.offers.items():
                if rival := offers.updates.get(session.last):
                    self._check_against_passed(session, replica, rival)
                offers.move_on(
                    session.last, update.version, isinstance(opening, ResumedContinuation)
                )
            pieces = opening.pieces if isinstance(opening, ResumedContinuation) else ()
            had = sum(count for index, count in pieces if index <= session.last)
            session.last = update.version
            self._orders.to_switch += update.openflow[1 + had :]
            if isinstance(opening, Continuation) and opening.closes:
                self._end("the app closed the connection")

    def _agreed(self, session: _Session) -> Update | None:
        senders: dict[bytes, list[str]] = {}
        for replica, offers in session.offers.items():
            for update in offers.following(session.last):
                senders.setdefault(update.digest, []).append(replica)
                if self._requester.evidence_pool.is_witness(senders[update.digest]):
                    return update
        return None

    def _on_hangup(self, replica: str, hangup: Hangup) -> None:
        if (session := self._session) and session.id == hangup.session:
            session.hangups[replica] = hangup.last
            voters = [name for name, at in session.hangups.items() if at in (None, session.last)]
            if self._requester.evidence_pool.is_witness(voters):
                is_lost = hangup.last is not None
                self._end("some of the app's messages are lost" if is_lost else "the app left it")

    def _on_answer(self, answer: Answer) -> None:
        assert self._asked is not None
        traffic, self._asked, session = self._asked, None, self._session
        is_busy = answer.status == "refused" and answer.payload == BUSY.encode()
        if is_busy:
            self._send_at = self._clock.now + _RETRY_SECONDS
        if session is None:
            self._owes_farewell |= is_busy
        elif session.id == traffic.session and answer.status == "done":
            # The opening carries the hello, which was never in the backlog.
            session.backlog.remove(len(traffic.data) if traffic.number else 0)
            session.number += 1
        elif session.id == traffic.session and not is_busy:
            self._end(answer.payload.decode(errors="replace") or "a request expired")

    def _end(self, reason: str) -> None:
        self._orders.ending = reason
        self.close()

    # Stepping

    def step(self, serial: int, now: float) -> RelayOrders:
        """`serial` is the time, which `Requester.submit` makes a counter of."""
        clock, requester = self._clock, self._requester
        clock.set(now)
        if self._asked is None and (traffic := self._next_traffic()):
            self._asked = traffic
            requester.submit(Feed(encode(traffic)), serial)
        requester.advance()
        orders, self._orders = self._orders, RelayOrders()
        if self.following != self._told and clock.passed(self._tell_at):
            self._told, self._tell_at = self.following, now + _TELL_SECONDS
            orders.messages.append((requester.replicas, self._told))
            self._retell_soon()
        elif self._retelling.is_due():
            orders.messages.append((requester.replicas, self.following))
            self._retelling.sent(requester.committee.settings.timeout)
        orders.messages += requester.take_outbox()
        return orders

    def _retell_soon(self) -> None:
        self._retelling.attempts = 0
        self._retelling.sent(self._requester.committee.settings.timeout)

    def _next_traffic(self) -> Traffic | None:
        session, clock = self._session, self._clock
        has_news = session.backlog.size or not session.number if session else self._owes_farewell
        if not (has_news and clock.passed(self._send_at)):
            return None
        if session is None:
            self._owes_farewell = False
            return Traffic(0, 0, b"")
        if session.number:
            return Traffic(session.id, session.number, bytes(session.backlog.ready[:_CHUNK_BYTES]))
        if not clock.passed(self._open_at):
            return None
        self._open_at = clock.now + _REOPEN_SECONDS
        return Traffic(session.id, 0, session.hello)
