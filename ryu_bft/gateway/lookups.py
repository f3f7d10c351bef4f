"""Name lookups. They block, so threads make them."""

import errno
import json
import os
import queue
import socket
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import Found, LookUp
from ryu_bft.deployment.net.allowed import AllowList
from ryu_bft.deployment.net.reactor import READABLE, Reactor
from ryu_bft.gateway.channel import GatewayChannel, os_error

_THREADS = 8


class NameResolver:
    def __init__(self, reactor: Reactor, allowed: AllowList) -> None:
        self._allowed = allowed
        self._jobs: queue.SimpleQueue[Callable[[], Callable[[], None]]] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        reactor.watch(self._wakeup, self, READABLE)
        for _ in range(_THREADS):
            threading.Thread(target=self._work, daemon=True).start()
        # The app may have looked these up before this process began.
        for name in allowed.names:
            self._jobs.put(partial(self._call, "getaddrinfo", [name, None], None))

    def look_up(self, order: LookUp, channel: GatewayChannel) -> None:
        arguments = json.loads(order.arguments)
        name = arguments[0]
        if order.function == "getnameinfo":
            name, arguments[0] = name[0], tuple(name)
        self._allowed.check_lookup(str(name))
        if self._jobs.qsize() >= limits.CHANNELS:
            raise os_error(errno.EAGAIN)
        arguments[0] = arguments[0] or socket.gethostname()
        self._jobs.put(partial(self._call, order.function, arguments, channel))

    def on_events(self, events: int) -> None:
        os.eventfd_read(self._wakeup)
        while not self._results.empty():
            self._results.get()()

    def _work(self) -> None:
        while True:
            self._results.put(self._jobs.get()())
            os.eventfd_write(self._wakeup, 1)

    def _call(
        self, function: str, arguments: list[Any], channel: GatewayChannel | None
    ) -> Callable[[], None]:
        """Returns what is left to do in the main thread."""
        try:
            result = getattr(socket, function)(*arguments)
        except (OSError, ValueError, TypeError, OverflowError) as error:
            failure = error if isinstance(error, OSError) else OSError(errno.EINVAL, str(error))
            return partial(channel.fail, failure) if channel else lambda: None

        def finish() -> None:
            if function == "getaddrinfo":
                self._allowed.learn(arguments[0], [each[4][0] for each in result])
            elif function == "gethostbyname_ex":
                self._allowed.learn(arguments[0], result[2])
            if channel:
                channel.report(Found(channel.number, json.dumps(result).encode()))

        return finish
