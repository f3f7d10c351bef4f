"""A local HTTP server that hands each call to the hosted app, under one client's identity."""

import ipaddress
import queue
import socket
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import call_http
from ryu_bft.client.http_server import BoundedServer
from ryu_bft.common import limits
from ryu_bft.common.address import Address
from ryu_bft.common.errors import RefusedError, RyuBftError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import HttpCall, HttpResponse

CALLS_AT_ONCE, IDLE_SECONDS = 8, 30
# These are about one connection, and not about the call.
_HOP_BY_HOP = {"connection", "keep-alive", "transfer-encoding", "upgrade", "content-length"}
_HOP_BY_HOP |= {"expect", "te", "trailer"}
# Whatever the app says, no page may read, embed or run its responses.
_SHUT_OUT = {
    "Content-Security-Policy": "sandbox; default-src 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _Unfit(Exception):
    """The status, and why."""


class RestServer(BoundedServer):
    def __init__(
        self,
        host: str,
        port: int,
        is_admin: bool,
        connect: Callable[[], Connection],
        flag: str = "--port",
    ) -> None:
        self.host, self.is_admin = host, is_admin
        self._connect = connect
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
        connection = self._idle.get()
        try:
            connection = connection or self._connect()
            return call_http(connection, call)
        finally:
            self._idle.put(connection)


class _CallHandler(BaseHTTPRequestHandler):
    server: RestServer
    protocol_version = "HTTP/1.1"
    timeout = IDLE_SECONDS
    disable_nagle_algorithm = True

    def _serve(self) -> None:
        try:
            self._keep_pages_out()
            response = self.server.call(self._read_call())
        except _Unfit as unfit:
            response, self.close_connection = _plain(*unfit.args), True
        except RefusedError as refusal:
            response = _plain("403 Forbidden", str(refusal))
        except RyuBftError as error:
            response = _plain("502 Bad Gateway", str(error))
        self._send(response)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_PATCH = do_OPTIONS = _serve

    def _keep_pages_out(self) -> None:
        """A browser marks what a page makes it send, or names the page's host. Scripts do not."""
        headers, hosts = self.headers, self.headers.get_all("Host", [])
        is_typed = headers.get("Sec-Fetch-Site") == "none"
        is_browser = "Sec-Fetch-Site" in headers or _is_plain_browser(headers)
        if "Origin" in headers or "Referer" in headers or (is_browser and not is_typed):
            raise _Unfit("403 Forbidden", "web pages may not call the app; use curl or a script")
        if len(hosts) > 1 or not all(_is_own_name(host, self.server.host) for host in hosts):
            raise _Unfit("403 Forbidden", "call it as localhost, or by its address")

    def _read_call(self) -> HttpCall:
        if "Upgrade" in self.headers and self.headers["Upgrade"].lower() == "websocket":
            raise _Unfit("501 Not Implemented", "a hosted app cannot serve WebSockets")
        length = self.headers.get("Content-Length", "0")
        if "Transfer-Encoding" in self.headers or not (length.isascii() and length.isdigit()):
            raise _Unfit("411 Length Required", "send the body with a Content-Length")
        most = limits.FEED_BYTES if self.server.is_admin else limits.COMMAND_BYTES
        too_large = _Unfit("413 Content Too Large", f"a call may have {most} bytes in all")
        if len(length) > 9 or int(length) > most:
            raise too_large
        body = self.rfile.read(int(length))
        if len(body) < int(length):
            raise _Unfit("400 Bad Request", "the body is shorter than its Content-Length")
        headers = tuple(each for each in self.headers.items() if each[0].lower() not in _HOP_BY_HOP)
        call = HttpCall(self.command, self.path, headers, body)
        if len(encode(call)) > most:
            raise too_large
        return call

    def _send(self, response: HttpResponse) -> None:
        code, _, phrase = response.status.partition(" ")
        self.send_response_only(int(code) if code.isdecimal() else 502, _one_line(phrase))
        for name, value in response.headers:
            if name.lower() not in _HOP_BY_HOP and not name.lower().startswith("access-control-"):
                self.send_header(_one_line(name), _one_line(value))
        for name, value in _SHUT_OUT.items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(response.body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)


def _is_plain_browser(headers: Any) -> bool:
    """To an address other than loopback, browsers send no Sec-Fetch headers."""
    return "Accept-Language" in headers and headers.get("User-Agent", "").startswith("Mozilla/")


def _is_own_name(host: str, listening_on: str) -> bool:
    """A page that points its own name at this machine still sends that name."""
    with suppress(ValueError):
        name = urlsplit(f"//{host}").hostname or ""
        return name in ("localhost", listening_on.lower()) or bool(ipaddress.ip_address(name))
    return False


def _one_line(text: str) -> str:
    return " ".join(text.encode("latin-1", "replace").decode("latin-1").splitlines())


def _plain(status: str, text: str) -> HttpResponse:
    return HttpResponse(status, (("Content-Type", "text/plain"),), f"{text}\n".encode())
