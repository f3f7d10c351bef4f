"""A journal with nothing to do is dormant: the replicas send no pulses, so nothing is ordered.

The agreed time then stands still. An entry that comes meanwhile waits for new pulses, and gets
their time.
"""

from collections.abc import Iterable

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import DetailedPulse
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import MICROSECONDS, decode_entry
from ryu_bft.hosting.failures import bars
from ryu_bft.hosting.ledger import PARTITION, Head
from ryu_bft.hosting.memory import records
from ryu_bft.hosting.memory.records import MemoryRecord
from ryu_bft.state.transaction import Transaction, View

# How long after its last entry the journal stays awake.
QUIET = 2 * MICROSECONDS
# How far a liar can keep the time back as it wakes.
_CLOSE = MICROSECONDS // 2
_HIGHEST = 2**63 - 1


class Dormancy(Struct, array_like=True):
    # The agreed time as it began, which pulses name it by; and the newest entry then.
    since: int
    last: int
    # When a snapshot falls due.
    until: int | None
    is_waking: bool = False


_decode = msgspec.msgpack.Decoder(Dormancy).decode


def read(view: View) -> Dormancy | None:
    raw = view.peek(PARTITION, "dormancy")
    return _decode(raw) if raw else None


def is_quiet(view: View, head: Head, pulses: Iterable[DetailedPulse], f: int) -> bool:
    """Whether nothing has happened for a while, and no timer is about to be due."""
    if sum(each.due is not None and each.due < head.now + QUIET for each in pulses) > f:
        return False
    newest = ledger.entry(view, head.last)
    return newest is None or decode_entry(newest).time + QUIET <= head.now


def is_calm(view: View, head: Head, record: MemoryRecord) -> bool:
    """Whether nothing in the journal's own rules waits for time to pass."""
    if head.settled < head.last or record.awaits_replicas or ledger.skip(view).is_replaying:
        return False
    pulses = (each for each in ledger.pulses(view).values() if ledger.is_fresh(each, head))
    if any(each.trouble or not record.is_current(each, head) for each in pulses):
        return False
    return not any(
        ledger.sender(view, name).barred_until > head.now or bars.in_force(view, name, head.now)
        for name in ledger.names(view)
    )


def begin(tx: Transaction, head: Head, until: int | None) -> None:
    _keep(tx, Dormancy(head.now, head.last, until))


def wake_if_needed(tx: Transaction, head: Head) -> None:
    """After any change to the journal."""
    dormancy = read(tx)
    if dormancy and not dormancy.is_waking and not is_calm(tx, head, records.read(tx)):
        _keep(tx, replace(dormancy, is_waking=True))


def try_to_end(
    tx: Transaction, head: Head, dormancy: Dormancy, pulses: dict[str, DetailedPulse], f: int
) -> bool:
    """On a pulse, which `head.now` has followed already."""
    waking = [each for each in pulses.values() if each.dormant_since == dormancy.since]
    if not _tell_the_present(sorted(each.time for each in waking if not each.is_clock_new), f):
        if waking:
            _keep(tx, replace(dormancy, is_waking=True))
        return False
    tx.delete(PARTITION, "dormancy")
    for name, pulse in pulses.items():
        pulses[name] = _carried_over(pulse, dormancy, head.now)
    ledger.keep_pulses(tx, pulses)
    return True


def give_time(tx: Transaction, head: Head, dormancy: Dormancy) -> None:
    """To what came while the time stood still."""
    for raw in filter(None, (ledger.entry(tx, i + 1) for i in range(dormancy.last, head.last))):
        entry = decode_entry(raw)
        ledger.keep_entry(tx, head, ledger.timed(tx, head, entry.index, entry.sender, entry.input))
    record = records.read(tx)
    if renewal := record.open_renewal:
        record.renewal = replace(renewal, time=head.now)
        records.keep(tx, record)


def _tell_the_present(times: list[int], f: int) -> bool:
    """The time that f + 1 reach must be near a correct replica's new one, not a liar's old one."""
    spans = (later - earlier for earlier, later in zip(times, times[f:], strict=False))
    return len(times) > 2 * f or any(span <= _CLOSE for span in spans)


def _carried_over(pulse: DetailedPulse, dormancy: Dormancy, now: int) -> DetailedPulse:
    """A pulse does not age while none is due. One from a new clock has the right date already."""
    leap = max(0, now - max(dormancy.since, pulse.time))
    if pulse.dormant_since != dormancy.since:
        return replace(pulse, time=pulse.time + leap, wall=min(pulse.wall + leap, _HIGHEST))
    return replace(pulse, time=pulse.time + leap) if pulse.is_clock_new else pulse


def _keep(tx: Transaction, dormancy: Dormancy) -> None:
    tx.put(PARTITION, "dormancy", encode(dormancy))
