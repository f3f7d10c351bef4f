"""What clients ask of the router."""

from collections.abc import Callable, Iterable

import msgspec

from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import (
    FLOW_QUERY,
    FLOWS_QUERY,
    HANDOVERS_QUERY,
    HOSTS_QUERY,
    LINKS_DOWN_QUERY,
    NO_SUCH_FLOW,
    QUOTAS_QUERY,
    SHADOWED_QUERY,
    UNKNOWN_COMMAND,
    FlowRecord,
    HostRecord,
    HostRow,
    Pin,
    Release,
    Reserve,
    ReserveOnce,
    SetQuota,
    Station,
)
from ryu_bft.routing.flows import idempotency, quotas, registry
from ryu_bft.routing.flows.placement import Flows, is_shadowed
from ryu_bft.routing.hosts import disputes
from ryu_bft.routing.hosts.table import Hosts
from ryu_bft.routing.paths.fabric import Fabric, is_present
from ryu_bft.routing.rerouting import handovers, jobs
from ryu_bft.state import blueprint
from ryu_bft.state.rows import selection
from ryu_bft.state.transaction import Refusal, Transaction, View

decode_command = msgspec.msgpack.Decoder(Reserve | ReserveOnce | Release | SetQuota | Pin).decode


def execute(
    flows: Flows, payload: bytes, permits: Callable[[Transaction, HostRecord, HostRecord], bool]
) -> bytes:
    tx = flows.tx
    try:
        command = decode_command(payload)
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise Refusal(UNKNOWN_COMMAND) from None
    if isinstance(command, Reserve):
        return encode(_reserve(flows, command, permits))
    if isinstance(command, ReserveOnce):
        if not levels.IDEMPOTENCY_KEYS.at(tx.level):
            raise Refusal(UNKNOWN_COMMAND)
        if (flow := idempotency.booked_before(tx, command)) is None:
            flow = _reserve(flows, command.wanted, permits)
            idempotency.remember(tx, command, flow)
        return encode(flow)
    if isinstance(command, Release):
        return encode(_release(flows, command.id))
    if not tx.caller.is_admin:
        raise Refusal("only an administrator may set quotas and pin hosts")
    if isinstance(command, SetQuota):
        return quotas.set_quota(tx, command)
    host = flows.hosts.named(tx, command.host)
    flows.hosts.set_pin(tx, host, command.is_pinned)
    return _row(tx, flows.hosts, host)


def answer(view: View, fabric: Fabric, hosts: Hosts, payload: bytes) -> Iterable[bytes]:
    if is_wanted := selection(payload, FLOWS_QUERY):
        return registry.encoded(view, is_wanted)
    if is_wanted := selection(payload, HOSTS_QUERY):
        return (_row(view, hosts, host) for host in hosts.every(view, is_wanted))
    if payload == QUOTAS_QUERY:
        return quotas.encoded(view)
    if payload == LINKS_DOWN_QUERY:
        return map(encode, fabric.links_down(view))
    if payload == HANDOVERS_QUERY:
        revision = blueprint.revision(view).number
        return [encode((revision, handovers.awaited(view), jobs.steps_taken(view)))]
    if payload.startswith(FLOW_QUERY):
        flow = registry.peek(view, payload.removeprefix(FLOW_QUERY).decode(errors="replace"))
        return [encode(flow)] if flow else ()
    flow_id = payload.removeprefix(SHADOWED_QUERY)
    is_hidden = flow_id != payload and is_shadowed(view, flow_id.decode(errors="replace"))
    return [flow_id] if is_hidden else ()


def _row(view: View, hosts: Hosts, host: Station) -> bytes:
    is_pinned, conflict = bool(hosts.pin_of(view, host.mac)), disputes.conflict_of(view, host.mac)
    return encode(HostRow(host, is_present(view, host), is_pinned, conflict))


def _reserve(
    flows: Flows, wanted: Reserve, permits: Callable[[Transaction, HostRecord, HostRecord], bool]
) -> FlowRecord:
    tx = flows.tx
    if wanted.port and not wanted.protocol:
        raise Refusal("a port needs a protocol: tcp or udp")
    src, dst = flows.hosts.named(tx, wanted.src), flows.hosts.named(tx, wanted.dst)
    if src == dst:
        raise Refusal(f"the source and the destination are both {src.name}")
    if src.vlan != dst.vlan:
        raise Refusal(f"{wanted.src} and {wanted.dst} are in different VLANs; add %VLAN to both")
    if not permits(tx, src, dst):
        raise Refusal(f"{src.name} is not permitted to reach {dst.name}")
    flow = FlowRecord(
        f"{tx.caller.name}-{tx.caller.counter:x}",
        tx.caller.name,
        src.name,
        dst.name,
        src.mac,
        dst.mac,
        wanted.bandwidth_bps,
        reserved=True,
        protocol=wanted.protocol,
        port=wanted.port,
        tag=src.vlan or None,
    )
    if registry.get(tx, flow.id):
        raise Refusal(f"there is a flow {flow.id} already; try again")
    quotas.charge(tx, flow, 1)
    return flows.place(flow)


def _release(flows: Flows, flow_id: str) -> FlowRecord:
    tx = flows.tx
    flow = registry.get(tx, flow_id)
    if flow is None:
        raise Refusal(f"{NO_SUCH_FLOW} {flow_id!r}; `ryu-bft flows` lists them")
    if flow.owner != tx.caller.name and not tx.caller.is_admin:
        raise Refusal(f"{flow_id} belongs to {flow.owner}; ask it or an administrator")
    quotas.charge(tx, flow, -1)
    idempotency.on_release(tx, flow)
    flows.remove(flow)
    return flow
