"""Calls the WSGI application that the app would have served on a port."""

import io
import logging
import sys
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

import eventlet
from eventlet.event import Event

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import NO_ROUTES, PROBE_PATH, HttpCall, HttpResponse
from ryu_bft.hosting.entries import Responded

log = logging.getLogger("ryu-bft")


def plain(status: str, text: str) -> HttpResponse:
    return HttpResponse(status, (("Content-Type", "text/plain"),), f"{text}\n".encode())


class Web:
    def __init__(self) -> None:
        self._site: Callable[..., Any] | None = None
        self._responses: list[Responded] = []
        self._open_calls = 0

    def serve(self, _socket: object, site: Callable[..., Any], *_: object, **__: object) -> None:
        """In place of `eventlet.wsgi.server`. Of several, the framework's own is served."""
        if self._site is None or type(site).__name__ == "WSGIApplication":
            self._site = site
        Event().wait()

    def call(self, client: str, index: int, call: HttpCall) -> None:
        def answer() -> None:
            response = self._respond(client, call)
            self._responses.append(Responded(client, index, response))
            if call.target != PROBE_PATH:
                # As eventlet's server does. `repr` keeps a caller from forging lines.
                request = f"{call.method} {call.target}"
                log.info("%s - %r %s %d", client, request, response.status[:3], len(response.body))

        eventlet.spawn_n(answer)

    def skip(self, client: str, index: int) -> None:
        text = "the app hung or crashed on this call or on one before it, so it was skipped"
        self._responses.append(Responded(client, index, plain("500 Internal Server Error", text)))

    def responses(self) -> tuple[Responded, ...]:
        responses = tuple(self._responses)
        self._responses.clear()
        return responses

    def _respond(self, client: str, call: HttpCall) -> HttpResponse:
        if self._site is None:
            return plain(NO_ROUTES, "the hosted app has no HTTP routes")
        if self._open_calls >= limits.OPEN_HTTP_CALLS:
            return plain("503 Service Unavailable", "the app has too many unfinished calls")
        self._open_calls += 1
        try:
            return _run(self._site, _environment(client, call))
        except Exception:
            log.exception("%s %r failed", call.method, call.target)
            return plain("500 Internal Server Error", "the app failed; see its log")
        finally:
            self._open_calls -= 1


def _run(site: Callable[..., Any], environment: dict[str, object]) -> HttpResponse:
    body = bytearray()
    started: list[Any] = []

    def start_response(status: str, headers: Any, _: object = None) -> Callable[[bytes], None]:
        started[:] = str(status), tuple((str(name), str(value)) for name, value in headers)
        return body.extend

    parts = site(environment, start_response)
    try:
        for part in parts:
            body += part.encode("latin-1") if isinstance(part, str) else part
            if len(body) > limits.HTTP_RESPONSE_BYTES:
                most = limits.HTTP_RESPONSE_BYTES // limits.MIB
                return plain("502 Bad Gateway", f"the app's response has more than {most} MiB")
    finally:
        getattr(parts, "close", lambda: None)()
    status, headers = started
    # A lone surrogate must fail here, and not when the output is encoded.
    "".join((status, *map("".join, headers))).encode()
    return HttpResponse(status, headers, bytes(body))


def _environment(client: str, call: HttpCall) -> dict[str, object]:
    path, _, query = call.target.partition("?")
    headers = {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in call.headers}
    return {
        "CONTENT_TYPE": headers.pop("HTTP_CONTENT_TYPE", "text/plain"),
        **headers,
        "CONTENT_LENGTH": str(len(call.body)),
        "REQUEST_METHOD": call.method,
        "SCRIPT_NAME": "",
        "PATH_INFO": unquote(path, "latin-1"),
        "QUERY_STRING": query,
        "SERVER_NAME": "localhost",
        "SERVER_PORT": "8080",
        "SERVER_PROTOCOL": "HTTP/1.1",
        "REMOTE_ADDR": "127.0.0.1",
        "REMOTE_USER": client,
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": "http",
        "wsgi.input": io.BytesIO(call.body),
        "wsgi.errors": sys.stderr,
        "wsgi.multithread": True,
        "wsgi.multiprocess": False,
        "wsgi.run_once": False,
    }
