"""A snapshot's bytes, in parts that each fit a request.

Part 0 lists the hashes of the others, and its own hash names the snapshot. So each part can be
checked alone, whoever sends it.
"""

from hashlib import sha256

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import SnapshotPart
from ryu_bft.hosting.ledger import PARTITION
from ryu_bft.state.transaction import Transaction, View

_BYTES = 24 * limits.KIB
_HASH_BYTES = 32


def count(size: int) -> int:
    return 1 + len(range(0, size, _BYTES))


def split(data: bytes) -> list[bytes]:
    pieces = [data[at : at + _BYTES] for at in range(0, len(data), _BYTES)]
    return [b"".join(map(hash_of, pieces)), *pieces]


def hash_of(part: bytes) -> bytes:
    return sha256(part).digest()


def is_stored(view: View, index: int, number: int) -> bool:
    return view.peek(PARTITION, _key(index, number)) is not None


def store(tx: Transaction, digest: bytes, part: SnapshotPart) -> bool:
    """Returns whether it is a new part of the snapshot with that digest."""
    if part.number:
        hashes = tx.peek(PARTITION, _key(part.index, 0)) or b""
        digest = hashes[(part.number - 1) * _HASH_BYTES : part.number * _HASH_BYTES]
    if is_stored(tx, part.index, part.number) or hash_of(part.data) != digest:
        return False
    tx.put(PARTITION, _key(part.index, part.number), part.data)
    return True


def join(view: View, index: int, size: int) -> bytes:
    keys = (_key(index, number) for number in range(1, count(size)))
    return b"".join(view.peek(PARTITION, key) or b"" for key in keys)


def delete(tx: Transaction, index: int, size: int) -> None:
    for number in range(count(size)):
        tx.delete(PARTITION, _key(index, number))


def _key(index: int, number: int) -> str:
    return f"snapshot/{index}/{number}"
