"""Answers to queries that are too long for one message, and reading them in parts."""

from collections.abc import Callable
from zlib import crc32

from ryu_bft.common import limits

# The only row of an answer that would not fit.
TOO_LONG = b"\0the answer is too long"
_ROW_OVERHEAD = 5
# Half a client's frame, which leaves room for the other messages that wait on its link.
ANSWER_BYTES = limits.REQUESTER_SEND_QUEUE_BYTES // 2


def bounded(rows: tuple[bytes, ...]) -> tuple[bytes, ...]:
    fits = sum(map(len, rows)) + _ROW_OVERHEAD * len(rows) <= ANSWER_BYTES
    return rows if fits else (TOO_LONG,)


def part_query(query: bytes, part: int, parts: int) -> bytes:
    return b"%s/%d/%d" % (query, part, parts)


def selection(payload: bytes, query: bytes) -> Callable[[str], bool] | None:
    """Which keys `payload` asks for, if it is `query` or a part of it."""
    if payload == query:
        return lambda key: True
    name, *numbers = payload.split(b"/")
    if name != query or len(numbers) != 2 or not all(n.isdigit() and len(n) < 9 for n in numbers):
        return None
    part, parts = map(int, numbers)
    return (lambda key: crc32(key.encode()) % parts == part) if parts else None
