"""HTTP on loopback: GET only, and only for a browser that asked for loopback by name."""

import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from ryu_bft.client.web.http_server import BoundedServer
from ryu_bft.common import limits
from ryu_bft.common.errors import RyuBftError

USUAL_PORT = 8080
ADDRESS = "127.0.0.1"
IDLE_SECONDS = 10

# A foreign page that points its own name at 127.0.0.1 still sends that name. Any port will do,
# since an SSH tunnel may change it.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Allow": "GET",
}


class Content(NamedTuple):
    kind: str
    body: bytes


# Takes a path and its query. None means that nothing is there; ValueError, that the query is bad.
Lookup = Callable[[str, Mapping[str, str]], Content | None]


@contextmanager
def serving(lookup: Lookup, port: int | None) -> Iterator[str]:
    """Serves from other threads for the length of the block, and gives the URL."""
    try:
        server = _on_the_usual_port(lookup) if port is None else _Server(lookup, port)
    except OSError as error:
        raise RyuBftError(
            f"cannot listen on {ADDRESS}:{port}: {error.strerror}; "
            "choose another with --port, or any free one with --port 0"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        try:
            yield f"http://{ADDRESS}:{server.server_address[1]}/"
        finally:
            server.shutdown()


def _on_the_usual_port(lookup: Lookup) -> "_Server":
    """Or on any other, since a hosted app's routes have the same usual port."""
    try:
        return _Server(lookup, USUAL_PORT)
    except OSError:
        return _Server(lookup, 0)


class _Server(BoundedServer):
    def __init__(self, lookup: Lookup, port: int) -> None:
        self.lookup = lookup
        super().__init__((ADDRESS, port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = IDLE_SECONDS

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not _LOOPBACK.fullmatch(hosts[0]):
            self.send_error(HTTPStatus.FORBIDDEN, f"open the dashboard as {ADDRESS} or localhost")
        elif self.command != "GET":
            self.send_error(HTTPStatus.METHOD_NOT_ALLOWED, "the dashboard is read-only")
        elif len(self.path) > limits.HTTP_REQUEST_BYTES:
            self.send_error(HTTPStatus.REQUEST_URI_TOO_LONG)
        else:
            return True
        return False

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        try:
            content = self.server.lookup(path, dict(parse_qsl(query, max_num_fields=8)))
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST, "that query is not valid")
            return
        if content:
            self._send(HTTPStatus.OK, content)
        else:
            self.send_error(HTTPStatus.NOT_FOUND, "the dashboard is at /")

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        text = message or HTTPStatus(code).phrase
        self._send(code, Content("text/plain", f"{text}\n".encode()))

    def log_message(self, format: str, *args: Any) -> None:
        """Every viewer asks every second, which is not worth a line."""

    def _send(self, code: int, content: Content) -> None:
        self.send_response_only(code)
        self.send_header("Content-Type", f"{content.kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(content.body)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content.body)
