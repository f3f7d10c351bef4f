"""What a copy's clock would read when one of its packets comes back. Only liars return any."""

from ryu_bft.common.messages.hosting import Suspect
from ryu_bft.common.openflow import timestamps, wire
from ryu_bft.hosting.entries import AppOutput, Entry, Screened
from ryu_bft.hosting.round_trips import RoundTrips

# No host is there.
RETURN_PORT = 99


def is_about_a_probe(raw: bytes) -> bool:
    return timestamps.parse(raw) is not None or wire.parse_packet_in(raw)[0] == RETURN_PORT


class ProbeClock:
    def __init__(self) -> None:
        self._trips = RoundTrips()

    def readings(self, entry: Entry, output: AppOutput) -> list[int]:
        """A liar begins each request with a timestamp, and ends it with a whole message."""
        trips, news, readings = self._trips, entry.input, []
        if isinstance(news, Screened) and len(news.data) > 8 and timestamps.parse(news.data):
            data = bytearray(news.data)
            while raw := wire.take_message(data):
                if trips.take_timestamp(entry.sender, raw):
                    continue
                arrival = trips.on_message(entry.sender, raw, Suspect(entry.index), entry.time)
                if arrival and arrival.probe:
                    with trips.dealing_with(arrival, entry.time) as shift:
                        readings.append(entry.time + shift)
        for written in output.written:
            for raw in written.messages:
                trips.on_write(written.switch, raw, entry.index, entry.time)
        return readings
