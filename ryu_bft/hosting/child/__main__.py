"""Takes entries on standard input, which is a socket, and answers each there. The rest is log."""

import faulthandler
import io
import os
import signal
import sys
import warnings

import msgspec

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import Suspect
from ryu_bft.hosting.child.identity import hash_by_first_use
from ryu_bft.hosting.child.transcript import Transcript
from ryu_bft.hosting.entries import AppOutput, Entry, decode_entry
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting import suspects
from ryu_bft.hosting.starting.launch import MARK_INPUTS

# Loading may train a model. It has this much processor time, or an input's if that is more.
_LOADING_SECONDS = 600
# Waiting without the processor may take this many times as long.
_BLOCKED = 12


class Parent:
    def __init__(self, hang_seconds: float) -> None:
        self._hang_seconds = hang_seconds
        self._has_loaded = False
        self._transcript = Transcript()
        if os.environ.get(MARK_INPUTS):
            self._transcript.take_over_the_streams()
        socket = os.dup(0)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        # It closes only as the process ends, so the replica learns how that came about.
        self._reader = io.BufferedReader(io.FileIO(socket, "r", closefd=False), 1 << 16)
        self._writer = io.BufferedWriter(io.FileIO(socket, "w", closefd=False))
        faulthandler.enable()
        # Each logs where the app stood, and then ends the process.
        for alarm in (signal.SIGPROF, signal.SIGALRM):
            faulthandler.register(alarm, chain=True)

    def take(self) -> Entry:
        signal.setitimer(signal.ITIMER_REAL, 0)
        try:
            size = int.from_bytes(self._reader.read(4), "big")
            entry = decode_entry(self._reader.read(size))
        except (OSError, msgspec.DecodeError):
            # The replica is gone.
            os._exit(0)
        _allow(max(self._hang_seconds, 0 if self._has_loaded else _LOADING_SECONDS))
        self._has_loaded, self._transcript.input = True, entry.index
        return entry

    def announce(self, suspect: Suspect) -> None:
        """Each message has the whole time, however many share its entry."""
        suspects.write(suspect)
        _allow(self._hang_seconds)

    def give(self, output: AppOutput) -> None:
        raw = encode(output)
        try:
            self._writer.write(len(raw).to_bytes(4, "big") + raw)
            self._writer.flush()
        except OSError:
            os._exit(0)


def _allow(seconds: float) -> None:
    signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.setitimer(signal.ITIMER_REAL, _BLOCKED * seconds)


def main(spec: Spec, seed: str) -> None:
    hash_by_first_use()
    parent = Parent(spec.hang_seconds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from ryu_bft.hosting.child import world

    world.run(spec, seed, parent.take, parent.give, parent.announce)


if __name__ == "__main__":
    main(msgspec.json.decode(sys.argv[1], type=Spec), sys.argv[2])
