"""Runs a function in a copy of this process, and waits for what it gives."""

import ctypes
import math
import posix
import signal
import traceback
from collections.abc import Callable

import msgspec

from ryu_bft.common.messages.base import encode
from ryu_bft.hosting.entries import Memory
from ryu_bft.hosting.files.real import real_open

_LEAST_SECONDS = 60
# Unlike `os.fork`, it neither seeds `random` anew nor tells `threading` that its threads are gone.
_fork = ctypes.PyDLL(None).fork


def in_fork(write: Callable[[], Memory], seconds: float) -> Memory:
    seconds = math.ceil(max(seconds, _LEAST_SECONDS))
    reading, writing = posix.pipe()
    # The copy has not hung while it waits.
    allowed = signal.setitimer(signal.ITIMER_REAL, 0)
    if (pid := _fork()) == 0:
        try:
            signal.alarm(seconds)
            with real_open(writing, "wb") as pipe:
                pipe.write(encode(_or_why_not(write)))
        finally:
            posix._exit(0)
    posix.close(writing)
    with real_open(reading, "rb") as pipe:
        raw = pipe.read()
    if pid > 0:
        posix.waitpid(pid, 0)
    signal.setitimer(signal.ITIMER_REAL, *allowed)
    try:
        return msgspec.msgpack.decode(raw, type=Memory)
    except msgspec.DecodeError:
        why = f"taking a snapshot crashed, ran out of memory or took over {seconds} s"
        return Memory(b"", (f"{why}; see the app's log",))


def _or_why_not(write: Callable[[], Memory]) -> Memory:
    try:
        return write()
    except Exception as error:
        traceback.print_exc()
        return Memory(b"", (f"taking a snapshot failed with {error!r:.200}; see the app's log",))
