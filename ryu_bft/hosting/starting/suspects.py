"""A file in memory where a child notes each message that it is about to give the app.

It outlasts the child, however that ends, and costs the replica nothing until then.
"""

import os
import posix

import msgspec

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import Suspect

# In the child.
DESCRIPTOR = 3
_MOST_BYTES = 256


def write(suspect: Suspect) -> None:
    raw = encode(suspect)
    posix.pwrite(DESCRIPTOR, bytes([len(raw)]) + raw, 0)


class SuspectFile:
    def __init__(self) -> None:
        self.descriptor = os.memfd_create("suspect")

    def close(self) -> Suspect | None:
        """Returns the last that was noted."""
        raw = os.pread(self.descriptor, _MOST_BYTES, 0)
        os.close(self.descriptor)
        try:
            return msgspec.msgpack.decode(raw[1 : 1 + sum(raw[:1])], type=Suspect)
        except msgspec.DecodeError:
            return None
