"""Calls the WSGI application that the app would have served on a port."""

import io
import logging
import sys
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

import eventlet
from eventlet.event import Event
from eventlet.hubs import get_hub
from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import (
    GONE,
    NO_ROUTES,
    PROBE_PATH,
    SWITCHING,
    HttpCall,
    HttpResponse,
    HttpStep,
)
from ryu_bft.hosting.child.tunnel import Tunnel
from ryu_bft.hosting.entries import Responded

log = logging.getLogger("ryu-bft")

_UNAVAILABLE = "503 Service Unavailable"
_Answer = Callable[[HttpResponse], None]


def plain(status: str, text: str) -> HttpResponse:
    return HttpResponse(status, (("Content-Type", "text/plain"),), f"{text}\n".encode())


class Web:
    def __init__(self) -> None:
        self._site: Callable[..., Any] | None = None
        self._responses: list[Responded] = []
        self._open_calls = 0
        # By client and exchange. A WebSocket has the timer that closes it when nobody asks.
        self.uploads: dict[tuple[str, int], bytearray] = {}
        self._websockets: dict[tuple[str, int], tuple[Tunnel, Any]] = {}
        self.await_loading: Callable[[], None] = lambda: None

    def serve(self, _socket: object, site: Callable[..., Any], *_: object, **__: object) -> None:
        """In place of `eventlet.wsgi.server`. Of several, the framework's own is served."""
        if self._site is None or type(site).__name__ == "WSGIApplication":
            self._site = site
        Event().wait()

    def call(self, client: str, index: int, call: HttpCall) -> None:
        def answer(response: HttpResponse) -> None:
            self._responses.append(Responded(client, index, response))
            if call.target != PROBE_PATH:
                # As eventlet's server does. `repr` keeps a caller from forging lines.
                request = f"{call.method} {call.target}"
                log.info("%s - %r %s %d", client, request, response.status[:3], len(response.body))

        if not isinstance(call, HttpStep):
            eventlet.spawn_n(lambda: answer(self._respond(client, call)))
        elif call.step in ("part", "last"):
            self._upload(client, call, answer)
        elif call.step == "open":
            eventlet.spawn_n(self._open_websocket, client, call, answer)
        else:
            self._on_websocket((client, call.exchange), call, answer)

    def tell(self, client: str, index: int, body: bytes) -> None:
        """Without the app."""
        self._responses.append(Responded(client, index, HttpResponse("200 OK", (), body)))

    @property
    def has_open_calls(self) -> bool:
        return self._open_calls > 0

    def state(self) -> dict[tuple[str, int], bytearray]:
        return self.uploads

    def restore(self, state: dict[tuple[str, int], bytearray]) -> None:
        self.uploads = state

    def skip(self, client: str, index: int) -> None:
        text = "the app hung or crashed on this call or on one before it, so it was skipped"
        self._responses.append(Responded(client, index, plain("500 Internal Server Error", text)))

    def responses(self) -> tuple[Responded, ...]:
        responses = tuple(self._responses)
        self._responses.clear()
        return responses

    def _upload(self, client: str, step: HttpStep, answer: _Answer) -> None:
        body = self.uploads.pop((client, step.exchange), bytearray())
        is_whole = len(body) == step.offset <= limits.HTTP_UPLOAD_BYTES - len(step.body)
        body += step.body
        if step.step == "last" and is_whole:
            call = replace(step, body=bytes(body))
            eventlet.spawn_n(lambda: answer(self._respond(client, call)))
        elif step.step == "last":
            answer(plain(_UNAVAILABLE, "a part of the upload was lost; send it again"))
        elif is_whole:
            if len(self.uploads) >= limits.OPEN_UPLOADS:
                del self.uploads[next(iter(self.uploads))]
            self.uploads[client, step.exchange] = body

    def _open_websocket(self, client: str, call: HttpStep, answer: _Answer) -> None:
        def on_taken() -> None:
            self._keep((client, call.exchange), tunnel)
            answer(HttpResponse(SWITCHING, (), b""))

        if len(self._websockets) >= limits.OPEN_WEBSOCKETS:
            answer(plain(_UNAVAILABLE, "the app has too many WebSockets"))
            return
        tunnel = Tunnel(on_taken)
        upgrade = {"HTTP_CONNECTION": "Upgrade", "HTTP_UPGRADE": "websocket"}
        response = self._call_site(_environment(client, call) | upgrade, tunnel)
        tunnel.close()
        if not tunnel.is_taken:
            answer(response)

    def _on_websocket(self, key: tuple[str, int], step: HttpStep, answer: _Answer) -> None:
        def collect() -> None:
            if (data := tunnel.collect(step.offset)) is None:
                self._forget(key)
            answer(HttpResponse(GONE if data is None else "200 OK", (), data or b""))

        tunnel, _ = self._websockets.get(key, (Tunnel(), None))
        if step.step == "send":
            tunnel.deliver(step.body)
        elif step.step == "close":
            self._forget(key)
        else:
            if key in self._websockets:
                self._keep(key, tunnel)
            eventlet.spawn_n(collect)

    def _keep(self, key: tuple[str, int], tunnel: Tunnel) -> None:
        if key in self._websockets:
            self._websockets[key][1].cancel()
        timer = get_hub().schedule_call_global(limits.WEBSOCKET_IDLE_SECONDS, self._forget, key)
        self._websockets[key] = tunnel, timer

    def _forget(self, key: tuple[str, int]) -> None:
        if key in self._websockets:
            tunnel, timer = self._websockets.pop(key)
            timer.cancel()
            tunnel.close()

    def _respond(self, client: str, call: HttpCall) -> HttpResponse:
        if self._open_calls >= limits.OPEN_HTTP_CALLS:
            return plain(_UNAVAILABLE, "the app has too many unfinished calls")
        self._open_calls += 1
        try:
            return self._call_site(_environment(client, call))
        finally:
            self._open_calls -= 1

    def _call_site(
        self, environment: dict[str, object], tunnel: Tunnel | None = None
    ) -> HttpResponse:
        self.await_loading()
        if self._site is None:
            return plain(NO_ROUTES, "the hosted app has no HTTP routes")
        request = environment["REQUEST_METHOD"], environment["PATH_INFO"]
        try:
            if tunnel is None:
                return _run(self._site, environment)
            return _run(_until_taken(self._site, tunnel), environment | {"eventlet.input": tunnel})
        except Exception:
            log.exception("%s %r failed", *request)
            return plain("500 Internal Server Error", "the app failed; see its log")


def _until_taken(site: Callable[..., Any], tunnel: Tunnel) -> Callable[..., Any]:
    """What a WebSocket's handler returns is no response."""

    def call(environment: dict[str, object], start_response: Callable[..., object]) -> Any:
        parts = site(environment, start_response)
        if not tunnel.is_taken:
            return parts
        start_response(SWITCHING, ())
        return ()

    return call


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
