"""Sockets, TLS contexts and programs in a snapshot. They last until the restore is over."""

import io
import os
import socket
import ssl
from collections.abc import Callable
from typing import Any

from eventlet.greenio import GreenSocket
from eventlet.greenio.py3 import GreenFileIO

from ryu_bft.hosting.child.outside import tls
from ryu_bft.hosting.child.outside.channel import AppChannel
from ryu_bft.hosting.child.outside.client import GatewayClient
from ryu_bft.hosting.child.outside.programs import ProgramChannel
from ryu_bft.hosting.child.outside.socket_channel import StreamChannel
from ryu_bft.hosting.child.outside.sockets import AppSockets

# The key of a maker, and its arguments.
Plan = tuple[str, tuple[Any, ...]]
_PLAIN_SOCKET = socket.socket
_RAW = (socket.SocketIO, GreenFileIO, io.BufferedRWPair)
_SENDING = (
    *("connect", "connect_ex", "create_connection", "create_server", "listen", "getaddrinfo"),
    *("getfqdn", "sendall", "sendfile", "write", "wrap_socket", "do_handshake"),
)


class KeptObjects:
    def __init__(self, client: GatewayClient, sockets: AppSockets) -> None:
        self._client, self._sockets = client, sockets
        self.planners: list[tuple[Any, Callable[[Any], Plan]]] = [
            ((_PLAIN_SOCKET, GreenSocket), self._plan_socket),
            (ssl.SSLContext, _plan_context),
            (ProgramChannel, lambda each: ("program", (each.state(),))),
            (_RAW, _plan_file),
        ]
        self.makers: dict[str, Callable[..., Any]] = {
            "socket": self._make_socket,
            "TLS context": tls.context_of,
            "program": self._make_program,
            "socket's file": _make_file,
            "pipe": _make_pipe,
        }

    @staticmethod
    def plan_if_ours(file: Any) -> Plan | None:
        return _plan_file(file) if isinstance(_raw(file), _RAW) else None

    def _plan_socket(self, sock: Any) -> Plan:
        is_closed = sock.fileno() < 0
        channel = None if is_closed else self._sockets.channel_of(sock)
        secured = None
        if session := getattr(sock, "_sslobj", None):
            secured = sock.context, sock.server_side, sock.server_hostname, session.secured
        kind = int(sock.family), int(sock.type), sock.gettimeout()
        return "socket", (*kind, is_closed, channel and channel.state(), secured)

    def _make_socket(
        self, family: int, kind: int, timeout: Any, is_closed: bool, state: Any, secured: Any
    ) -> Any:
        sock: Any = GreenSocket(family, kind)
        sock.settimeout(timeout)
        if is_closed:
            sock.close()
        elif state:
            channel = self._sockets.revive(sock.fd, state)
            if secured and isinstance(channel, StreamChannel):
                context, is_server, hostname, report = secured
                sock = context.wrap_socket(
                    sock,
                    server_side=is_server,
                    do_handshake_on_connect=False,
                    server_hostname=hostname,
                )
                sock._sslobj.secured = report
        return sock

    def _make_program(self, state: dict[str, Any]) -> AppChannel:
        channel = self._client.open(ProgramChannel)
        self._client.revive(channel, state)
        return channel


def is_an_effect(module: str, function: str) -> bool:
    """Of a call that a thread waits in. A restored thread makes that call again."""
    if module == "subprocess" or module.startswith(__package__ or ""):
        return function != "wait"
    return function in _SENDING


def _plan_context(context: Any) -> Plan:
    return "TLS context", (int(context.protocol), tls.settings_of(context))


def _raw(file: Any) -> Any:
    file = getattr(file, "buffer", file)
    return getattr(file, "raw", file)


def _plan_file(file: Any) -> Plan:
    raw, encoding = _raw(file), getattr(file, "encoding", None)
    if (sock := vars(raw).get("_sock")) and not raw.closed:
        mode = "r" * raw.readable() + "w" * raw.writable() + "b" * (not encoding)
        return "socket's file", (sock, mode, 0 if file is raw else None, encoding)
    return "pipe", (encoding, file.closed)


def _make_file(sock: Any, mode: str, buffering: int | None, encoding: str | None) -> Any:
    return sock.makefile(mode, buffering, encoding=encoding)


def _make_pipe(encoding: str | None, is_closed: bool) -> Any:
    """It is at its end."""
    file = open(os.devnull, "r+" if encoding else "r+b", encoding=encoding)  # noqa: SIM115
    if is_closed:
        file.close()
    return file
