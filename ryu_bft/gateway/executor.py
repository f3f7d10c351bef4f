"""Carries out the orders of one session."""

import errno
import logging
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import (
    Accept,
    Bind,
    Cause,
    CloseChannel,
    LookUp,
    OnChannel,
    RunProgram,
    StartTls,
    TlsSettings,
    decode_order,
    digests_after,
)
from ryu_bft.deployment.net.allowed import AllowList
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.gateway.channel import ChannelTools, GatewayChannel, StreamEnd, os_error
from ryu_bft.gateway.lookups import NameResolver
from ryu_bft.gateway.programs import RunningProgram
from ryu_bft.gateway.sockets import DatagramSocket, SocketMaker, StreamSocket, new_socket
from ryu_bft.gateway.tls import tls_context

log = logging.getLogger(__name__)

C = TypeVar("C", bound=GatewayChannel)


class OrderExecutor:
    def __init__(
        self,
        reactor: Reactor,
        allowed: AllowList,
        report: Callable[[OnChannel], None],
        make_socket: SocketMaker = new_socket,
    ) -> None:
        self._tools = ChannelTools(reactor, allowed, self._report_with_cause)
        self._report = report
        # For each channel, the digest of its orders, and the last that has been reported.
        self._digests: dict[int, bytes] = {}
        self._causes: dict[int, bytes] = {}
        self._make_socket = make_socket
        self._resolver = NameResolver(reactor, allowed)
        self._channels: dict[int, GatewayChannel] = {}
        # Closed by the app, and still writing.
        self._lingering: list[GatewayChannel] = []
        # Callers may take only so many channels. Further ones wait with their listeners.
        self._callers: set[int] = set()
        self._postponed: dict[int, Accept] = {}
        self._tls_settings: dict[int, TlsSettings] = {}
        self._tls_context = lru_cache(limits.TLS_SETTINGS)(tls_context)

    def __len__(self) -> int:
        return len(self._channels)

    def obey(self, raw: bytes) -> None:
        order = decode_order(raw)
        assert isinstance(order, OnChannel)
        self._digests |= digests_after(order, self._digests.get(order.channel, b""))
        try:
            self._obey(order)
        except (OSError, ValueError, OverflowError) as error:
            channel = self._channels.get(order.channel, GatewayChannel(self._tools, order.channel))
            channel.fail(error if isinstance(error, OSError) else OSError(errno.EINVAL, str(error)))
        if len(self._digests) > len(self._channels) or isinstance(order, CloseChannel):
            for number in self._digests.keys() - self._channels.keys():
                del self._digests[number]
                self._causes.pop(number, None)

    def end_session(self) -> None:
        for channel in self._channels.values():
            channel.close()
            self._linger(channel)
        for table in (self._channels, self._digests, self._causes, self._tls_settings):
            table.clear()
        self._callers, self._postponed = set(), {}

    def _report_with_cause(self, report: OnChannel) -> None:
        digest = self._digests.get(report.channel, b"")
        if self._causes.get(report.channel) != digest:
            self._causes[report.channel] = digest
            self._report(Cause(report.channel, digest))
        self._report(report)

    def _obey(self, order: OnChannel) -> None:
        channel, make = self._channels.get(order.channel), self._make_socket
        if isinstance(order, StartTls) and order.settings:
            self._tls_settings[order.slot % limits.TLS_SETTINGS] = order.settings
        if channel is None:
            if isinstance(order, Bind):
                kind = DatagramSocket if order.is_datagram else StreamSocket
                self._add(kind(self._tools, order.channel, make)).obey(order)
            elif isinstance(order, Accept):
                self._accept(order)
            elif isinstance(order, RunProgram):
                self._run(order)
            elif isinstance(order, LookUp):
                self._resolver.look_up(order, self._add(GatewayChannel(self._tools, order.channel)))
        elif isinstance(order, CloseChannel):
            del self._channels[order.channel]
            channel.close()
            self._linger(channel)
            self._callers.discard(order.channel)
            self._postponed.pop(order.channel, None)
            self._admit_callers()
        elif channel.is_released:
            return
        elif isinstance(order, StartTls):
            if not (isinstance(channel, StreamSocket) and order.slot in self._tls_settings):
                raise os_error(errno.EINVAL)
            context = self._tls_context(self._tls_settings[order.slot], order.is_server)
            channel.start_tls(context, order.is_server, order.hostname)
        else:
            channel.obey(order)

    def _add(self, channel: C) -> C:
        if len(self._channels) >= limits.CHANNELS or channel.number in self._channels:
            raise os_error(errno.EMFILE)
        self._channels[channel.number] = channel
        return channel

    def _linger(self, channel: GatewayChannel) -> None:
        self._lingering = [each for each in (*self._lingering, channel) if not each.is_released]
        if len(self._lingering) > limits.CHANNELS:
            log.warning("dropping the last bytes of a connection whose peer does not read")
            self._lingering.pop(0).release()

    def _accept(self, order: Accept) -> None:
        self._add(StreamSocket(self._tools, order.channel, self._make_socket))
        self._postponed[order.channel] = order
        self._admit_callers()

    def _admit_callers(self) -> None:
        while self._postponed and len(self._callers) < limits.CALLERS:
            order = self._postponed.pop(next(iter(self._postponed)))
            caller, listener = self._channels[order.channel], self._channels.get(order.listener)
            assert isinstance(caller, StreamSocket)
            self._callers.add(caller.number)
            if isinstance(listener, StreamSocket) and listener.is_listening:
                listener.accept_into(caller)
            else:
                caller.fail(os_error(errno.EINVAL))

    def _run(self, order: RunProgram) -> None:
        program = self._add(RunningProgram(self._tools, order.channel))
        numbers = sorted({order.stdin, order.stdout, order.stderr} - {0})
        program.start(order, {each: self._add(StreamEnd(self._tools, each)) for each in numbers})
