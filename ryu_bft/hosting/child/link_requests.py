"""Lets an app that asks for the links as a switch enters get that switch's links.

Under `ryu-manager` the first LLDP probes often come back while such a handler runs. Here no input
ever does, so the request waits for them.
"""

import time
from collections.abc import Callable
from typing import Any

from eventlet.event import Event

_PROBE_SECONDS = 0.5


class LinkRequests:
    def __init__(self, may_wait: Callable[[], bool]) -> None:
        self._may_wait = may_wait
        self._apps: dict[str, Any] = {}
        self._release: Event | None = None

    def install(self, module: Callable[[str], Any]) -> None:
        """The wait is in the making of a request, as a snapshot must see through `send_request`."""
        self._apps = module("base.app_manager").SERVICE_BRICKS
        kind = module("topology.event").EventLinkRequest
        initialise = kind.__init__

        def initialise_and_wait(request: Any, *arguments: Any, **options: Any) -> None:
            initialise(request, *arguments, **options)
            if self._may_wait() and (switches := self._apps.get(request.dst)):
                self._wait(_seconds_to_wait(switches))

        kind.__init__ = initialise_and_wait

    def release_if_crowded(self) -> None:
        """A waiting app's events pile up, and with a full queue the request would deadlock."""
        if self._release and self._is_crowded():
            self._release.send()
            self._release = None

    def _wait(self, seconds: float) -> None:
        if seconds > 0 and not self._is_crowded():
            self._release = self._release or Event()
            self._release.wait(seconds)

    def _is_crowded(self) -> bool:
        return any(2 * app.events.qsize() >= app.events.maxsize for app in self._apps.values())


def _seconds_to_wait(switches: Any) -> float:
    """Until the first probe of each new port has had its time."""
    now, linked = time.time(), {link.src for link in switches.links}
    ages = (
        max(0.0, now - (probes.timestamp or now))
        for port, probes in switches.ports.items()
        if probes.sent <= 1 and not (probes.is_down or port in linked)
    )
    return _PROBE_SECONDS - min(ages, default=_PROBE_SECONDS)
