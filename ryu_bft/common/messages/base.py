"""The one encoding, and what all messages share."""

from collections.abc import Callable
from hashlib import sha256
from typing import Annotated, Any, Generic, TypeVar

import msgspec
from msgspec import Meta, Struct

T = TypeVar("T")

Name = Annotated[str, Meta(max_length=64)]
Natural = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
PublicKey = Annotated[bytes, Meta(min_length=32, max_length=32)]
Signature = Annotated[bytes, Meta(max_length=64)]

# Messages hold no maps, sets or floats, so equal messages have equal bytes.
encode = msgspec.msgpack.Encoder().encode


def digest_of(value: object) -> bytes:
    return sha256(encode(value)).digest()


class Message(Struct, frozen=True, array_like=True, tag=True, forbid_unknown_fields=True):
    """Encoded as an array that starts with the name of its class.

    A surplus element is refused and not skipped, so the types alone bound the depth of nesting.
    """


class once(Generic[T]):
    """`functools.cached_property` without the slow lock that it has before Python 3.12."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, message: Any, owner: type) -> T:
        if message is None:
            raise AttributeError(self._compute.__name__)
        value = message.__dict__[self._compute.__name__] = self._compute(message)
        return value


class Digested(Message, frozen=True, dict=True):
    """A message that others name by its hash."""

    @once
    def raw(self) -> bytes:
        return encode(self)

    @once
    def digest(self) -> bytes:
        return sha256(self.raw).digest()

    @once
    def size(self) -> int:
        return len(self.raw)


class Signed(Digested, frozen=True, kw_only=True):
    """A message that can be shown to a third party. `Keyring.sign` fills these fields in."""

    signer: Name = ""
    signature: Signature = b""
