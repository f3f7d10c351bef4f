"""Reads a cluster for as long as it is there, and then whichever one takes its place."""

import time
from collections.abc import Callable, Mapping
from typing import NoReturn

from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard.changes import ChangeReader
from ryu_bft.client.dashboard.poller import Poller
from ryu_bft.client.dashboard.rules import RuleReader
from ryu_bft.client.dashboard.server import Content
from ryu_bft.client.dashboard.site import Site
from ryu_bft.common.errors import RyuBftError

PAUSE_SECONDS = 1.0
# After a reading that was much work, as of many flows, the pause is so many times that work.
PAUSE_FACTOR = 8
MAX_PAUSE_SECONDS = 3.0


class Dashboard:
    def __init__(self, connect: Callable[[], Connection]) -> None:
        """`connect` looks for the bundle anew each time."""
        self._connect = connect
        self._watch(connect())

    def get(self, path: str, query: Mapping[str, str]) -> Content | None:
        return self._site.get(path, query)

    def run(self) -> NoReturn:
        while True:
            started = time.thread_time()
            self._poller.poll()
            pause = max(PAUSE_SECONDS, PAUSE_FACTOR * (time.thread_time() - started))
            if self._poller.reading.problem:
                self._follow_successor()
            self._connection.wait(lambda: False, min(pause, MAX_PAUSE_SECONDS))

    def close(self) -> None:
        self._rules.close()
        self._changes.close()
        self._connection.close()

    def _watch(self, connection: Connection) -> None:
        self._connection, self._poller = connection, Poller(connection)
        self._rules, self._changes = RuleReader(connection), ChangeReader(connection)
        self._site = Site(connection.bundle, self._poller, self._rules, self._changes)

    def _follow_successor(self) -> None:
        try:
            found = self._connect()
        except (RyuBftError, OSError):
            # The bundle is gone, or only half written.
            return
        if found.bundle.seed == self._connection.bundle.seed:
            found.close()
        else:
            self.close()
            self._watch(found)
