"""What the guards' probes have found. It is kept whatever the application, for `status`."""

from collections.abc import Container
from itertools import pairwise

import msgspec

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.service import Cable, Cables
from ryu_bft.common.openflow.rules import PORTS
from ryu_bft.state.transaction import Refusal, Transaction, View

# Each row of the answer is a switch and one of its cables.
QUERY = b"#cables"

_REPORT, _NUMBER = "report", "number"
_decode = msgspec.msgpack.Decoder(Cables).decode
decode_row = msgspec.msgpack.Decoder(tuple[str, Cable]).decode


def _partition(switch: str) -> str:
    return f"#cables/{switch}"


def check(report: Cables, switches: Container[str]) -> None:
    """Applications may then use its ports and names as they are."""
    if any(one.port >= other.port for one, other in pairwise(report.cables)):
        raise Refusal("a report lists each port once, in order")
    for cable in report.cables:
        is_named = cable.peer in switches and (cable.peer_port or 0) in PORTS
        is_unnamed = cable.peer is None and cable.peer_port is None
        if cable.port not in PORTS or not (is_named or is_unnamed):
            raise Refusal("the report names a port or a switch that cannot exist")


def record(tx: Transaction, switch: str, report: Cables) -> bool:
    """Whether it is news. Reports can overtake each other; the counter says which is newest."""
    partition, number = _partition(switch), tx.caller.counter.to_bytes(8, "big")
    if number <= (tx.get(partition, _NUMBER) or b""):
        return False
    is_news = report.cables != read(tx, switch)
    tx.put(partition, _NUMBER, number)
    tx.put(partition, _REPORT, encode(Cables(report.cables)))
    return is_news


def forget(tx: Transaction, switch: str) -> None:
    tx.delete(_partition(switch), _REPORT)
    tx.delete(_partition(switch), _NUMBER)


def read(view: View, switch: str) -> tuple[Cable, ...]:
    raw = view.peek(_partition(switch), _REPORT)
    return _decode(raw).cables if raw else ()


def stray_ports(view: View, switch: str) -> frozenset[int]:
    """Ports that hear a switch, though the topology has no link there."""
    return frozenset(cable.port for cable in read(view, switch) if cable.state == "stray")


def rows(view: View, switches: frozenset[str]) -> tuple[bytes, ...]:
    return tuple(
        encode((switch, cable)) for switch in sorted(switches) for cable in read(view, switch)
    )
