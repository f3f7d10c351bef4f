"""A snapshot's bytes."""

import marshal
import zlib
from typing import Any

from ryu_bft.hosting.child.snapshot.errors import RestoreError

_FORMAT = 1
# The last that writes equal values alike, whether or not they are one object.
_MARSHAL_VERSION = 2


def pack(image: dict[str, Any]) -> bytes:
    return zlib.compress(marshal.dumps({"format": _FORMAT, **image}, _MARSHAL_VERSION), 1)


def unpack(data: bytes) -> dict[str, Any]:
    """Only what f + 1 replicas vouch for: restoring it runs code."""
    try:
        image: dict[str, Any] = marshal.loads(zlib.decompress(data))
        if image["format"] == _FORMAT:
            return image
    except (zlib.error, ValueError, EOFError, TypeError, KeyError):
        pass
    raise RestoreError("the snapshot is damaged, or is of a later release of ryu-bft")
