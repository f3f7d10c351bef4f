"""The commands and state of level 1, and their encoding."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, msgpack

encode = msgpack.Encoder().encode

Transport = Literal["tcp", "udp"]
Word = Annotated[str, Meta(max_length=200)]


class Level1Reserve(Struct, frozen=True, array_like=True, tag="Reserve"):
    src: Word
    dst: Word
    bandwidth_bps: Annotated[int, Meta(gt=0, le=10**15)]
    protocol: Transport | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None


class Level1Release(Struct, frozen=True, array_like=True, tag="Release"):
    id: Word


class Level1Hop(Struct, frozen=True, array_like=True):
    switch: str
    in_port: int
    out_port: int


Route = tuple[Level1Hop, ...]


class Level1Lane(Struct, frozen=True, array_like=True):
    slot: int
    hops: Route
    meter: int
    bandwidth_bps: int


class Level1Flow(Struct, frozen=True, array_like=True):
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
