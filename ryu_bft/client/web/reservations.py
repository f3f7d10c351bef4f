"""The router's reservations as JSON over HTTP, under one client's identity."""

from collections.abc import Callable
from dataclasses import asdict
from http import HTTPStatus
from urllib.parse import unquote

import msgspec

from ryu_bft.client import client
from ryu_bft.client.client import Flow, UnconfirmedError
from ryu_bft.client.connection import Connection
from ryu_bft.client.web.openapi import COLLECTION, KEY_HEADER, ReservationBody, description
from ryu_bft.client.web.rest import RestServer
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.hosting import HttpCall, HttpResponse
from ryu_bft.common.messages.routing import (
    FLOW_QUERY,
    FLOWS_QUERY,
    NO_SUCH_FLOW,
    OTHER_ARGUMENTS,
    Reserve,
)
from ryu_bft.common.units import parse_bandwidth

_Handler = Callable[[], HttpResponse]
_REFUSALS = {NO_SUCH_FLOW: 404, OTHER_ARGUMENTS: 422}
_LONGEST_ID = 200
_EXAMPLE = '{"src": "h1", "dst": "h2", "bandwidth": "10M", "protocol": "tcp", "port": 443}'


class ReservationServer(RestServer):
    has_websockets = False

    def failure(self, status: str, text: str) -> HttpResponse:
        return _json(int(status[:3]), {"error": text})

    def call(self, call: HttpCall) -> HttpResponse:
        handlers = self._handlers(call)
        handler = handlers.get("GET" if call.method == "HEAD" else call.method)
        if not handlers:
            return _json(404, {"error": "there is no such path; /openapi.json lists them"})
        if handler is None:
            allowed = ", ".join(handlers)
            return _json(405, {"error": f"this path takes {allowed}"}, ("Allow", allowed))
        try:
            return handler()
        except InputError as error:
            return _json(422, {"error": str(error)})
        except RefusedError as refusal:
            codes = (code for start, code in _REFUSALS.items() if str(refusal).startswith(start))
            return _json(next(codes, 409), {"error": str(refusal)})
        except RyuBftError as error:
            return _json(504 if isinstance(error, UnconfirmedError) else 502, {"error": str(error)})

    def _handlers(self, call: HttpCall) -> dict[str, _Handler]:
        path = call.target.partition("?")[0].removesuffix("/")
        parent, _, last = path.rpartition("/")
        if path in ("", "/openapi.json"):
            return {"GET": lambda: _json(200, description())}
        if path == COLLECTION:
            return {"GET": self._list, "POST": lambda: self._reserve(call)}
        if parent == COLLECTION:
            flow_id = unquote(last)
            return {
                "GET": lambda: _json(200, self._find(flow_id)),
                "DELETE": lambda: self._release(flow_id),
            }
        return {}

    def _list(self) -> HttpResponse:
        with self.borrow() as connection:
            rows = client.all_rows(connection.rows, FLOWS_QUERY, connection)
        return _json(200, _reservations(rows))

    def _find(self, flow_id: str) -> Flow:
        with self.borrow() as connection:
            if flow := _as_it_stands(connection, flow_id):
                return flow
        raise RefusedError(f"{NO_SUCH_FLOW} {flow_id[:_LONGEST_ID]!r} among the reservations")

    def _reserve(self, call: HttpCall) -> HttpResponse:
        try:
            body = msgspec.json.decode(call.body.decode("utf-8-sig"), type=ReservationBody)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            problem = f"the body is no reservation: {error}"
            raise InputError(f"{problem}; send JSON like {_EXAMPLE}") from None
        keys = [value.strip() for name, value in call.headers if name.lower() == KEY_HEADER.lower()]
        if len(keys) > 1:
            raise InputError(f"give one {KEY_HEADER}")
        bps = parse_bandwidth(body.bandwidth)
        wanted = Reserve(body.src, body.dst, bps, body.protocol, body.port)
        with self.borrow() as connection:
            flow = client.reserve(connection, wanted, keys[0] if keys else None)
        return _json(201, flow, ("Location", f"{COLLECTION}/{flow.id}"))

    def _release(self, flow_id: str) -> HttpResponse:
        self._find(flow_id)
        with self.borrow() as connection:
            return _json(200, asdict(client.release(connection, flow_id)) | {"status": "released"})


def _as_it_stands(connection: Connection, flow_id: str) -> Flow | None:
    rows = connection.rows(FLOW_QUERY + flow_id[:_LONGEST_ID].encode(errors="replace"))
    return next(iter(_reservations(rows)), None)


def _reservations(rows: list[bytes]) -> list[Flow]:
    return [flow for flow in client.flows_in(rows) if flow.kind == "reserved"]


def _json(code: int, document: object, *headers: tuple[str, str]) -> HttpResponse:
    kind = ("Content-Type", "application/json"), ("Cache-Control", "no-store")
    body = msgspec.json.encode(document) + b"\n"
    return HttpResponse(f"{code} {HTTPStatus(code).phrase}", (*kind, *headers), body)
