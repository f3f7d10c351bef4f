"""The commands and state of level 1, where their bytes or their decoding differ from today's."""

from typing import Annotated

from msgspec import Meta, Struct

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.routing import Route, Transport, Word


class Reserve(Message, frozen=True, forbid_unknown_fields=False):
    src: Word
    dst: Word
    bandwidth_bps: Annotated[int, Meta(gt=0, le=10**15)]
    protocol: Transport | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None


class Release(Message, frozen=True, forbid_unknown_fields=False):
    id: Word


class Flow(Struct, frozen=True, array_like=True):
    id: str
    owner: str
    src: str
    dst: str
    src_mac: bytes
    dst_mac: bytes
    bandwidth_bps: int
    reserved: bool
    protocol: Transport | None = None
    port: int | None = None
    hops: Route = ()
    reason: str | None = None
