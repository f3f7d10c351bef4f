"""Shows what the copies of an app print, once, from whichever copy gets there first."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from ryu_bft.common import limits
from ryu_bft.hosting.starting.launch import INPUT_MARK, NOTE

_PIECE = re.compile(rb"%s(\d+)%s|[^\n%s]*\n|[^\n%s]+(?=%s)|%s(?=\d*[^\d%s])" % ((INPUT_MARK,) * 7))
_LONGEST_LINE = 64 * limits.KIB

# The input on which a line was printed, and its number among that input's lines.
Position = tuple[int, int]


class _Tail:
    """One copy's log, which may be emptied or replaced at any time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._inode = self._offset = self._input = self._line = 0
        self._rest = b""

    def lines(self) -> Iterator[tuple[Position, bytes]]:
        while data := self._read():
            text, end = self._rest + data, 0
            while piece := _PIECE.match(text, end):
                end = piece.end()
                if piece[1]:
                    self._input, self._line = int(piece[1]), 0
                else:
                    yield self._numbered(piece[0])
            self._rest = text[end:]
            while len(self._rest) > _LONGEST_LINE:
                yield self._numbered(self._rest[:_LONGEST_LINE])
                self._rest = self._rest[_LONGEST_LINE:]

    def unfinished_line(self) -> tuple[Position, bytes]:
        return self._numbered(self._rest)

    def _numbered(self, line: bytes) -> tuple[Position, bytes]:
        self._line += not line.startswith(NOTE)
        return (self._input, self._line), line

    def _read(self) -> bytes:
        try:
            with self._path.open("rb") as file:
                found = os.fstat(file.fileno())
                if found.st_ino != self._inode or found.st_size < self._offset:
                    self._inode, self._offset, self._rest = found.st_ino, 0, b""
                file.seek(self._offset)
                data = file.read(limits.MIB)
        except FileNotFoundError:
            return b""
        self._offset += len(data)
        return data


class OutputPrinter:
    def __init__(
        self, logs: Mapping[str, Path], write: Callable[[bytes], None], say: Callable[[str], None]
    ) -> None:
        """What the logs hold already has been shown, and is not shown again when it is replayed."""
        self._tails = {name: _Tail(path) for name, path in logs.items()}
        self._write, self._say = write, say
        # The replicas on which the app has ended at some time.
        self.ended_on: set[str] = set()
        earlier = (position for tail in self._tails.values() for position, _ in tail.lines())
        self._shown: Position = max(earlier, default=(0, 0))

    def show(self) -> None:
        for name, tail in self._tails.items():
            for position, line in tail.lines():
                if not line.startswith(NOTE):
                    self._show(position, line)
                elif (words := line.decode(errors="replace")[len(NOTE) :]).startswith("the app"):
                    self.ended_on.add(name)
                    self._say(f"on {name}, {words.rstrip().removesuffix(' ---')}")

    def finish(self) -> None:
        self.show()
        for tail in self._tails.values():
            self._show(*tail.unfinished_line())

    def _show(self, position: Position, line: bytes) -> None:
        if position > self._shown:
            self._shown = position
            self._write(line)
