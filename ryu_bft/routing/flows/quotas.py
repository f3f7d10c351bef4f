"""What each client may reserve. Use is counted only for a client that has a quota."""

from collections.abc import Iterator
from zlib import crc32

import msgspec
from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import FlowRecord, Quota, SetQuota
from ryu_bft.common.units import format_bandwidth
from ryu_bft.routing.flows import registry
from ryu_bft.state import roster
from ryu_bft.state.transaction import Refusal, Transaction, View

_PARTITIONS = tuple(f"#quotas/{number}" for number in range(16))
_REMEDY = "release some, or ask an administrator to raise it with `ryu-bft quota`"

decode_quota = msgspec.msgpack.Decoder(Quota).decode


def _partition(client: str) -> str:
    return _PARTITIONS[crc32(client.encode()) % len(_PARTITIONS)]


def encoded(view: View) -> Iterator[bytes]:
    return (raw for partition in _PARTITIONS for _, raw in view.peek_all(partition))


def set_quota(tx: Transaction, wanted: SetQuota) -> bytes:
    """What the client holds already stays, even if it is more."""
    member = roster.find(tx, wanted.client)
    if member is None or member.role not in ("client", "admin", "revoked"):
        raise Refusal(f"there is no client {wanted.client!r}; `ryu-bft member list` shows them")
    held = [f.bandwidth_bps for f in registry.claim_all(tx) if f.owner == wanted.client]
    raw = encode(Quota(wanted.client, wanted.bandwidth_bps, wanted.flows, sum(held), len(held)))
    if (wanted.bandwidth_bps, wanted.flows) == (None, None):
        tx.delete(_partition(wanted.client), wanted.client)
    else:
        tx.put(_partition(wanted.client), wanted.client, raw)
    return raw


def charge(tx: Transaction, flow: FlowRecord, sign: int) -> None:
    """A peek is enough: setting a quota claims every flow's partition."""
    tx.claim(registry.bucket(flow.id))
    raw = tx.peek(_partition(flow.owner), flow.owner)
    if raw is None:
        return
    tx.claim(_partition(flow.owner))
    quota = decode_quota(raw)
    bps, flows = quota.used_bps + sign * flow.bandwidth_bps, quota.used_flows + sign
    if sign > 0 and quota.flows is not None and flows > quota.flows:
        raise Refusal(
            f"{flow.owner} has a quota of {quota.flows} flows, "
            f"and holds {quota.used_flows}; {_REMEDY}"
        )
    if sign > 0 and quota.bandwidth_bps is not None and bps > quota.bandwidth_bps:
        raise Refusal(
            f"{flow.owner} has a bandwidth quota of {format_bandwidth(quota.bandwidth_bps)}, "
            f"and holds {format_bandwidth(quota.used_bps)}; {_REMEDY}"
        )
    tx.put(
        _partition(flow.owner), flow.owner, encode(replace(quota, used_bps=bps, used_flows=flows))
    )
