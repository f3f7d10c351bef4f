"""The copy's side of its session with the gateway."""

import errno
import gc
import logging
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

from eventlet import patcher

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.gateway import CloseChannel, Datagram, Failed, OnChannel, decode_report
from ryu_bft.common.messages.hosting import Continuation
from ryu_bft.hosting.child.hub import Hub
from ryu_bft.hosting.child.outside.channel import AppChannel, failure
from ryu_bft.hosting.entries import Written

log = logging.getLogger("ryu-bft")

C = TypeVar("C", bound=AppChannel)
_select = patcher.original("select")

# After a start, and after the gateway was lost, calls wait this long for it.
_PATIENCE_SECONDS = 20
_MOST_WARNINGS = 256
_NONE_ENROLLED = (
    "there is no gateway. Under `check-app` that is expected; a deployment at level 3 gets one by "
    "`ryu-bft member add gateway --gateway`"
)
_NOT_RUNNING = "the gateway does not run, or reaches no replicas; start `ryu-bft gateway BUNDLE`"


class GatewayClient:
    def __init__(self, hub: Hub, is_enrolled: bool) -> None:
        self.is_enrolled = is_enrolled
        # The gateway's, once it has connected.
        self.name = ""
        self.session = 0
        self._hub = hub
        self._channels: dict[int, AppChannel] = {}
        self._numbered = self._previous = self._inputs = 0
        self._arriving = bytearray()
        self._orders: list[bytes] = []
        self._order_bytes = 0
        self._is_closing = False
        self._waits_until = hub.clock() + _PATIENCE_SECONDS
        self._warned: set[str] = set()
        hub.before_round = self._pump

    # Towards the app

    @property
    def is_reachable(self) -> bool:
        return bool(self.session) or (self.is_enrolled and self._hub.clock() < self._waits_until)

    def require(self, deed: str) -> None:
        if not self.is_reachable:
            self.warn(
                f"the app cannot {deed}: {_NOT_RUNNING if self.is_enrolled else _NONE_ENROLLED}"
            )
            raise OSError(errno.ENETUNREACH, os.strerror(errno.ENETUNREACH))

    def open(self, make: Callable[[int], C]) -> C:
        """`make` gets the channel's number."""
        if gc.isenabled():
            # From now on a finalizer can close a channel, so all copies must collect alike.
            gc.collect()
            gc.disable()
        if len(self._channels) >= limits.CHANNELS:
            gc.collect()
            self._flush()
        if len(self._channels) >= limits.CHANNELS:
            self.warn(f"the app has {limits.CHANNELS} sockets, pipes and programs open; close some")
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        if not (self.session or self._channels):
            self._hub.schedule_call_global(self._waits_until - self._hub.clock(), self._give_up)
        self._numbered += 1
        channel = self._channels[self._numbered] = make(self._numbered)
        return channel

    def order(self, order: OnChannel) -> None:
        """It follows whatever the app has written so far."""
        self._flush()
        if self._order_bytes > limits.APP_OUTPUT_BYTES:
            raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))
        self._queue(order)

    def warn(self, line: str) -> None:
        if line not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(line)
            log.warning("%s", line)

    # Towards the journal

    def connect(self, name: str, session: int) -> None:
        self.disconnect()
        self.name, self.session, self.is_enrolled = name, session, True
        self._previous, self._is_closing = 0, False
        self._warned.clear()
        for channel in self._channels.values():
            for order in channel.reopening():
                self._queue(order)

    def disconnect(self) -> None:
        if self.session:
            self.session, self._waits_until = 0, self._hub.clock() + _PATIENCE_SECONDS
            self._arriving.clear()
            self._hub.schedule_call_global(_PATIENCE_SECONDS, self._give_up)
            self._reset(errno.ECONNRESET)

    def reports_in(self, data: bytes) -> Iterator[OnChannel]:
        """Those that end in `data`."""
        if self.session and not self._is_closing:
            self._arriving += data
        try:
            while len(self._arriving) >= 4:
                end = 4 + int.from_bytes(self._arriving[:4], "big")
                if end > limits.REPORT_FRAME_BYTES:
                    raise MalformedError(f"a report of {end} bytes")
                if len(self._arriving) < end:
                    return
                report = decode_report(bytes(self._arriving[4:end]))
                del self._arriving[:end]
                assert isinstance(report, OnChannel)
                yield report
        except MalformedError as error:
            log.warning("disconnecting the gateway, which sent %s", error)
            self._arriving.clear()
            self._is_closing = True

    def hear(self, report: OnChannel) -> None:
        if channel := self._channels.get(report.channel):
            if isinstance(report, Failed) and report.kind == "refused":
                self.warn(report.text)
            channel.hear(report)

    def skip(self, report: OnChannel) -> None:
        """No stream may go on with a gap."""
        self.hear(failure(report.channel, errno.ECONNRESET))

    def written(self, index: int) -> tuple[Written, ...]:
        if self._numbered:
            self._inputs += 1
            gc.collect((self._inputs % 16 == 0) + (self._inputs % 4096 == 0))
            self._flush()
        if not (self.session and (self._orders or self._is_closing)):
            return ()
        continuation = Continuation(self.session, self._previous, self._is_closing)
        written = Written(self.name, continuation, tuple(self._orders))
        self._previous, self._orders, self._order_bytes = index, [], 0
        if self._is_closing:
            self.disconnect()
        return (written,)

    def _queue(self, order: OnChannel) -> None:
        self._orders.append(encode(order))
        self._order_bytes += len(self._orders[-1])

    def _give_up(self) -> None:
        if not self.is_reachable and self._channels:
            self.warn(f"the app's connections have failed: {_NOT_RUNNING}")
            self._reset(errno.ENETUNREACH)

    def _reset(self, code: int) -> None:
        self._orders, self._order_bytes = [], 0
        for channel in self._channels.values():
            if not (channel.failed or channel.reopening()):
                channel.hear(failure(channel.number, code))

    def _pump(self) -> None:
        if not self._channels:
            return
        poll = _select.poll()
        for channel in self._channels.values():
            if channel.descriptor >= 0:
                poll.register(channel.descriptor, _select.POLLIN)
        ready = dict(poll.poll(0))
        for channel in self._channels.values():
            events = ready.get(channel.descriptor, 0)
            channel.pump(bool(events & _select.POLLIN), bool(events & ~_select.POLLIN))
            if channel.is_done:
                channel.release()

    def _flush(self) -> None:
        self._pump()
        for channel in list(self._channels.values()):
            orders = channel.orders()
            if channel.is_done:
                orders.append(CloseChannel(channel.number))
                self._channels.pop(channel.number).release()
            for order in orders if self.is_reachable else ():
                if isinstance(order, Datagram) and self._order_bytes > limits.APP_OUTPUT_BYTES:
                    self.warn("dropping datagrams: the app has sent too many at once")
                else:
                    self._queue(order)
