"""The one encoding, and what all messages share."""

from functools import cached_property
from hashlib import sha256
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

Name = Annotated[str, Meta(max_length=64)]
Natural = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
PublicKey = Annotated[bytes, Meta(min_length=32, max_length=32)]
Signature = Annotated[bytes, Meta(max_length=64)]

# Messages hold no maps, sets or floats, so equal messages have equal bytes.
encode = msgspec.msgpack.Encoder().encode


def digest_of(value: object) -> bytes:
    return sha256(encode(value)).digest()


class Message(Struct, frozen=True, array_like=True, tag=True):
    """Encoded as an array that starts with the name of its class."""


class Digested(Message, frozen=True, dict=True):
    """A message that others name by its hash."""

    @cached_property
    def _measured(self) -> tuple[bytes, int]:
        encoded = encode(self)
        return sha256(encoded).digest(), len(encoded)

    @property
    def digest(self) -> bytes:
        return self._measured[0]

    @property
    def size(self) -> int:
        return self._measured[1]


class Signed(Digested, frozen=True, kw_only=True):
    """A message that can be shown to a third party. `Keyring.sign` fills these fields in."""

    signer: Name = ""
    signature: Signature = b""
