"""What this replica's copy of the app has been doing: its messages, and the end of its log."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.hosting import MessageCounts
from ryu_bft.common.openflow import timestamps, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.hosting.entries import AppOutput, Connected, Entry, Received, Screened


class CopyActivity:
    """The shell keeps it up to date. An entry that is replayed is not counted again.

    Timestamps are between the guard and the host of the app, and are not counted at all.
    """

    def __init__(self) -> None:
        self.log_tail = b""
        # For each switch, by type of message.
        self._received: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._sent: defaultdict[str, Counter[int]] = defaultdict(Counter)
        # A long message spans entries.
        self._arriving: defaultdict[str, bytearray] = defaultdict(bytearray)
        self._last_input = self._last_output = 0

    def on_input(self, entry: Entry) -> None:
        if entry.index <= self._last_input:
            return
        self._last_input = entry.index
        if isinstance(entry.input, Connected):
            self._arriving.pop(entry.sender, None)
        elif isinstance(entry.input, Received | Screened):
            arriving = self._arriving[entry.sender]
            arriving += entry.input.data
            try:
                while raw := wire.take_message(arriving):
                    if not timestamps.parse(raw):
                        self._received[entry.sender][raw[1]] += 1
            except MalformedError:
                arriving.clear()

    def on_output(self, output: AppOutput) -> None:
        if output.index > self._last_output:
            self._last_output = output.index
            for written in output.written:
                own = (raw for raw in written.messages if not timestamps.is_question(raw))
                self._sent[written.switch].update(raw[1] for raw in own)

    def counts(self, switches: Iterable[str]) -> list[MessageCounts]:
        """The three types that it names have the same numbers in all versions of OpenFlow."""
        return [
            MessageCounts(
                switch=name,
                received=self._received[name].total(),
                packet_ins=self._received[name][Type.PACKET_IN],
                sent=self._sent[name].total(),
                flow_mods=self._sent[name][Type.FLOW_MOD],
                packet_outs=self._sent[name][Type.PACKET_OUT],
            )
            for name in switches
        ]
