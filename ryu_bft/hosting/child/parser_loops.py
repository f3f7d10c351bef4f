"""The framework's parsers loop for ever on some input, such as a TCP option of length 0.

Any host can send that, so it must cost neither `hang_seconds` nor a replay. The parser raises
instead, as it does for other malformed input. A timer only decides when to begin counting its
calls. No parser that ends makes as many as are then allowed, so all copies do the same.
"""

import atexit
import signal
import sys
import traceback
from collections import Counter
from types import FrameType
from typing import Any

from msgspec.structs import astuple

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import WHOLE_SENDER, Origin
from ryu_bft.hosting.entries import MICROSECONDS

_PARSERS = ("ryu.lib.packet.", "ryu.ofproto.", "os_ken.lib.packet.", "os_ken.ofproto.")
_LOOK_SECONDS = 0.02
# Calls and returns. Of the lawful lists, one of IPv4 addresses takes the most for its size.
_EVENTS, _EVENTS_PER_BYTE = 10_000, 100
# So many loops silence a host, a port or a switch for the rest of the minute. No one host reaches a
# switch's figures.
LOOPS_PER_HOST, LOOPS_PER_PORT, LOOPS_PER_SWITCH, _BYTES_PER_SWITCH = 3, 8, 64, 128 * limits.KIB
_MINUTE = 60 * MICROSECONDS


class ParserLoopError(RuntimeError):
    pass


class ParserLoops:
    def __init__(self) -> None:
        self._minute = 0
        self._loops: Counter[tuple[str, Origin]] = Counter()
        self._bytes: Counter[str] = Counter()
        self._sender, self._origin = "", WHOLE_SENDER

    def install(self) -> None:
        signal.signal(signal.SIGVTALRM, self._look)
        signal.siginterrupt(signal.SIGVTALRM, False)
        signal.setitimer(signal.ITIMER_VIRTUAL, _LOOK_SECONDS, _LOOK_SECONDS)
        # Python drops the handler as it ends, and the signal would then hide the true cause.
        atexit.register(signal.setitimer, signal.ITIMER_VIRTUAL, 0)

    def pass_time(self, now: int) -> None:
        self._sender = ""
        if now // _MINUTE != self._minute:
            self._minute = now // _MINUTE
            self._loops.clear()
            self._bytes.clear()

    def state(self) -> tuple[Any, ...]:
        loops = [(sender, *astuple(origin), n) for (sender, origin), n in self._loops.items()]
        return self._minute, loops, self._bytes

    def restore(self, state: tuple[Any, ...]) -> None:
        self._minute, loops, self._bytes = state
        self._loops = Counter({(sender, Origin(*origin)): n for sender, *origin, n in loops})

    def blame(self, sender: str, origin: Origin) -> None:
        """For any loop from now on."""
        self._sender, self._origin = sender, origin

    def has_silenced_host(self, sender: str, origin: Origin) -> bool:
        if not self._loops or origin == WHOLE_SENDER:
            return False
        of_host, of_port = self._loops[sender, origin], self._loops[sender, Origin(origin.port)]
        return of_host >= LOOPS_PER_HOST or of_port >= LOOPS_PER_PORT

    def has_silenced_switch(self, sender: str) -> bool:
        if not self._loops:
            return False
        loops = self._loops[sender, WHOLE_SENDER]
        return loops >= LOOPS_PER_SWITCH or self._bytes[sender] > _BYTES_PER_SWITCH

    def _look(self, _: int, innermost: FrameType | None) -> None:
        # There is no frame while Python prints the exception that ended the app.
        if innermost and sys.getprofile() is None and (found := _outermost_parser(innermost)):
            self._count_calls(*found)

    def _count_calls(self, parser: FrameType, size: int) -> None:
        left = _EVENTS + _EVENTS_PER_BYTE * size

        def count(frame: FrameType, event: str, _: object) -> None:
            nonlocal left
            left -= 1
            if frame is parser and event == "return":
                sys.setprofile(None)
            elif left < 0 and event in ("call", "c_call"):
                self._charge(size)
                # Python then removes this function.
                raise ParserLoopError("the parser loops on this input, which is skipped")

        sys.setprofile(count)

    def _charge(self, size: int) -> None:
        origins = {self._origin, Origin(self._origin.port), WHOLE_SENDER}
        self._loops.update((self._sender, each) for each in origins)
        self._bytes[self._sender] += size


def _outermost_parser(innermost: FrameType) -> tuple[FrameType, int] | None:
    """With the size of what it parses."""
    for frame, _ in reversed(list(traceback.walk_stack(innermost))):
        if str(frame.f_globals.get("__name__")).startswith(_PARSERS):
            held = frame.f_locals.values()
            if sizes := [len(each) for each in held if isinstance(each, bytes | bytearray)]:
                return frame, max(sizes)
    return None
