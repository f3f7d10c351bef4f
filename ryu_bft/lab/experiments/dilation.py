"""Slowing time down, so that dozens of processes fit on a few cores as if each had its own.

Links, clocks and computing are all slowed by one factor. Every process reads the slowed clock, so
timers and arrivals stretch by themselves, and all that is measured is scaled back already.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from msgspec.structs import replace

from ryu_bft.common.topology.model import Topology
from ryu_bft.deployment.net.reactor import Reactor


def with_slow_links(topology: Topology, factor: float) -> Topology:
    links = tuple(replace(link, delay_ms=link.delay_ms * factor) for link in topology.links)
    return replace(topology, links=links)


class _SlowEpoll:
    def __init__(self, epoll: Any, factor: float) -> None:
        self._epoll = epoll
        self._factor = factor

    def poll(self, seconds: float) -> Any:
        return self._epoll.poll(seconds * self._factor)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._epoll, name)


@contextmanager
def slow_clock(factor: float) -> Iterator[None]:
    """For this whole process. Processes with the same factor agree on the time."""
    monotonic, sleep, start = time.monotonic, time.sleep, Reactor.__init__

    def start_slowly(reactor: Reactor, epoll: Any = None) -> None:
        start(reactor, epoll)
        vars(reactor)["_epoll"] = _SlowEpoll(reactor._epoll, factor)

    with ExitStack() as stack:
        stack.enter_context(patch.object(time, "monotonic", lambda: monotonic() / factor))
        stack.enter_context(patch.object(time, "sleep", lambda seconds: sleep(seconds * factor)))
        stack.enter_context(patch.object(Reactor, "__init__", start_slowly))
        yield


@contextmanager
def slow_processor(factor: float) -> Iterator[None]:
    """Within `slow_clock`: before it writes, a process waits until its computing has been slowed.

    Otherwise computing would shrink to a part in `factor` of each response time, and the protocol
    that computes most would gain most.
    """
    flush, paid_until = Reactor.flush, None

    def flush_late(reactor: Reactor) -> None:
        nonlocal paid_until
        if paid_until is not None:
            time.sleep((time.thread_time() - paid_until) * (1 - 1 / factor))
        paid_until = time.thread_time()
        flush(reactor)

    with patch.object(Reactor, "flush", flush_late):
        yield
