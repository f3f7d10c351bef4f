"""Requests at the edge of what each role may send."""

from random import Random

from ryu_bft.common import limits
from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.service import (
    Assignment,
    Body,
    Command,
    EntriesRefused,
    Feed,
    PacketIn,
    Request,
    RulesIdle,
)

_EXCESSES = (-1, 0, 0, 1, 1)


def from_the_reassigner(keys: Keyring, counter: int, random: Random) -> Request:
    """The last excess is as much as a link lets through."""
    excess = random.choice((*_EXCESSES, 1, limits.KIB - 32))
    return request_of_size(keys, counter, limits.REQUEST_BYTES + excess)


def from_a_client(keys: Keyring, counter: int, random: Random) -> Request:
    kind, most = random.choice(((Command, limits.COMMAND_BYTES), (Feed, limits.FEED_BYTES)))
    leap = limits.FREE_COUNTERS + limits.COUNTER_LEAP
    edge = random.choice((limits.FREE_COUNTERS, leap, 2**63 - 1))
    counter = random.choice((counter, edge + random.choice(_EXCESSES)))
    return keys.sign(Request(counter, kind(bytes(most + random.choice(_EXCESSES)))))


def from_a_guard(keys: Keyring, counter: int, random: Random) -> Request:
    excess = random.choice(_EXCESSES)
    rules = [b"R" + random.randbytes(255) for _ in range(limits.IDLE_RULES_PER_REQUEST + excess)]
    bodies: list[Body] = [
        RulesIdle(tuple(rules)),
        EntriesRefused(tuple((rule, "x" * 100) for rule in rules)),
        PacketIn(2**32 - 1, random.randbytes(limits.PACKET_HEADER_BYTES + excess)),
    ]
    return keys.sign(Request(counter, random.choice(bodies)))


def request_of_size(reassigner: Keyring, counter: int, size: int) -> Request:
    """An assignment to requesters that do not exist, of exactly `size` bytes."""

    def signed(rows: int, padding: int) -> Request:
        # Text of 32 to 64 characters has a header of one length.
        names = ["x" * (64 - min(32, max(0, padding - 32 * row))) for row in range(3)]
        names += ["x" * 64] * (rows - 3)
        return reassigner.sign(Request(counter, Assignment(0, tuple((n, ()) for n in names))))

    least = signed(16, 0).size
    rows = 16 + -(-(size - least) // (signed(17, 0).size - least))
    return signed(rows, signed(rows, 0).size - size)
