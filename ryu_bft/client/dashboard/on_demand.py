"""What is costly or slow to read, and so is read only while a viewer looks at it."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from ryu_bft.client.connection import Connection
from ryu_bft.common.errors import RyuBftError

T = TypeVar("T")

WATCHED_KEYS = 8
# A key is read for so long after a viewer has asked for it.
WATCH_SECONDS = 10.0


@dataclass(frozen=True)
class Sighting(Generic[T]):
    """`time` is None until there has been a reading."""

    time: float | None = None
    found: T | None = None
    problem: str = ""


class OnDemandReader(Generic[T]):
    """It has a thread and a connection of its own, so it never delays the verdict."""

    def __init__(
        self, beside: Connection, read: Callable[[Connection, str], T], pause_seconds: float
    ) -> None:
        self._connect = partial(Connection, beside.bundle, beside.timeout)
        self._read, self._pause_seconds = read, pause_seconds
        self._changed = threading.Condition()
        # When each key was last asked for, the latest last.
        self._asked: dict[str, float] = {}
        self._sightings: dict[str, Sighting[T]] = {}
        self._is_closed = False
        threading.Thread(target=self._run, daemon=True).start()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()

    def latest(self, key: str = "") -> Sighting[T]:
        with self._changed:
            if self._asked.pop(key, None) is None:
                self._changed.notify()
            self._asked[key] = time.monotonic()
            if len(self._asked) > WATCHED_KEYS:
                del self._asked[next(iter(self._asked))]
            return self._sightings.get(key, Sighting())

    def _run(self) -> None:
        while not self._is_closed:
            if keys := self._await_turn():
                self._watch(keys)

    def _watch(self, keys: list[str]) -> None:
        """Until nobody looks any more."""
        with ExitStack() as stack:
            connection = None
            while keys:
                for key in keys:
                    found, problem = None, ""
                    try:
                        connection = connection or stack.enter_context(self._connect())
                        found = self._read(connection, key)
                    except RyuBftError as error:
                        problem = str(error)
                    with self._changed:
                        self._sightings[key] = Sighting(time.time(), found, problem)
                keys = self._await_turn()

    def _await_turn(self) -> list[str]:
        """The keys to read now."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or self._unread(), self._pause_seconds)
            since = time.monotonic() - WATCH_SECONDS
            self._asked = {key: at for key, at in self._asked.items() if at > since}
            self._sightings = {k: it for k, it in self._sightings.items() if k in self._asked}
            return [] if self._is_closed else self._unread() or list(self._asked)

    def _unread(self) -> list[str]:
        return [key for key in self._asked if key not in self._sightings]
