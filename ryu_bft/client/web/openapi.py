"""The OpenAPI description of the reservations. Its schemas come from the types that are used."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from ryu_bft.client.client import Flow
from ryu_bft.common.messages.routing import KEY_PATTERN, Transport, Word
from ryu_bft.common.units import MAX_BANDWIDTH_BPS

COLLECTION, KEY_HEADER = "/reservations", "Idempotency-Key"

_ANY_CALL = {
    403: "The call comes from a page of another origin",
    502: "The replicas did not answer. A change may still take effect",
}
_UNCONFIRMED = {504: "It took effect, but a switch has not confirmed it"}
_MISSING = {404: "There is no such reservation"}


class ReservationBody(Struct, forbid_unknown_fields=True):
    """Bandwidth from one host to another, in that direction only. A port needs a protocol."""

    src: Annotated[Word, Meta(description="A name, IP or MAC address", examples=["h1"])]
    dst: Annotated[Word, Meta(description="Likewise", examples=["h2"])]
    bandwidth: (
        Annotated[int, Meta(ge=1, le=MAX_BANDWIDTH_BPS, description="In bit/s")]
        | Annotated[str, Meta(examples=["500k", "10M", "1.5 Gbit/s"])]
    )
    protocol: Transport | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None


class ErrorBody(Struct):
    error: str


def description() -> dict[str, Any]:
    (flow, body, error), schemas = msgspec.json.schema_components(
        (Flow, ReservationBody, ErrorBody), ref_template="#/components/schemas/{name}"
    )
    schemas["Flow"]["properties"]["status"]["enum"].append("released")

    def content(schema: object) -> dict[str, object]:
        return {"content": {"application/json": {"schema": schema}}}

    def operation(
        name: str, summary: str, code: int, schema: object, failures: dict[int, str]
    ) -> dict[str, object]:
        responses = {str(code): {"description": "Done", **content(schema)}}
        for number, text in sorted((failures | _ANY_CALL).items()):
            responses[str(number)] = {"description": text, **content(error)}
        return {"operationId": name, "summary": summary, "responses": responses}

    refusals = {
        409: "Refused: no path has room, a host is unknown, a quota is used up, or the "
        "reservation that this key made has been released",
        413: "The body is too long",
        422: "The body or the key is not valid, or the key was used for another reservation",
    }
    key = {
        "name": KEY_HEADER,
        "in": "header",
        "description": "Repeated with the same key and body, the call books only once",
        "schema": {"type": "string", "pattern": f"^[ \\t]*{KEY_PATTERN}[ \\t]*$"},
    }
    reserve = operation("reserve", "Reserve bandwidth", 201, flow, refusals | _UNCONFIRMED)
    failures = _MISSING | _UNCONFIRMED | {409: "It belongs to another client"}
    listed = {"type": "array", "items": flow}
    return {
        "openapi": "3.1.0",
        "info": {"title": "ryu-bft reservations", "version": "1"},
        "paths": {
            COLLECTION: {
                "get": operation("list", "Every client's reservations", 200, listed, {}),
                "post": reserve
                | {"parameters": [key], "requestBody": {"required": True, **content(body)}},
            },
            COLLECTION + "/{id}": {
                "parameters": [
                    {"name": "id", "in": "path", "required": True, "schema": {"type": "string"}}
                ],
                "get": operation("show", "One reservation", 200, flow, _MISSING),
                "delete": operation("release", "Give its bandwidth back", 200, flow, failures),
            },
        },
        "components": {"schemas": schemas},
    }
