"""Counting the broadcasts that a switch's storm control drops."""

from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow.table import Table
from ryu_bft.common.openflow.wire import Type

STORM_WARNING = "%s: port %s sends more broadcasts than the option broadcast_rate; dropping some"

_LOOK_SECONDS = 2.0


def is_meter_stats(raw: bytes) -> bool:
    return raw[1] == Type.MULTIPART_REPLY and dumps.dump_kind(raw) == dumps.METER_STATS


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
        return b"".join(dumps.dump_request(dumps.METER_STATS, meter) for meter in meters)

    def on_stats(self, raw: bytes) -> int | None:
        """The port, if more of its broadcasts have been dropped since the last look."""
        meter, count = dumps.parse_meter_stats(raw) or (-1, 0)
        if meter not in self._ports:
            return None
        before, self._counts[meter] = self._counts[meter], count
        # A meter that was made anew counts from nothing.
        self.dropped += count - before if count >= before else count
        return self._ports[meter] if count and count != before else None
