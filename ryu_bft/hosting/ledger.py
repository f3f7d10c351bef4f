"""The journal's records in the replicated state. One partition holds all, for a total order."""

import msgspec
from msgspec import Struct
from msgspec.structs import astuple

from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import AppRun, DetailedPulse, Pulse, Suspect
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.hosting.entries import MICROSECONDS, Entry, Input, SkewedEntry
from ryu_bft.state import roster
from ryu_bft.state.transaction import Transaction, View

PARTITION = "#journal"
# An older pulse says nothing of how its replica is now.
_FRESH = 5 * MICROSECONDS


class Head(Struct, array_like=True):
    run: AppRun = msgspec.field(default_factory=AppRun)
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

    @property
    def can_replay(self) -> bool:
        """Whether the journal holds the whole run."""
        return self.first <= max(1, self.run.start)

    def waits(self, patience: int) -> bool:
        """For agreement on whom to blame. The first call begins the wait."""
        self.undecided_since = self.undecided_since or self.now
        return self.now < self.undecided_since + patience


class Skip(Struct, array_like=True):
    """The latest input of this run that was taken out, and how many have been."""

    number: int = 0
    time: int = 0
    sender: str = ""
    suspect: Suspect = Suspect(0)
    # No witness of copies is past it yet.
    is_replaying: bool = False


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
    # How often the app has lately failed on its input. At level 2; later, `bars` keeps these.
    strikes: int = 0
    barred_until: int = 0

    def is_open_in(self, run: AppRun) -> bool:
        return self.session != 0 and self.run == run.number


_decode_head = msgspec.msgpack.Decoder(Head).decode
_decode_sender = msgspec.msgpack.Decoder(Sender).decode
_decode_pulses = msgspec.msgpack.Decoder(list[tuple[str, Pulse]]).decode
_decode_keyed_pulses = msgspec.msgpack.Decoder(list[tuple[str, bytes, DetailedPulse]]).decode
_decode_skip = msgspec.msgpack.Decoder(Skip).decode


def head(view: View) -> Head:
    raw = view.peek(PARTITION, "head")
    return _decode_head(raw) if raw else Head()


def sender(view: View, name: str) -> Sender:
    raw = view.peek(PARTITION, f"from/{name}")
    return _decode_sender(raw) if raw else Sender()


def skip(view: View) -> Skip:
    raw = view.peek(PARTITION, "skip")
    return _decode_skip(raw) if raw else Skip()


def skew(view: View) -> int:
    """How far the replicas' wall clocks are ahead of the agreed time."""
    return int(view.peek(PARTITION, "skew") or 0)


def key_of(view: View, name: str) -> bytes:
    member = roster.find(view, name)
    return member.key if member else b""


def pulses(view: View) -> dict[str, DetailedPulse]:
    """The latest of each replica, unless it has been removed or given a new key since."""
    raw = view.peek(PARTITION, "pulses")
    if raw is None:
        return {}
    if not levels.DETAILED_PULSES.at(view.level):
        listed = _decode_pulses(raw)
        return {name: detailed(each) for name, each in listed if _is_replica(view, name)}
    keyed = _decode_keyed_pulses(raw)
    return {name: each for name, key, each in keyed if _is_present_key(view, name, key)}


def is_fresh(pulse: Pulse, head: Head) -> bool:
    return pulse.time > head.now - _FRESH


def quorums(view: View, f: int) -> Quorums:
    return Quorums(sum(member.role == "replica" for member in roster.read(view).values()), f)


def _is_replica(view: View, name: str) -> bool:
    member = roster.find(view, name)
    return member is not None and member.role == "replica"


def _is_present_key(view: View, name: str, key: bytes) -> bool:
    return _is_replica(view, name) and key == key_of(view, name)


def detailed(pulse: Pulse) -> DetailedPulse:
    if isinstance(pulse, DetailedPulse):
        return pulse
    return DetailedPulse(*astuple(pulse), wall=pulse.time)  # type: ignore[misc]


def names(view: View) -> list[str]:
    """Of all that have a `Sender` record."""
    return (view.peek(PARTITION, "senders") or b"").decode().split()


def entry(view: View, index: int) -> bytes | None:
    return view.peek(PARTITION, str(index))


def timed(view: View, head: Head, index: int, sender: str, news: Input) -> Entry:
    """An entry with the agreed time and date."""
    fields, offset = (index, head.now, sender, news), skew(view)
    return SkewedEntry(*fields, offset) if offset else Entry(*fields)


def keep_head(tx: Transaction, record: Head) -> None:
    tx.put(PARTITION, "head", encode(record))


def keep_sender(tx: Transaction, name: str, record: Sender) -> None:
    if tx.peek(PARTITION, f"from/{name}") is None:
        tx.put(PARTITION, "senders", " ".join([*names(tx), name]).encode())
    tx.put(PARTITION, f"from/{name}", encode(record))


def keep_skip(tx: Transaction, record: Skip) -> None:
    tx.put(PARTITION, "skip", encode(record))


def drop_skip(tx: Transaction) -> None:
    tx.delete(PARTITION, "skip")


def keep_skew(tx: Transaction, microseconds: int) -> None:
    tx.put(PARTITION, "skew", b"%d" % microseconds)


def keep_pulses(tx: Transaction, latest: dict[str, DetailedPulse]) -> None:
    listed = sorted(latest.items())
    if levels.DETAILED_PULSES.at(tx.level):
        raw = encode([(name, key_of(tx, name), each) for name, each in listed])
    else:
        fields = len(Pulse.__struct_fields__)
        raw = encode([(name, Pulse(*astuple(each)[:fields])) for name, each in listed])
    tx.put(PARTITION, "pulses", raw)


def drop_pulses(tx: Transaction) -> None:
    tx.delete(PARTITION, "pulses")


def keep_entry(tx: Transaction, head: Head, record: Entry) -> None:
    """A new one, or in place of the one with that index."""
    raw = encode(record)
    head.size += len(raw) - len(entry(tx, record.index) or b"")
    tx.put(PARTITION, str(record.index), raw)


def drop_oldest(tx: Transaction, head: Head) -> None:
    head.size -= len(entry(tx, head.first) or b"")
    tx.delete(PARTITION, str(head.first))
    head.first += 1
