"""The groups, as replicated state. The REASSIGNER sets them, unless an administrator forbids it."""

from functools import lru_cache

import msgspec

from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.service import Assignment
from ryu_bft.state.transaction import Refusal, Transaction, View

_ASSIGNMENT, _BARRED = "assignment", "reassigner-barred"
_decode = lru_cache(maxsize=1)(msgspec.msgpack.Decoder(Assignment).decode)


def read(view: View) -> Assignment | None:
    raw = view.peek(levels.PARTITION, _ASSIGNMENT)
    return _decode(raw) if raw else None


def is_barred(view: View) -> bool:
    return view.peek(levels.PARTITION, _BARRED) is not None


def adopt(tx: Transaction, wanted: Assignment) -> None:
    """The number is counted here, so no assignment can outrank those that follow it."""
    if is_barred(tx):
        raise Refusal("an administrator has barred the REASSIGNER; `ryu-bft groups resume` ends it")
    _write(tx, wanted)


def reset(tx: Transaction) -> None:
    """Back to the groups that hold without a REASSIGNER."""
    _write(tx, Assignment(0, ()))


def _write(tx: Transaction, wanted: Assignment) -> None:
    previous = read(tx)
    adopted = Assignment(previous.number + 1 if previous else 1, wanted.groups, wanted.loads)
    tx.put(levels.PARTITION, _ASSIGNMENT, encode(adopted))


def bar_reassigner(tx: Transaction, barred: bool) -> None:
    """Barring it also brings back the founding groups."""
    tx.delete(levels.PARTITION, _BARRED)
    if barred:
        reset(tx)
        tx.put(levels.PARTITION, _BARRED, b"")
