"""The app that simulations host. Whatever it writes depends on all that it has been given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Literal, NamedTuple

from ryu_bft.common.messages.hosting import Continuation, HttpCall, HttpResponse, Suspect
from ryu_bft.common.openflow import wire
from ryu_bft.hosting.entries import (
    AppOutput,
    Connected,
    Disconnected,
    Entry,
    Received,
    Responded,
    Screened,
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


def serial_answered_by(raw: bytes) -> int:
    return int(wire.parse_packet_out(raw)[1].split(b" ", 1)[0])


class CopyFailedError(Exception):
    def __init__(self, verb: str) -> None:
        self.has_hung = verb == "hang"


@dataclass
class _Connection:
    session: int
    previous: int = 0
    arriving: bytearray = field(default_factory=bytearray)
    is_closed: bool = False


class DigestApp:
    """It plays the framework's part too, as `hosting/child` does."""

    def __init__(self, data_file: bytes, on_packet: Callable[[str, Packet, bool], None]) -> None:
        """`on_packet` is told of each packet in an entry, and whether the app gets it."""
        self.memory = data_file
        self.suspect: Suspect | None = None
        self._on_packet = on_packet
        self._connections: dict[str, _Connection] = {}
        self._timers: list[tuple[int, str, int]] = []
        self._unsent: dict[str, list[bytes]] = {}

    def deal_with(self, entry: Entry) -> AppOutput:
        """Raises `CopyFailedError`."""
        news, sender, responses = entry.input, entry.sender, []
        self._remember(entry.time, entry.wall)
        while self._timers and self._timers[0][0] <= entry.time:
            self._answer(*self._timers.pop(0)[1:])
        if sender:
            self.suspect = Suspect(entry.index)
        if isinstance(news, Connected | Disconnected):
            self._connections.pop(sender, None)
            self._unsent.pop(sender, None)
        if isinstance(news, Connected):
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
        due = self._timers[0][0] if self._timers else None
        return AppOutput(entry.index, written, tuple(responses), due)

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
            packet = b"%d %s" % (serial, self.memory)
            self._unsent.setdefault(switch, []).append(wire.packet_out(1, packet))

    def _written(self, index: int, switch: str, messages: list[bytes]) -> Written:
        connection = self._connections[switch]
        continuation = Continuation(connection.session, connection.previous, connection.is_closed)
        connection.previous = index
        return Written(switch, continuation, tuple(messages))

    def _remember(self, *facts: object) -> None:
        self.memory = blake2b(self.memory + repr(facts).encode(), digest_size=8).digest()
