"""The journal's records in the replicated state. One partition holds all, for a total order."""

import msgspec
from msgspec import Struct

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import Pulse, Run
from ryu_bft.state.transaction import Transaction, View

PARTITION = "#journal"


class Head(Struct, array_like=True):
    run: Run = msgspec.field(default_factory=Run)
    now: int = 0
    # The oldest entry that is kept, the newest, and the bytes of all.
    first: int = 1
    last: int = 0
    size: int = 0
    # A witness has dealt with the entries up to this one.
    settled: int = 0
    # How many runs in a row were short.
    failures: int = 0
    # Since when a witness wants a new run, without agreeing on whom to blame.
    undecided_since: int = 0


class Sender(Struct, array_like=True):
    """A guard or a client."""

    # The latest session, and the run that it is open in.
    session: int = 0
    run: int = 0
    number: int = 0
    # What its entries cost that may not be settled: those up to `mark`, and the later ones.
    mark: int = 0
    older: int = 0
    newer: int = 0
    # How often the app has lately hung or crashed on its input.
    strikes: int = 0
    barred_until: int = 0

    def is_open_in(self, run: Run) -> bool:
        return self.session != 0 and self.run == run.number


_decode_head = msgspec.msgpack.Decoder(Head).decode
_decode_sender = msgspec.msgpack.Decoder(Sender).decode
_decode_pulses = msgspec.msgpack.Decoder(list[tuple[str, Pulse]]).decode


def head(view: View) -> Head:
    raw = view.peek(PARTITION, "head")
    return _decode_head(raw) if raw else Head()


def sender(view: View, name: str) -> Sender:
    raw = view.peek(PARTITION, f"from/{name}")
    return _decode_sender(raw) if raw else Sender()


def pulses(view: View) -> dict[str, Pulse]:
    """The latest of each replica."""
    raw = view.peek(PARTITION, "pulses")
    return dict(_decode_pulses(raw)) if raw else {}


def names(view: View) -> list[str]:
    """Of all that have a `Sender` record."""
    return (view.peek(PARTITION, "senders") or b"").decode().split()


def entry(view: View, index: int) -> bytes | None:
    return view.peek(PARTITION, str(index))


def keep_head(tx: Transaction, record: Head) -> None:
    tx.put(PARTITION, "head", encode(record))


def keep_sender(tx: Transaction, name: str, record: Sender) -> None:
    if tx.peek(PARTITION, f"from/{name}") is None:
        tx.put(PARTITION, "senders", " ".join([*names(tx), name]).encode())
    tx.put(PARTITION, f"from/{name}", encode(record))


def keep_pulses(tx: Transaction, latest: dict[str, Pulse]) -> None:
    tx.put(PARTITION, "pulses", encode(sorted(latest.items())))


def keep_entry(tx: Transaction, index: int, raw: bytes) -> None:
    tx.put(PARTITION, str(index), raw)


def drop_entry(tx: Transaction, index: int) -> None:
    tx.delete(PARTITION, str(index))
