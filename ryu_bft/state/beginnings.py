"""Keeps what an application's `start` wrote in step with the topology and the options."""

from collections.abc import Callable, Container

from ryu_bft.common import levels
from ryu_bft.common.openflow import rules, table
from ryu_bft.common.topology.model import Topology
from ryu_bft.state.partitions import Partitions
from ryu_bft.state.transaction import Batch, Transaction

# A partition, and the key of an entry (str) or of a rule or meter (bytes).
_Place = tuple[str, str | bytes]
Beginning = dict[_Place, bytes]


def beginning(start: Callable[[Transaction], None], topology: Topology, level: int) -> Beginning:
    """All that `start` writes into an empty state."""
    tx, state = Batch(Partitions(), {switch.name for switch in topology.switches}), Partitions()
    tx.put(levels.PARTITION, levels.KEY, b"%d" % level)
    start(tx)
    written: Beginning = {}
    for change in tx.changes():
        state.apply(change)
        partition = state[change.partition]
        written |= {(change.partition, key): raw for key, raw in partition.entries.items()}
        written |= {(change.partition, key): raw for key, raw in partition.table.entries.items()}
    return written


def merge(tx: Transaction, old: Beginning, new: Beginning, ignored: Container[_Place] = ()) -> None:
    """Go from `old` to `new`, except where a handler has written something else since."""
    # A meter comes before the rules that use it, and goes after them.
    for place in (*new, *(place for place in reversed(old) if place not in new)):
        (partition, key), before, after = place, old.get(place), new.get(place)
        if before == after or place in ignored:
            continue
        if isinstance(key, bytes):
            if tx.get_encoded(partition, key) == before:
                _configure(tx, partition, key, after)
        elif tx.get(partition, key) != before:
            continue
        elif after is None:
            tx.delete(partition, key)
        else:
            tx.put(partition, key, after)


def _configure(tx: Transaction, switch: str, key: bytes, raw: bytes | None) -> None:
    if key.startswith(table.METER):
        if raw or not tx.rule_using(switch, int.from_bytes(key[1:], "big")):
            tx.set_encoded(switch, key, raw)
    elif not (meter := rules.meter_of(raw) if raw else None) or tx.has_meter(switch, meter):
        tx.set_encoded(switch, key, raw, meter or 0)
