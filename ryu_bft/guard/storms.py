"""Counting the broadcasts that a switch's storm control drops."""

import struct

from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.table import Table
from ryu_bft.common.openflow.wire import Type

STORM_WARNING = "%s: port %s sends more broadcasts than the option broadcast_rate; dropping some"

_METER_STATS = 9
_METER = struct.Struct("!IH34x")
_LOOK_SECONDS = 2.0


def is_meter_stats(raw: bytes) -> bool:
    return raw[1] == Type.MULTIPART_REPLY and raw[8:10] == _METER_STATS.to_bytes(2, "big")


class StormWatch:
    def __init__(self) -> None:
        self.dropped = 0
        self._ports: dict[int, int] = {}
        self._counts: dict[int, int] = {}
        self._look_at = 0.0

    def questions(self, table: Table, held: set[bytes], now: float) -> bytes:
        """For the storm meters alone, as there may be thousands of others."""
        if now < self._look_at:
            return b""
        self._look_at, self._ports = now + _LOOK_SECONDS, table.storm_meters()
        self._counts = {meter: self._counts.get(meter, 0) for meter in self._ports}
        meters = [meter for meter in self._ports if meter.to_bytes(4, "big") in held]
        bodies = (struct.pack("!HH4xI4x", _METER_STATS, 0, meter) for meter in meters)
        return b"".join(wire.message(Type.MULTIPART_REQUEST, body) for body in bodies)

    def on_stats(self, raw: bytes) -> int | None:
        """The port, if more of its broadcasts have been dropped since the last look."""
        band = 16 + _METER.size
        if len(raw) < band + 8 or (meter := _METER.unpack_from(raw, 16)[0]) not in self._ports:
            return None
        count, before = int.from_bytes(raw[band : band + 8], "big"), self._counts[meter]
        self._counts[meter] = count
        # A meter that was made anew counts from nothing.
        self.dropped += count - before if count >= before else count
        return self._ports[meter] if count and count != before else None
