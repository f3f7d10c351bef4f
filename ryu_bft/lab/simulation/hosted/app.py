"""The app that simulations host. Whatever it writes depends on all that it has been given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Literal, NamedTuple

import msgspec

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import Continuation, HttpCall, HttpResponse, Suspect
from ryu_bft.common.openflow import wire
from ryu_bft.hosting.entries import (
    AppOutput,
    Connected,
    Disconnected,
    Entry,
    GatewayConnected,
    Memory,
    Received,
    Responded,
    Restore,
    Resumed,
    Screened,
    TakeSnapshot,
    Written,
    origin_of,
)
from ryu_bft.lab.simulation.hosted.probe_clock import is_about_a_probe

# What a packet or a call asks for: an answer now, one by a timer, one to every switch, the end of
# the connection, or the end of the copy.
Verb = Literal["echo", "later", "flood", "close", "hang", "crash"]
TIMER_MICROSECONDS = 150_000
GREETING = -1
_ADDRESSES = 12
_MESSAGES_PER_ENTRY = 1000


class Packet(NamedTuple):
    """Each port has one host. No two packets of a simulation have the same serial."""

    port: int
    verb: str
    serial: int

    def to_openflow(self, padding: int = 0) -> bytes:
        addresses = bytes(11) + bytes([self.port])
        words = f"{self.verb} {self.serial} ".encode()
        return wire.packet_in(self.port, addresses + words + bytes(padding), 0)

    @staticmethod
    def of(raw: bytes) -> "Packet":
        port, frame = wire.parse_packet_in(raw)
        verb, serial, _ = frame[_ADDRESSES:].split(b" ", 2)
        return Packet(port, verb.decode(), int(serial))


class Reply(NamedTuple):
    """A packet-out. Stamps rise with the entries, and each names the one before in its session."""

    serial: int
    stamp: int
    previous_stamp: int

    @staticmethod
    def of(raw: bytes) -> "Reply":
        return Reply(*map(int, wire.parse_packet_out(raw)[1].split(b" ", 3)[:3]))


def end_of_entry(stamp: int) -> int:
    """The highest stamp that the same entry can give."""
    return stamp - stamp % _MESSAGES_PER_ENTRY + _MESSAGES_PER_ENTRY - 1


class CopyFailedError(Exception):
    def __init__(self, verb: str) -> None:
        self.has_hung = verb == "hang"


@dataclass
class _Connection:
    session: int
    previous: int = 0
    stamp: int = 0
    arriving: bytearray = field(default_factory=bytearray)
    is_closed: bool = False


_decode_snapshot = msgspec.msgpack.Decoder(
    tuple[bytes, list[tuple[str, _Connection]], list[tuple[int, str, int]], bytes]
).decode


class DigestApp:
    """It plays the framework's part too, as `hosting/child` does."""

    def __init__(self, data_file: bytes, on_packet: Callable[[str, Packet, bool], None]) -> None:
        """`on_packet` is told of each packet in an entry, and whether the app gets it."""
        self.memory = data_file
        self.suspect: Suspect | None = None
        # Makes its snapshots longer. None stands for something that cannot be kept.
        self.ballast: bytes | None = b""
        self._index = 0
        self._on_packet = on_packet
        self._connections: dict[str, _Connection] = {}
        self._timers: list[tuple[int, str, int]] = []
        self._unsent: dict[str, list[bytes]] = {}

    def deal_with(self, entry: Entry) -> AppOutput:
        """Raises `CopyFailedError`."""
        news, sender, responses = entry.input, entry.sender, []
        if isinstance(news, Restore):
            self._restore(entry.time, news.data)
            return AppOutput(entry.index, (), (), self._due)
        if isinstance(news, Resumed):
            self._unsent = {switch: [] for switch in self._connections}
        self._index = entry.index
        self._remember(entry.time, entry.wall)
        while self._timers and self._timers[0][0] <= entry.time:
            self._answer(*self._timers.pop(0)[1:])
        if sender:
            self.suspect = Suspect(entry.index)
        if isinstance(news, Connected | GatewayConnected | Disconnected):
            self._connections.pop(sender, None)
            self._unsent.pop(sender, None)
        if isinstance(news, Connected | GatewayConnected):
            self._connections[sender] = _Connection(news.session)
            self._answer(sender, GREETING)
        elif isinstance(news, Received | Screened):
            self._read(entry, news)
        elif isinstance(news, HttpCall):
            self._obey(entry, news.target.lstrip("/"), GREETING)
            response = HttpResponse("200 OK", (), self.memory)
            responses.append(Responded(sender, entry.index, response))
        written = tuple(self._written(entry.index, *each) for each in self._unsent.items())
        self._unsent.clear()
        memory = self._snapshot() if isinstance(news, TakeSnapshot) else None
        return AppOutput(entry.index, written, tuple(responses), self._due, memory)

    @property
    def _due(self) -> int | None:
        return self._timers[0][0] if self._timers else None

    def _snapshot(self) -> Memory:
        if self.ballast is None:
            return Memory(b"", ("DigestApp.ballast",))
        connections = list(self._connections.items())
        return Memory(encode((self.memory, connections, self._timers, self.ballast)))

    def _restore(self, time: int, data: bytes) -> None:
        """Its timers begin again, so that it does not write just what earlier copies did."""
        try:
            self.memory, connections, timers, self.ballast = _decode_snapshot(data)
        except msgspec.DecodeError:
            raise CopyFailedError("crash") from None
        self._connections = dict(connections)
        self._timers = [(time + TIMER_MICROSECONDS, *each[1:]) for each in timers]

    def _read(self, entry: Entry, news: Received | Screened) -> None:
        connection, position = self._connections[entry.sender], 0
        connection.arriving += news.data
        while not connection.is_closed and (raw := wire.take_message(connection.arriving)):
            if is_about_a_probe(raw):
                continue
            packet, origin = Packet.of(raw), origin_of(raw)
            is_admitted = isinstance(news, Received) or news.admits(position, origin)
            self._on_packet(entry.sender, packet, is_admitted)
            if is_admitted:
                if isinstance(news, Screened):
                    self.suspect = Suspect(entry.index, position, origin)
                self._obey(entry, packet.verb, packet.serial)
            position += 1

    def _obey(self, entry: Entry, verb: str, serial: int) -> None:
        self._remember(entry.sender, verb, serial)
        if verb in ("hang", "crash"):
            raise CopyFailedError(verb)
        if verb == "later":
            self._timers.append((entry.time + TIMER_MICROSECONDS, entry.sender, serial))
            return
        for switch in self._connections if verb == "flood" else (entry.sender,):
            self._answer(switch, serial)
        if verb == "close" and entry.sender in self._connections:
            self._connections[entry.sender].is_closed = True

    def _answer(self, switch: str, serial: int) -> None:
        if switch in self._connections and not self._connections[switch].is_closed:
            self._remember(switch)
            connection = self._connections[switch]
            stamp = max(self._index * _MESSAGES_PER_ENTRY, connection.stamp + 1)
            packet = b"%d %d %d %s" % (serial, stamp, connection.stamp, self.memory)
            connection.stamp = stamp
            self._unsent.setdefault(switch, []).append(wire.packet_out(1, packet))

    def _written(self, index: int, switch: str, messages: list[bytes]) -> Written:
        connection = self._connections[switch]
        continuation = Continuation(connection.session, connection.previous, connection.is_closed)
        connection.previous = index
        return Written(switch, continuation, tuple(messages))

    def _remember(self, *facts: object) -> None:
        self.memory = blake2b(self.memory + repr(facts).encode(), digest_size=8).digest()
