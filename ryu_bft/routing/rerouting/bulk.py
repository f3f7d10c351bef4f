"""Moving many reservations between two hosts at once, with one search and one booking."""

from msgspec.structs import replace

from ryu_bft.common.messages.routing import FlowRecord, Lane
from ryu_bft.routing import room
from ryu_bft.routing.flows import lanes, registry
from ryu_bft.routing.flows.placement import Flows, joins
from ryu_bft.routing.paths.fabric import Search, is_intact
from ryu_bft.state.transaction import Refusal

# Fewer go one by one, each on its own cheapest path.
SMALLEST = 16


def kind_of(key: str) -> str:
    """Keys of one switch have this in common if their flows differ at most in the port."""
    return key.partition(" ")[0].rpartition("/")[0]


def move(flows: Flows, keys: list[str]) -> bool:
    """False, with nothing changed, unless they share a broken path and all fit on one other."""
    tx = flows.tx
    members = [flow for key in keys if (flow := registry.flow_at(tx, key))]
    if len(members) < SMALLEST or not members[0].hops or is_intact(tx, members[0].hops):
        return False
    first, movers = members[0], []
    for flow in members:
        held = lanes.at(tx, first.hops[0].switch, lanes.traffic_of(flow))
        is_alone = [(k.hops, k.bandwidth_bps) for k in held] == [(first.hops, flow.bandwidth_bps)]
        if not (is_alone and flow.port and (flow.hops, flow.tag) == (first.hops, first.tag)):
            return False
        movers.append((flow, held[0]))
    try:
        with tx.attempt():
            _move(flows, movers)
    except Refusal:
        return False
    return True


def _move(flows: Flows, movers: list[tuple[FlowRecord, Lane]]) -> None:
    tx, first = flows.tx, movers[0][0]
    src, dst = flows.ends(first)
    total = sum(flow.bandwidth_bps for flow, _ in movers)
    flows.book(replace(first, bandwidth_bps=total), -1)
    hops = flows.find(first.hops, src, dst, Search(total, is_reserved=True))
    if not (hops and joins(first.hops, src, dst)):
        raise Refusal("they must go one by one")
    flows.book(replace(first, bandwidth_bps=total, hops=hops), 1)
    for flow, lane in movers:
        moved = replace(flow, hops=hops)
        registry.unlist(tx, flow)
        registry.list_crossings(tx, moved)
        registry.save(tx, moved)
        lanes.divert(tx, lanes.traffic_of(flow), lane, hops)
    meters = sum(lane.meter for _, lane in movers)
    for route, sign in ((hops, 1), (first.hops, -1)):
        together = Lane(0, route, meters, total)
        lanes.count_for_fragments(
            tx, lanes.traffic_of(first), together, sign * total, sign * len(movers)
        )
    for hop in hops:
        room.check_rules(tx, hop.switch)
    flows.offer_room(first.hops)
