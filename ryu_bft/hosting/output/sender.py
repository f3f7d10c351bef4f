"""Passes what a replica's copy wrote on to guards and callers.

They believe only what f + 1 replicas send alike, so it goes at once. A signature can convict, so
that follows only when a quorum of copies is known to have written the same.
"""

from collections.abc import Callable

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.evidence import Seal
from ryu_bft.common.messages.service import Update
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.hosting.entries import AppOutput, Written
from ryu_bft.hosting.output.responses import Responses
from ryu_bft.hosting.output.streams import Streams, update_of


class OutputSender:
    def __init__(
        self,
        streams: Streams,
        responses: Responses,
        keys: Keyring,
        outbox: Outbox,
        has_sessions: Callable[[str], bool],
    ) -> None:
        self._streams, self._responses = streams, responses
        self._keys, self._outbox, self._has_sessions = keys, outbox, has_sessions

    def on_written(self, output: AppOutput) -> None:
        """For the first time, and not in a replay."""
        self._send(output)

    def on_compared(self, output: AppOutput, is_vouched: bool) -> None:
        for written in self._for_members(output):
            if is_vouched:
                self._outbox.send((written.switch,), self._seal(update_of(output.index, written)))
            else:
                self._streams.withdraw(output.index, written.switch)

    def _send(self, output: AppOutput) -> None:
        for written in self._for_members(output):
            update = update_of(output.index, written)
            message = self._wrap(update)
            self._streams.keep(written.continuation, update, message)
            self._outbox.send((written.switch,), message)
        for responded in output.responses:
            if rows := self._responses.add(responded):
                self._outbox.send((responded.client,), rows)

    def _wrap(self, update: Update) -> Message:
        return update

    def _seal(self, update: Update) -> Seal:
        return self._keys.sign(Seal.of(update))

    def _for_members(self, output: AppOutput) -> list[Written]:
        return [each for each in output.written if self._has_sessions(each.switch)]
