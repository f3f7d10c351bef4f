"""The copy's side of its session with the gateway."""

import errno
import gc
import logging
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from eventlet import patcher

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.gateway import (
    Cause,
    CloseChannel,
    Datagram,
    Failed,
    OnChannel,
    decode_report,
    digests_after,
)
from ryu_bft.common.messages.hosting import Continuation
from ryu_bft.hosting.child.hub import Hub
from ryu_bft.hosting.child.outside.channel import AppChannel, failure
from ryu_bft.hosting.child.outside.recall import Recall
from ryu_bft.hosting.entries import Written

log = logging.getLogger("ryu-bft")

C = TypeVar("C", bound=AppChannel)
_select = patcher.original("select")

# After a start, and after the gateway was lost, calls wait this long for it.
_PATIENCE_SECONDS = 20
_MOST_WARNINGS = 256
_KEPT = ("is_enrolled", "name", "session", "_numbered", "_previous", "_inputs", "_waits_until")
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
        self._farewell: Continuation | None = None
        self._waits_until = hub.clock() + _PATIENCE_SECONDS
        self._warned: set[str] = set()
        # While a restored copy repeats what earlier ones did. Its orders then go nowhere.
        self.recall: Recall | None = None
        self.is_shut = False
        hub.before_round = self._pump

    # Towards the app

    @property
    def is_reachable(self) -> bool:
        is_awaited = self.is_enrolled and self._hub.clock() < self._waits_until
        return (bool(self.session) or is_awaited) and not self.is_shut

    @property
    def has_channels(self) -> bool:
        return bool(self._channels)

    def require(self, deed: str) -> None:
        if self.is_shut:
            self.warn(f"the restored app cannot {deed}: it may have done so before the restore")
            raise OSError(errno.ECONNRESET, os.strerror(errno.ECONNRESET))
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
        if not (self.session or self._channels or self.recall):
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
        self._previous, self._farewell = 0, None
        self._warned.clear()
        for channel in self._channels.values():
            if orders := channel.reopening():
                channel.digests.clear()
            for order in orders:
                self._queue(order)

    def disconnect(self) -> None:
        if self.session:
            self.session, self._waits_until = 0, self._hub.clock() + _PATIENCE_SECONDS
            self._arriving.clear()
            self.recall = self.recall and Recall()
            self._hub.schedule_call_global(_PATIENCE_SECONDS, self._give_up)
            self._reset(errno.ECONNRESET)

    def reports_in(self, data: bytes) -> Iterator[OnChannel]:
        """Those that end in `data`."""
        if self.session:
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
            self.end_session()

    def hear(self, report: OnChannel) -> None:
        if self.recall:
            self.recall.hold(report)
            self.catch_up()
        else:
            self.deliver(report)

    def deliver(self, report: OnChannel) -> None:
        channel = self._channels.get(report.channel)
        if channel and isinstance(report, Cause):
            channel.cause = report.digest
        elif channel:
            if isinstance(report, Failed) and report.kind == "refused":
                self.warn(report.text)
            channel.hear(report)

    def skip(self, report: OnChannel) -> None:
        """No stream may go on with a gap."""
        self.hear(failure(report.channel, errno.ECONNRESET))

    def written(self, index: int) -> tuple[Written, ...]:
        self.catch_up()
        if self._numbered:
            self._inputs += 1
            gc.collect((self._inputs % 16 == 0) + (self._inputs % 4096 == 0))
            self._flush()
        continuation, orders = self._farewell, tuple[bytes, ...]()
        if self.session and self._orders:
            continuation, orders = Continuation(self.session, self._previous), tuple(self._orders)
            self._orders, self._order_bytes = [], 0
        if self.recall or continuation is None:
            return ()
        self._previous, self._farewell = index, None
        return (Written(self.name, continuation, orders),)

    def end_session(self) -> None:
        if self.session:
            self._farewell = Continuation(self.session, self._previous, closes=True)
        self.disconnect()

    # Snapshots

    def state(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in _KEPT}
        channels = {number: each.state() for number, each in self._channels.items()}
        return kept | {"channels": channels, "arriving": bytes(self._arriving)}

    def revive(self, channel: AppChannel, state: dict[str, Any]) -> None:
        assert self.recall
        channel.restore(state)
        self.recall.bequeath(state["number"], channel)

    def restore(self, state: dict[str, Any]) -> None:
        """Last. Of the channels that loading has made, those go on that the old copy still had."""
        assert self.recall
        for number, channel in list(self._channels.items()):
            old = state["channels"].get(number)
            if self.recall.is_heir(channel):
                continue
            if old and old["opening"] == channel.opening:
                self.revive(channel, old)
            elif not channel.reopening():
                channel.hear(failure(number, errno.ECONNRESET))
        numbered = max(self._numbered, state["_numbered"])
        vars(self).update({name: state[name] for name in _KEPT}, _numbered=numbered)
        self._arriving[:], self._orders, self._order_bytes = state["arriving"], [], 0

    def next_recalled(self) -> tuple[int, OnChannel] | None:
        if not (self.recall and self.recall.has_unclaimed):
            return None
        self._flush()
        return self.recall.take(self._channels.values())

    def catch_up(self) -> None:
        while found := self.next_recalled():
            self.deliver(found[1])
            self._hub.settle()

    def shut(self) -> None:
        """Whatever waits fails, and so does each new call until `is_shut` is unset."""
        self.is_shut = True
        self._reset(errno.ECONNRESET)
        self._hub.settle()

    def _queue(self, order: OnChannel) -> None:
        own = self._channels.get(order.channel)
        before = own.digests[-1] if own and own.digests else b""
        for number, digest in digests_after(order, before).items():
            if channel := self._channels.get(number):
                channel.opening = channel.opening or digest
                channel.digests.append(digest)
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
            for order in orders if self.is_reachable else ():
                if isinstance(order, Datagram) and self._order_bytes > limits.APP_OUTPUT_BYTES:
                    self.warn("dropping datagrams: the app has sent too many at once")
                else:
                    self._queue(order)
            if channel.is_done:
                self._channels.pop(channel.number).release()
