"""The sockets on which the framework's own `Datapath` finds its switches."""

import errno
import logging
import os
from collections.abc import Iterator, Set

from eventlet.event import Event
from eventlet.hubs import get_hub
from eventlet.queue import LightQueue

from ryu_bft.common import limits
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.hosting import Continuation
from ryu_bft.common.openflow import versions, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.hosting.entries import Connected, Greeted, Written

log = logging.getLogger("ryu-bft")

_HELLO, _FEATURES_REPLY = Type.HELLO.value, Type.FEATURES_REPLY.value


class Socket:
    """One session. The guard greets the real switch, so the greeting here is made up."""

    def __init__(self, switch: str, connected: Connected, touched: "dict[Socket, None]") -> None:
        self.switch = switch
        self._session, self._dpid = connected.session, connected.dpid.to_bytes(8, "big")
        self._touched = touched
        self.version, self._offered = wire.VERSION, versions.ONLY_1_3
        if isinstance(connected, Greeted):
            self.version, self._offered = connected.version, frozenset(connected.offered)
        self._declining = b""
        self._arriving = bytearray()
        self._unread = bytearray(wire.message(Type.HELLO, version=self.version))
        self._unsent = bytearray()
        self._reader: Event | None = None
        self._previous = 0
        self._is_closed = False

    # Towards the journal

    def messages_in(self, data: bytes) -> Iterator[bytes]:
        """Those that end in `data`. A guard speaks for its own switch only, in one version."""
        if not self._is_closed:
            self._arriving += data
        try:
            while not self._is_closed and (raw := wire.take_message(self._arriving)):
                if raw[0] != self.version or raw[1] == _HELLO:
                    raise MalformedError("another version of OpenFlow, or a second greeting")
                if raw[1] == _FEATURES_REPLY and raw[8:16] != self._dpid:
                    raise MalformedError("another switch's datapath id")
                yield raw
            if len(self._unread) > limits.APP_BACKLOG_BYTES:
                raise MalformedError("more than the app reads")
        except MalformedError as error:
            log.warning("disconnecting %s, whose guard sent %s", self.switch, error)
            self.close()

    def deliver(self, raw: bytes) -> None:
        self._unread += raw
        self._wake()

    def written(self, index: int) -> Written:
        messages = [self._declining] if self._declining else []
        try:
            while raw := wire.take_message(self._unsent):
                if raw[1] != _HELLO:
                    messages.append(raw)
        except MalformedError as error:
            log.warning("disconnecting %s, as the app wrote %s", self.switch, error)
            self.close()
        continuation = Continuation(self._session, self._previous, self._is_closed)
        self._previous = index
        return Written(self.switch, continuation, tuple(messages))

    def state(self) -> dict[str, object]:
        """For a snapshot. The thread that reads it waits again by itself."""
        return {k: v for k, v in vars(self).items() if k not in ("_touched", "_reader")}

    def _wake(self) -> None:
        if reader := self._reader:
            self._reader = None
            reader.send()

    # Towards the framework

    def negotiate(self, spoken: Set[int]) -> bool:
        """Whether the guard has chosen the highest version that both switch and app speak."""
        common = self._offered & spoken
        if common and max(common) == self.version:
            return True
        if self._offered and not common:
            log.error("%s: %s", self.switch, versions.mismatch(self._offered, spoken))
        self._declining = versions.hello(max(spoken), spoken)
        self.close()
        return False

    def recv(self, size: int) -> bytes:
        while not (self._unread or self._is_closed):
            self._reader = Event()
            self._reader.wait()
        get_hub().note_traffic()
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data

    def sendall(self, data: bytes) -> None:
        if self._is_closed:
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))
        hub = get_hub()
        hub.note_traffic()
        self._unsent += hub.on_write(self.switch, data) + data
        self._touched[self] = None
        if len(self._unsent) > limits.APP_OUTPUT_BYTES:
            log.warning("disconnecting %s, as the app wrote too much at once", self.switch)
            self._unsent.clear()
            self.close()

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._touched[self] = None
            self._wake()

    def shutdown(self, _: int) -> None:
        self.close()

    def getpeername(self) -> tuple[str, int]:
        return "127.0.0.1", 1024 + int.from_bytes(self._dpid, "big") % 60_000

    def setsockopt(self, *_: object) -> None:
        pass

    def settimeout(self, _: float) -> None:
        pass


class Switches:
    def __init__(self) -> None:
        self.arrivals: LightQueue = LightQueue()
        self._sockets: dict[str, Socket] = {}
        self._touched: dict[Socket, None] = {}

    def connect(self, switch: str, connected: Connected) -> None:
        self.disconnect(switch)
        self._sockets[switch] = Socket(switch, connected, self._touched)
        self.arrivals.put(self._sockets[switch])

    def disconnect(self, switch: str) -> None:
        if socket := self._sockets.pop(switch, None):
            socket.close()

    def __getitem__(self, switch: str) -> Socket:
        return self._sockets[switch]

    def touch_all(self) -> None:
        self._touched.update(dict.fromkeys(self._sockets.values()))

    def blank_socket(self) -> Socket:
        """For the state of one in a snapshot."""
        return Socket("", Connected(0, 0), self._touched)

    def state(self) -> dict[str, Socket]:
        return dict(self._sockets)

    def restore(self, state: dict[str, Socket]) -> None:
        self._sockets = state

    def written(self, index: int) -> tuple[Written, ...]:
        """At most one for each switch: a session that its guard has left gets nothing more."""
        current = [each for each in self._touched if self._sockets.get(each.switch) is each]
        written = tuple(socket.written(index) for socket in current)
        self._touched.clear()
        return written
