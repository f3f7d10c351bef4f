"""Marks what the app prints with the input that it is on, so that `run` can show each line once."""

import io
import sys
from typing import Any

from ryu_bft.hosting.starting.launch import INPUT_MARK


class Transcript:
    def __init__(self) -> None:
        self.input = 0
        self._marked = 0

    def take_over_the_streams(self) -> None:
        transcript = self

        class Marking(io.FileIO):
            def write(self, data: Any) -> int:
                if transcript._marked != transcript.input:
                    transcript._marked = transcript.input
                    super().write(b"%s%d%s" % (INPUT_MARK, transcript.input, INPUT_MARK))
                return super().write(data)

        for name in ("stdout", "stderr"):
            old = getattr(sys, name)
            raw = Marking(old.fileno(), "w", closefd=False)
            raw.name = old.name
            new = io.TextIOWrapper(raw, old.encoding, old.errors, write_through=True)
            setattr(sys, name, new)
            setattr(sys, f"__{name}__", new)
