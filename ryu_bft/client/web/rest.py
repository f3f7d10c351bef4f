"""A local HTTP server under one client's identity. By default, calls go to the hosted app."""

import queue
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler

import h11
from msgspec.structs import replace

from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import STEP_BYTES, call_http, feed, first_step, next_step
from ryu_bft.client.web import origins
from ryu_bft.client.web.http_server import BoundedServer
from ryu_bft.common import levels, limits
from ryu_bft.common.address import Address
from ryu_bft.common.errors import RefusedError, RyuBftError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import SWITCHING, HttpCall, HttpResponse, HttpStep

CALLS_AT_ONCE, IDLE_SECONDS = 8, 30
_RETRY_SECONDS = 0.5
# These are about one connection, and not about the call.
_HOP_BY_HOP = {"connection", "keep-alive", "transfer-encoding", "upgrade", "content-length"}
_HOP_BY_HOP |= {"expect", "te", "trailer"}
# Whatever the app says, no page of another origin may read or embed its responses.
_OWN_PAGES_ONLY = {
    "Content-Security-Policy": "frame-ancestors 'self'",
    "Cross-Origin-Resource-Policy": "same-origin",
}
# Following the link shows the browser's origin.
_ASK_TO_CONFIRM = HttpResponse(
    "403 Forbidden",
    (("Content-Type", "text/html"), ("Cache-Control", "no-store")),
    b'<!doctype html><p>If you chose this address yourself, <a href="">go on to the app</a>.',
)
_FOREIGN = (
    "only the app's own pages and scripts may call it; if you followed a link, type it instead"
)
_CHUNKED_HEAD = b"PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"


class _Unfit(Exception):
    """The status, and why."""


class RestServer(BoundedServer):
    has_websockets = True

    def __init__(
        self,
        host: str,
        port: int,
        is_admin: bool,
        connect: Callable[[], Connection],
        flag: str = "--port",
    ) -> None:
        self.host, self.is_admin = host, is_admin
        self.connect = connect
        self._idle: queue.LifoQueue[Connection | None] = queue.LifoQueue()
        for _ in range(CALLS_AT_ONCE):
            self._idle.put(None)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _CallHandler)
        except (OSError, TypeError) as error:
            raise RyuBftError(
                f"cannot listen on {host}:{port}: {getattr(error, 'strerror', error)}; "
                f"choose another with {flag}, or any free one with {flag} 0"
            ) from None

    @property
    def address(self) -> Address:
        return Address(str(self.server_address[0]), self.server_address[1])

    def call(self, call: HttpCall) -> HttpResponse:
        with self.borrow() as connection:
            return call_http(connection, call)

    def failure(self, status: str, text: str) -> HttpResponse:
        return HttpResponse(status, (("Content-Type", "text/plain"),), f"{text}\n".encode())

    @contextmanager
    def borrow(self) -> Iterator[Connection]:
        connection = self._idle.get()
        try:
            connection = connection or self.connect()
            yield connection
        finally:
            self._idle.put(connection)


class _CallHandler(BaseHTTPRequestHandler):
    server: RestServer
    protocol_version = "HTTP/1.1"
    timeout = IDLE_SECONDS
    disable_nagle_algorithm = True

    def _serve(self) -> None:
        try:
            response = self._respond()
        except _Unfit as unfit:
            self._send(self.server.failure(*unfit.args))
            self._hang_up()
            return
        except RefusedError as refusal:
            response = self.server.failure("403 Forbidden", str(refusal))
        except RyuBftError as error:
            response = self.server.failure("502 Bad Gateway", str(error))
        if response:
            self._send(response)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_PATCH = do_OPTIONS = _serve
    do_TRACE = do_QUERY = _serve

    def _respond(self) -> HttpResponse | None:
        """None after a WebSocket."""
        if origins.has_foreign_host(self.headers, self.server.host):
            raise _Unfit("403 Forbidden", "call it as localhost, or by its address")
        if origins.is_from_another_origin(self.headers):
            raise _Unfit("403 Forbidden", _FOREIGN)
        call = self._read_call()
        if origins.is_of_unknown_origin(self.headers):
            return _ASK_TO_CONFIRM
        if self.server.has_websockets and self.headers.get("Upgrade", "").lower() == "websocket":
            return self._serve_websocket(first_step(replace(call, body=b""), "open"))
        return self.server.call(call)

    def _read_call(self) -> HttpCall:
        headers = tuple(each for each in self.headers.items() if each[0].lower() not in _HOP_BY_HOP)
        call = HttpCall(self.command, self.path, headers, b"")
        most = STEP_BYTES if self.server.is_admin else limits.COMMAND_BYTES - 8
        if (room := most - len(encode(call))) < 0:
            raise _Unfit("413 Content Too Large", f"the path and headers may have {most} bytes")
        most = limits.HTTP_UPLOAD_BYTES if self.server.is_admin else room
        body = bytearray()
        for part in self._chunks() if "Transfer-Encoding" in self.headers else self._parts():
            body += part
            if len(body) > most:
                raise _Unfit("413 Content Too Large", f"the body may have {most} bytes")
        return replace(call, body=bytes(body))

    def _parts(self) -> Iterator[bytes]:
        length = self.headers.get("Content-Length", "0")
        if not (length.isascii() and length.isdigit() and len(length) < 20):
            raise _Unfit("400 Bad Request", "the Content-Length is no number")
        left = int(length)
        while left:
            if not (part := self.rfile.read(min(left, STEP_BYTES))):
                raise _Unfit("400 Bad Request", "the body is shorter than its Content-Length")
            left -= len(part)
            yield part

    def _chunks(self) -> Iterator[bytes]:
        if self.headers["Transfer-Encoding"].lower() != "chunked":
            raise _Unfit("501 Not Implemented", "send the body as it is, or chunked")
        parser = h11.Connection(h11.SERVER)
        parser.receive_data(_CHUNKED_HEAD)
        try:
            while not isinstance(event := parser.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    # The body ends with a line, so this takes nothing of the next call.
                    parser.receive_data(self.rfile.readline(STEP_BYTES))
                elif isinstance(event, h11.Data):
                    yield event.data
        except h11.RemoteProtocolError:
            raise _Unfit("400 Bad Request", "the body's chunks are malformed") from None

    def _send(self, response: HttpResponse) -> None:
        code, _, phrase = response.status.partition(" ")
        self.send_response_only(int(code) if code.isdecimal() else 502, _one_line(phrase))
        has_body = self.command != "HEAD" and code not in ("204", "304")
        dropped = _HOP_BY_HOP if has_body else _HOP_BY_HOP - {"content-length"}
        for name, value in response.headers:
            if name.lower() not in dropped and not name.lower().startswith("access-control-"):
                self.send_header(_one_line(name), _one_line(value))
        for name, value in _OWN_PAGES_ONLY.items():
            self.send_header(name, value)
        if has_body:
            self.send_header("Content-Length", str(len(response.body)))
        self.end_headers()
        if has_body:
            self.wfile.write(response.body)

    def _hang_up(self) -> None:
        """A caller that is still sending would get a reset, and never read why."""
        self.close_connection = True
        self.connection.shutdown(socket.SHUT_WR)
        for _ in range(16 * limits.HTTP_UPLOAD_BYTES // STEP_BYTES):
            if not self.rfile.read(STEP_BYTES):
                return

    # WebSockets. The app's own code speaks the protocol, so only bytes are passed on.

    def _serve_websocket(self, opening: HttpStep) -> HttpResponse | None:
        with closing(self.server.connect()) as connection:
            connection.require(levels.HTTP_STEPS)
            response = call_http(connection, opening)
            if response.status != SWITCHING:
                return response
            self.close_connection = True
            self.connection.settimeout(None)
            to_app = threading.Thread(target=self._pass_to_app, args=(opening,), daemon=True)
            to_app.start()
            with suppress(OSError):
                self._pass_to_browser(connection, opening)
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)
        to_app.join()
        return None

    def _pass_to_browser(self, connection: Connection, opening: HttpStep) -> None:
        """A question may go unanswered while replicas restart, or the app does."""
        received, heard_at = 0, time.monotonic()
        while time.monotonic() < heard_at + limits.WEBSOCKET_IDLE_SECONDS:
            question = next_step(opening, "receive", offset=received)
            with suppress(RyuBftError):
                news = call_http(connection, question, limits.WEBSOCKET_POLL_SECONDS + 2)
                if news.status != "200 OK":
                    return
                self.wfile.write(news.body)
                received, heard_at = received + len(news.body), time.monotonic()
                continue
            connection.wait(lambda: False, _RETRY_SECONDS)

    def _pass_to_app(self, opening: HttpStep) -> None:
        with suppress(RyuBftError, OSError):
            # The peer sends nothing before the app's handshake, so `rfile` holds nothing.
            while data := self.connection.recv(STEP_BYTES):
                with self.server.borrow() as connection:
                    feed(connection, next_step(opening, "send", data))
        with suppress(RyuBftError), self.server.borrow() as connection:
            feed(connection, next_step(opening, "close"))


def _one_line(text: str) -> str:
    return " ".join(text.encode("latin-1", "replace").decode("latin-1").splitlines())
