"""What a hosted app is doing: the rates of its messages, and the end of each copy's log."""

import re
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import msgspec
from msgspec.structs import astuple

from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard.figures import HISTORY_POINTS, RATE_READINGS, middle
from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import COUNTS_QUERY, LOG_QUERY, MessageCounts
from ryu_bft.common.text import printable
from ryu_bft.hosting.starting.launch import INPUT_MARK

LOG_LINES = 200
# The marks of inputs, and a terminal's colours.
_NOT_TEXT = re.compile(rb"%s\d+%s|\x1b\[[\d;]*m" % (INPUT_MARK, INPUT_MARK))
_decode_counts = msgspec.msgpack.Decoder(MessageCounts).decode

# By replica, and by switch.
Counts = Mapping[str, Mapping[str, MessageCounts]]


@dataclass(frozen=True)
class Rates:
    """The fields of `MessageCounts`, in messages a second."""

    received: float
    packet_ins: float
    sent: float
    flow_mods: float
    packet_outs: float


@dataclass(frozen=True)
class RatePoint:
    time: float
    total: Rates | None


class MessageRates:
    def __init__(self) -> None:
        self.history: deque[RatePoint] = deque(maxlen=HISTORY_POINTS)
        self.by_switch: dict[str, Rates] = {}
        self._readings: deque[tuple[float, Counts]] = deque(maxlen=RATE_READINGS + 1)

    def add(self, now: float, counts: Counts, switches: Sequence[str], liars: int) -> None:
        """Up to `liars` of the replicas' counts may be false."""
        self._readings.append((now, counts))
        then, earlier = self._readings[0]
        self.by_switch = {}
        for switch in switches if now > then else ():
            gains = [
                gain
                for replica, its in counts.items()
                if (gain := _gained(earlier.get(replica, {}).get(switch), its.get(switch)))
            ]
            medians = [middle(column, liars) for column in zip(*gains, strict=True)]
            if known := [each / (now - then) for each in medians if each is not None]:
                self.by_switch[switch] = Rates(*known)
        columns = zip(*(vars(each).values() for each in self.by_switch.values()), strict=True)
        self.history.append(RatePoint(now, Rates(*map(sum, columns)) if self.by_switch else None))


def _gained(earlier: MessageCounts | None, later: MessageCounts | None) -> list[int] | None:
    if earlier is None or later is None:
        return None
    gain = [b - a for a, b in zip(astuple(earlier)[1:], astuple(later)[1:], strict=True)]
    # Counts fall only when the replica has restarted from zero.
    return gain if min(gain) >= 0 else None


def read_counts(connection: Connection) -> Counts:
    said = {}
    for replica, rows in connection.rows_of_each(COUNTS_QUERY).items():
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            said[replica] = {each.switch: each for each in map(_decode_counts, rows)}
    return said


def read_logs(connection: Connection) -> dict[str, list[str]]:
    """Each replica's own word."""
    said = connection.rows_of_each(LOG_QUERY)
    return {replica: lines_of(rows[0]) for replica, rows in said.items() if rows}


def lines_of(tail: bytes) -> list[str]:
    text = _NOT_TEXT.sub(b"", tail[-limits.APP_LOG_TAIL_BYTES :]).decode(errors="replace")
    lines = text.expandtabs().splitlines()
    if len(tail) >= limits.APP_LOG_TAIL_BYTES and lines:
        lines[0] = f"\N{HORIZONTAL ELLIPSIS}{lines[0]}"
    return [printable(line) for line in lines[-LOG_LINES:]]
