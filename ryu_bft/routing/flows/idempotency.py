"""Remembers which reservation each of a client's idempotency keys has made.

A key lasts as long as its reservation, and then until so many more have been released.
"""

from hashlib import sha256

import msgspec
from msgspec import Struct

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import OTHER_ARGUMENTS, FlowRecord, Reserve, ReserveOnce
from ryu_bft.common.units import format_bandwidth
from ryu_bft.routing.flows import registry
from ryu_bft.state.transaction import Refusal, Transaction

RELEASED_KEYS_PER_CLIENT = 1024
_RELEASES = "releases"


class _KeyUse(Struct, frozen=True, array_like=True):
    wanted: Reserve
    flow_id: str


def _partition(client: str) -> str:
    """Each client has its own, so none can fill another's."""
    return f"#keys/{sha256(client.encode()).hexdigest()[:32]}"


def booked_before(tx: Transaction, command: ReserveOnce) -> FlowRecord | None:
    raw = tx.get(_partition(tx.caller.name), f"key/{command.key}")
    if raw is None:
        return None
    use = msgspec.msgpack.decode(raw, type=_KeyUse)
    if (wanted := use.wanted) != command.wanted:
        traffic = "/".join(str(part) for part in (wanted.protocol, wanted.port) if part)
        raise Refusal(
            f"{OTHER_ARGUMENTS}: {format_bandwidth(wanted.bandwidth_bps)} from {wanted.src} to "
            f"{wanted.dst} for {traffic or 'all traffic'}; use a new key"
        )
    if (flow := registry.get(tx, use.flow_id)) is None:
        raise Refusal(f"that key made {use.flow_id}, which has been released; use a new key")
    # The answer waits for these, as the first one did.
    for switch in flow.path:
        tx.claim(switch)
    return flow


def remember(tx: Transaction, command: ReserveOnce, flow: FlowRecord) -> None:
    partition = _partition(flow.owner)
    tx.put(partition, f"key/{command.key}", encode(_KeyUse(command.wanted, flow.id)))
    tx.put(partition, f"flow/{flow.id}", command.key.encode())
    # Written now, so that a release never needs more room than it frees.
    tx.put(partition, _RELEASES, tx.get(partition, _RELEASES) or b"0")


def on_release(tx: Transaction, flow: FlowRecord) -> None:
    """A peek is enough: the entry comes and goes with the flow, whose partition is claimed."""
    partition = _partition(flow.owner)
    if (key := tx.peek(partition, f"flow/{flow.id}")) is None:
        return
    tx.delete(partition, f"flow/{flow.id}")
    releases = int(tx.get(partition, _RELEASES) or 0)
    slot = f"released/{releases % RELEASED_KEYS_PER_CLIENT}"
    if oldest := tx.get(partition, slot):
        tx.delete(partition, f"key/{oldest.decode()}")
    tx.put(partition, slot, key)
    tx.put(partition, _RELEASES, b"%d" % (releases + 1))
