"""When a controller got each packet-in and each confirmation.

The baseline and the guards note the same two events, at the same place: where the switches'
own OpenFlow connections end.
"""

import json
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from pathlib import Path

FILE = "stopwatch.json"
# Only the idle phase is timed this way, and it comes first.
_EVENTS = 50_000


class Stopwatch:
    def __init__(self) -> None:
        self.packet_ins: list[float] = []
        self.confirmations: list[float] = []

    @staticmethod
    def note(events: list[float]) -> None:
        if len(events) < _EVENTS:
            events.append(time.monotonic())

    def save(self, directory: Path) -> None:
        (directory / FILE).write_text(json.dumps([self.packet_ins, self.confirmations]))


def setup_times(directory: Path, spans: Iterable[tuple[float, float]]) -> list[float]:
    """For each packet's journey, from its packet-in to the last confirmation before it arrived."""
    packet_ins, confirmations = json.loads((directory / FILE).read_text())
    (directory / FILE).unlink()
    return [
        confirmations[bisect_right(confirmations, arrived) - 1]
        - packet_ins[bisect_left(packet_ins, sent)]
        for sent, arrived in spans
    ]
