"""Ends the app as Ctrl-C ends it under `ryu-manager`. That is an input, so its effects are once."""

import atexit
import signal
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

import eventlet
from eventlet.event import Event


class Ending:
    """The main thread makes it."""

    def __init__(self) -> None:
        self._main = eventlet.getcurrent()
        self._on_ended: Callable[[], None] | None = None

    def interrupt(self, on_ended: Callable[[], None]) -> None:
        if self._on_ended is None:
            self._on_ended = on_ended
            eventlet.spawn_n(self._signal)

    def run(self, start: Callable[[], None]) -> None:
        """Returns only if the app ends by itself."""
        try:
            start()
        except BaseException as error:
            if self._on_ended is None:
                raise
            if isinstance(error, Exception):
                traceback.print_exc()
        if self._on_ended:
            self._finish(self._on_ended)

    def _signal(self) -> None:
        """The app may have a handler of its own."""
        handler: Any = signal.getsignal(signal.SIGINT)
        error: BaseException = KeyboardInterrupt()
        try:
            if callable(handler):
                handler(signal.SIGINT, None)
        except BaseException as raised:
            error = raised
        eventlet.kill(self._main, error)

    @staticmethod
    def _finish(on_ended: Callable[[], None]) -> NoReturn:
        atexit._run_exitfuncs()
        on_ended()
        # A copy that exited would be taken for crashed, and replay.
        while True:
            Event().wait()
