"""Lets an app time its own probes and echoes, though consensus lies between it and the switches.

Guards tell when they wrote a probe, and when they heard it again. While the app deals with that
message, its clock reads the time at which it sent the probe, plus what passed between the guards.
The agreed time and the timers never depend on a guard.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from ryu_bft.common import limits
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.hosting import Suspect
from ryu_bft.common.openflow import timestamps, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.hosting.entries import MICROSECONDS

T = TypeVar("T")

# How long a probe is remembered, and how far from the agreed time the clock can be for it.
WINDOW = limits.PROBE_WINDOW_SECONDS * MICROSECONDS
# A switch may pad a packet, or hand over only so much of it.
_COMPARED_BYTES = 128
_ECHOES = {bytes([Type.ECHO_REQUEST])}
_PROBES = {bytes([Type.PACKET_OUT]), *_ECHOES}


@dataclass(slots=True)
class _Departure:
    """Of all the probes that one input gave one switch. `time` is by its guard's clock."""

    expires: int
    time: int | None = None


@dataclass(frozen=True, slots=True)
class _SentProbe:
    # The app's clock as it wrote it.
    reading: int
    departure: _Departure


@dataclass(slots=True)
class HeardMessage:
    switch: str
    raw: bytes
    suspect: Suspect
    probe: _SentProbe | None = None
    heard: int = 0


class RoundTrips:
    """Times are in microseconds, and `now` is the agreed one."""

    def __init__(self) -> None:
        # For each switch whose guard tells the time: when it heard the next message, if known.
        self._heard: dict[str, int | None] = {}
        self._departures: dict[tuple[str, int], _Departure] = {}
        self._probes: dict[Hashable, _SentProbe] = {}
        # Probes that were ordered before the word of the guard that sent them.
        self._early: list[HeardMessage] = []
        self._shift, self._is_forwarding = 0, False

    @property
    def due(self) -> int | None:
        return min(
            (each.probe.departure.expires for each in self._early if each.probe), default=None
        )

    @property
    def is_told_the_time(self) -> bool:
        return bool(self._heard)

    def end_session(self, switch: str) -> None:
        self._heard.pop(switch, None)
        self._early = [each for each in self._early if each.switch != switch]

    def on_write(self, switch: str, raw: bytes, index: int, now: int) -> bytes:
        """Returns what to write before it. `index` is the journal entry's."""
        kinds = _ECHOES if self._is_forwarding else _PROBES
        may_be_probe = bytes(raw[1:2]) in kinds and switch in self._heard
        key = _key_of_probe(switch, raw) if may_be_probe else None
        if key is None:
            return b""
        number, question = 1 + index % (2**32 - 1), b""
        if (departure := self._departures.get((switch, number))) is None:
            departure = self._departures[switch, number] = _Departure(now + WINDOW)
            question = timestamps.question(number, raw[0])
        self._probes.pop(key, None)
        self._probes[key] = _SentProbe(now + self._shift, departure)
        self._forget(now)
        return question

    def take_timestamp(self, switch: str, raw: bytes) -> bool:
        """Returns whether it is one."""
        if (told := timestamps.parse(raw)) is None:
            return False
        number, time = told
        if number == timestamps.HEARD:
            self._heard[switch] = time
        elif departure := self._departures.get((switch, number)):
            departure.time = time
        return True

    def on_message(
        self, switch: str, raw: bytes, suspect: Suspect, now: int
    ) -> HeardMessage | None:
        """None if it must wait. It then comes from `released`."""
        if (heard := self._heard.get(switch)) is not None:
            self._heard[switch] = None
        probe = self._probes.get(_key_of_return(switch, raw)) if self._probes else None
        if heard is None or probe is None or probe.departure.expires <= now:
            return HeardMessage(switch, raw, suspect)
        arrival = HeardMessage(switch, raw, suspect, probe, heard)
        if probe.departure.time is None and len(self._early) < limits.EARLY_PROBES:
            self._early.append(arrival)
            return None
        return arrival

    def released(self, now: int) -> Iterator[HeardMessage]:
        early, self._early = self._early, []
        for arrival in early:
            assert arrival.probe
            if arrival.probe.departure.time is None and now < arrival.probe.departure.expires:
                self._early.append(arrival)
            else:
                yield arrival

    @contextmanager
    def dealing_with(self, arrival: HeardMessage, now: int) -> Iterator[int]:
        """Gives how far the app's clock is from the agreed time meanwhile.

        A packet that it sends in answer to a packet is not timed: each would cost a request.
        """
        self._shift = _shift_for(arrival, now)
        self._is_forwarding = arrival.raw[1] == Type.PACKET_IN
        yield self._shift
        self._shift, self._is_forwarding = 0, False

    def _forget(self, now: int) -> None:
        probes, departures = self._probes, self._departures
        while len(probes) > limits.TIMED_PROBES or _oldest(probes).departure.expires <= now:
            del probes[next(iter(probes))]
        while len(departures) > limits.TIMED_PROBES or _oldest(departures).expires <= now:
            del departures[next(iter(departures))]


def _shift_for(arrival: HeardMessage, now: int) -> int:
    probe = arrival.probe
    if probe is None or probe.departure.time is None:
        return 0
    reading = probe.reading + max(0, arrival.heard - probe.departure.time)
    return max(-WINDOW, min(reading - now, WINDOW))


def _oldest(table: dict[Any, T]) -> T:
    return next(iter(table.values()))


def _key_of_probe(switch: str, raw: bytes) -> Hashable:
    if len(raw) < wire.HEADER.size or len(raw) != int.from_bytes(raw[2:4], "big"):
        return None
    if raw[1] == Type.ECHO_REQUEST:
        return switch, wire.xid_of(raw)
    with suppress(MalformedError):
        return _key_of_packet(wire.split_packet_out(raw)[2])
    return None


def _key_of_return(switch: str, raw: bytes) -> Hashable:
    if raw[1] == Type.ECHO_REPLY:
        return switch, wire.xid_of(raw)
    with suppress(MalformedError):
        return _key_of_packet(wire.parse_packet_in(raw)[1]) if raw[1] == Type.PACKET_IN else None
    return None


def _key_of_packet(packet: bytes) -> bytes | None:
    return bytes(packet[:_COMPARED_BYTES]).rstrip(b"\0") or None
