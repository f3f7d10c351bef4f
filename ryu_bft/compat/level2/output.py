"""Guards of level 2 take only signed updates, so a hosted app's output waits for the comparison."""

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.evidence import SealedUpdate
from ryu_bft.common.messages.service import Update
from ryu_bft.hosting.entries import AppOutput
from ryu_bft.hosting.output.sender import OutputSender


class Level2OutputSender(OutputSender):
    def on_written(self, output: AppOutput) -> None:
        pass

    def on_compared(self, output: AppOutput, is_vouched: bool) -> None:
        if is_vouched:
            self._send(output)
        else:
            for written in output.written:
                self._streams.note(output.index, written.switch, written.continuation)

    def _wrap(self, update: Update) -> Message:
        return SealedUpdate(self._seal(update), update)
