"""TLS draws its own random numbers, so the gateway does the handshake, with the app's settings.

The app keeps its real `SSLContext` and `SSLSocket`. Only the object inside that is replaced.
"""

import _socket
import errno
import json
import os
import ssl
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from msgspec.structs import asdict

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import Secured, StartTls, TlsSettings
from ryu_bft.hosting.child.outside.channel import exception_of
from ryu_bft.hosting.child.outside.client import GatewayClient
from ryu_bft.hosting.child.outside.socket_channel import StreamChannel
from ryu_bft.hosting.child.outside.sockets import AppSockets

_LOADED = "_ryu_bft_loaded"
_NUMBERS = ("verify_mode", "verify_flags", "options", "minimum_version", "maximum_version")


class AppTls:
    def __init__(self, client: GatewayClient, sockets: AppSockets) -> None:
        self._client = client
        self._sockets = sockets
        # What the gateway holds in this session, and how many settings it has been sent.
        self._slots: dict[TlsSettings, int] = {}
        self._session = self._sent = 0

    def install(self) -> None:
        def wrap(
            context: Any, sock: Any, server_side: bool, server_hostname: Any = None, **_: Any
        ) -> Any:
            return _TlsSession(self, context, sock, server_side, server_hostname)

        ssl.SSLContext._wrap_socket = wrap  # type: ignore[attr-defined]
        for name, note in _NOTES.items():
            setattr(ssl.SSLContext, name, _noting(getattr(ssl.SSLContext, name), note))

    def channel_of(self, sock: Any) -> StreamChannel:
        channel = self._sockets.channel_of(sock)
        if not (isinstance(channel, StreamChannel) and channel.peer):
            raise OSError(errno.ENOTCONN, "a hosted app has TLS only on connections by the gateway")
        return channel

    def start(self, channel: StreamChannel, context: Any, is_server: bool, hostname: Any) -> None:
        if channel.failed:
            raise exception_of(channel.failed)
        if self._session != self._client.session:
            self._session, self._slots = self._client.session, {}
        settings = settings_of(context)
        is_known = settings in self._slots
        slot = self._slots[settings] if is_known else self._sent % limits.TLS_SETTINGS
        order = StartTls(channel.number, slot, None if is_known else settings, is_server, hostname)
        self._client.order(order)
        if not is_known:
            self._slots = {old: at for old, at in self._slots.items() if at != slot}
            self._slots[settings], self._sent = slot, self._sent + 1
        channel.is_securing = True
        channel.discard_unread()


class _TlsSession:
    """In place of `_ssl._SSLSocket`. What passes through it is in the clear."""

    session, session_reused = None, False

    def __init__(
        self, tls: AppTls, context: Any, sock: Any, is_server: bool, hostname: Any
    ) -> None:
        self.context, self.server_side, self.server_hostname = context, is_server, hostname
        self._tls, self._channel = tls, tls.channel_of(sock)
        self._sock = weakref.ref(sock)
        self.secured: Secured | None = None

    def do_handshake(self) -> None:
        if self.secured:
            return
        channel, sock = self._channel, self._sock()
        assert sock is not None
        if not channel.is_securing:
            self._tls.start(channel, self.context, self.server_side, self.server_hostname)
            try:
                while _socket.socket.recv(sock, limits.CHANNEL_WINDOW_BYTES):
                    pass
            except BlockingIOError:
                pass
        while not isinstance(report := channel.wait(sock.gettimeout() or None), Secured):
            pass
        self.secured = report

    def read(self, size: int = 1024, buffer: Any = None) -> Any:
        self.do_handshake()
        sock: Any = self._sock()
        try:
            if buffer is None:
                result: Any = _socket.socket.recv(sock, size)
            else:
                result = _socket.socket.recv_into(sock, buffer, min(size, len(buffer)))
        except BlockingIOError:
            raise ssl.SSLWantReadError(ssl.SSL_ERROR_WANT_READ, "nothing to read yet") from None
        if size and not result and self._channel.failed:
            raise exception_of(self._channel.failed)
        return result

    def write(self, data: Any) -> int:
        self.do_handshake()
        sock: Any = self._sock()
        try:
            return _socket.socket.send(sock, data)
        except BlockingIOError:
            raise ssl.SSLWantWriteError(ssl.SSL_ERROR_WANT_WRITE, "no room to write") from None

    def pending(self) -> int:
        return 0

    def getpeercert(self, binary_form: bool = False) -> Any:
        if self.secured is None:
            raise ValueError("handshake not done yet")
        if binary_form:
            return self.secured.certificate
        described = json.loads(self.secured.description)
        return described and {name: _tupled(value) for name, value in described.items()}

    def cipher(self) -> Any:
        return self.secured and self.secured.cipher

    def version(self) -> Any:
        return self.secured and self.secured.version

    def selected_alpn_protocol(self) -> Any:
        return self.secured and self.secured.protocol

    def compression(self) -> None:
        return None

    def get_channel_binding(self, kind: str) -> None:
        return None

    def shutdown(self) -> Any:
        """Whatever is sent after this is still encrypted."""
        return self._sock()


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def settings_of(context: Any) -> TlsSettings:
    numbers = {name: int(getattr(context, name)) for name in _NUMBERS}
    return TlsSettings(context.check_hostname, **numbers | vars(context).get(_LOADED, {}))


def context_of(protocol: int, settings: TlsSettings) -> Any:
    """It loads nothing, as only the gateway needs that."""
    context = ssl.SSLContext(protocol)
    context.check_hostname = False
    loaded = asdict(settings)
    for name in (*_NUMBERS, "check_hostname"):
        if getattr(context, name) != (value := loaded.pop(name)):
            setattr(context, name, value)
    vars(context)[_LOADED] = loaded
    return context


# A context does not tell what it has loaded, so each call is noted.


def _noting(call: Callable[..., Any], note: Callable[..., None]) -> Callable[..., Any]:
    def noted(context: Any, *arguments: Any, **options: Any) -> None:
        call(context, *arguments, **options)
        note(vars(context).setdefault(_LOADED, {}), *arguments, **options)

    return noted


def _add(loaded: dict[str, Any], name: str, value: object) -> None:
    loaded[name] = (*loaded.get(name, ()), value)


def _note_authorities(
    loaded: dict[str, Any], cafile: Any = None, capath: Any = None, cadata: Any = None
) -> None:
    if cafile:
        _add(loaded, "authorities", Path(os.fsdecode(cafile)).read_bytes())
    if capath:
        _add(loaded, "authority_directories", os.path.abspath(os.fsdecode(capath)))
    if cadata:
        text = cadata if isinstance(cadata, str) else ssl.DER_cert_to_PEM_cert(cadata)
        _add(loaded, "authorities", text.encode())


def _note_identity(
    loaded: dict[str, Any], certfile: Any, keyfile: Any = None, password: Any = None
) -> None:
    files = (Path(os.fsdecode(each)).read_bytes() for each in (certfile, keyfile) if each)
    secret = (password() if callable(password) else password) or b""
    secret = secret.encode() if isinstance(secret, str) else bytes(secret)
    _add(loaded, "identities", (b"\n".join(files), secret))


_NOTES: dict[str, Callable[..., None]] = {
    "load_verify_locations": _note_authorities,
    "load_cert_chain": _note_identity,
    "set_default_verify_paths": lambda loaded: loaded.update(trusts_the_system=True),
    "set_ciphers": lambda loaded, ciphers: loaded.update(ciphers=ciphers),
    "set_alpn_protocols": lambda loaded, alpn_protocols: loaded.update(
        protocols=tuple(alpn_protocols)
    ),
}
