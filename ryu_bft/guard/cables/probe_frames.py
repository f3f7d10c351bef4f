"""The frames with which guards test their cables, and the rules that handle them.

An *echo* is turned round by the rules of whichever switch it reaches, so it tests both directions
of a cable and needs no guard at the far end. A *greeting* is signed, and tells who is there.
"""

import hmac
import struct
from typing import Annotated

from msgspec import Meta

from ryu_bft.common.messages.base import Natural, Signed, encode
from ryu_bft.common.messages.codec import Decoder, MalformedError
from ryu_bft.common.messages.service import Port
from ryu_bft.common.openflow import rules, wire
from ryu_bft.common.openflow.actions import set_field
from ryu_bft.common.openflow.rules import Match

# Above the rules for in-band control.
PRIORITY = rules.RESERVED_PRIORITY + 2
# Group addresses that plain bridges pass on, so that a loop through one is seen too.
TO_TURN_ROUND, TO_GUARD = bytes.fromhex("03bf00000001"), bytes.fromhex("03bf00000002")
# IEEE 802's second EtherType for local experiments.
ETHER_TYPE = 0x88B6
ECHO, SELF_TEST, GREETING = 1, 2, 3

_SOURCE = bytes.fromhex("02bf00000000")
_HEADER = struct.Struct("!6s6sHBB")
_SHORTEST_FRAME = 60
_NONCE_BYTES = 24


class Greeting(Signed, frozen=True):
    """A question carries a new nonce, and an answer that of its question."""

    port: Port
    is_answer: bool
    nonce: Annotated[bytes, Meta(max_length=_NONCE_BYTES)]
    # The sender's time of day, in nanoseconds.
    sent: Natural


_decode_greeting = Decoder(Greeting)


def _rule(destination: bytes, actions: bytes) -> bytes:
    match = Match(eth_dst=destination).encode()
    return rules.flow_mod(rules.FLOW_ADD, PRIORITY, match, rules.applying(actions))


_READDRESS = set_field(Match(eth_dst=TO_GUARD))
RULES = (
    _rule(TO_TURN_ROUND, _READDRESS + wire.output_action(wire.PORT_IN)),
    _rule(TO_GUARD, wire.output_action(wire.PORT_CONTROLLER)),
)


def frame(kind: int, payload: bytes) -> bytes:
    destination = TO_TURN_ROUND if kind == ECHO else TO_GUARD
    header = _HEADER.pack(destination, _SOURCE, ETHER_TYPE, kind, len(payload))
    return (header + payload).ljust(_SHORTEST_FRAME, b"\0")


def greeting_frame(greeting: Greeting) -> bytes:
    return frame(GREETING, encode(greeting))


def is_probe(raw: bytes) -> bool:
    return raw.startswith((TO_GUARD, TO_TURN_ROUND))


def parse(raw: bytes) -> tuple[int, bytes]:
    """The kind and the payload. The kind is 0 for what no guard would have been sent."""
    if len(raw) < _HEADER.size:
        return 0, b""
    destination, _, ether_type, kind, length = _HEADER.unpack_from(raw)
    if (destination, ether_type) != (TO_GUARD, ETHER_TYPE):
        return 0, b""
    return kind, raw[_HEADER.size : _HEADER.size + length]


def parse_greeting(payload: bytes) -> Greeting | None:
    try:
        greeting = _decode_greeting(payload)
    except MalformedError:
        return None
    assert isinstance(greeting, Greeting)
    return greeting


class Nonces:
    """Only their maker can make or check them, and each is good for one port and one purpose."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def make(self, kind: int, port: int, now: float) -> bytes:
        return self._seal(kind, port, struct.pack("!d", now))

    def made_at(self, kind: int, port: int, nonce: bytes) -> float | None:
        if len(nonce) != _NONCE_BYTES:
            return None
        is_ours = hmac.compare_digest(nonce, self._seal(kind, port, nonce[:8]))
        return struct.unpack_from("!d", nonce)[0] if is_ours else None

    def _seal(self, kind: int, port: int, time: bytes) -> bytes:
        tag = hmac.digest(self._secret, struct.pack("!BI", kind, port) + time, "sha256")
        return (time + tag)[:_NONCE_BYTES]
