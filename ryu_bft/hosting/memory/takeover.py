"""How restored copies go on with the sessions of those before them.

They replay the entries since the snapshot. A guard has had the earlier copies' output for these up
to some entry, which the replicas do not know. So the newest of what was replayed goes out with the
output of `Resumed`, piece by piece, and the guard takes the pieces that are news to it.
"""

from collections import deque
from dataclasses import dataclass, field

from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import ResumedContinuation
from ryu_bft.hosting.entries import AppOutput, Responded, Written

_RESPONSES = 64


@dataclass(slots=True)
class _Replayed:
    """For one session."""

    session: int
    pieces: deque[tuple[int, Written]] = field(default_factory=deque)
    size: int = 0

    def add(self, index: int, written: Written) -> None:
        self.pieces.append((index, written))
        self.size += sum(map(len, written.messages))
        while len(self.pieces) > limits.PIECES_PER_RESUMPTION or (
            self.size > limits.APP_OUTPUT_BYTES and len(self.pieces) > 1
        ):
            self.size -= sum(map(len, self.pieces.popleft()[1].messages))

    def resumption(self) -> Written:
        first, last = self.pieces[0][1], self.pieces[-1][1]
        counts = tuple((index, len(each.messages)) for index, each in self.pieces)
        closes = any(each.continuation.closes for _, each in self.pieces)
        opening = ResumedContinuation(self.session, first.continuation.previous, closes, counts)
        messages = tuple(raw for _, each in self.pieces for raw in each.messages)
        return Written(last.switch, opening, messages)


class Takeover:
    def __init__(self, resumes: int) -> None:
        self.resumes = resumes
        self._replayed: dict[str, _Replayed] = {}
        self._responses: deque[Responded] = deque(maxlen=_RESPONSES)

    def add(self, output: AppOutput) -> AppOutput | None:
        """Returns all that is to be said, once it has the output of `Resumed`."""
        for written in output.written:
            held, session = self._replayed.get(written.switch), written.continuation.session
            if held is None or held.session != session:
                held = self._replayed[written.switch] = _Replayed(session)
            held.add(output.index, written)
        self._responses += output.responses
        if output.index < self.resumes:
            return None
        resumptions = tuple(each.resumption() for each in self._replayed.values())
        return replace(output, written=resumptions, responses=tuple(self._responses))
