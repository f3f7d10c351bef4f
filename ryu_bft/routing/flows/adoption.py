"""Taking over flows that have their rules, but none of this router's books. They keep the rules."""

from ryu_bft.common.messages.routing import Route
from ryu_bft.routing.flows import lanes, registry
from ryu_bft.routing.flows.placement import Flows, NoWay, is_shadowed
from ryu_bft.state.transaction import Refusal


def adopt_flows(flows: Flows) -> None:
    tx = flows.tx
    every = registry.claim_all(tx)
    seen: set[tuple[lanes.FlowMatch, Route]] = set()
    for flow in every:
        if not flow.hops:
            flows.strand(flow, NoWay("<room>", flow.reason or ""))
            continue
        flows.enter(flow)
        traffic, ingress = lanes.traffic_of(flow), flow.hops[0].switch
        if flow.reserved and (traffic, flow.hops) not in seen:
            seen.add((traffic, flow.hops))
            [lane] = [lane for lane in lanes.at(tx, ingress, traffic) if lane.hops == flow.hops]
            tx.set_meter(ingress, lane.meter, lane.bandwidth_bps)
            if flow.port:
                lanes.count_for_fragments(tx, traffic, lane, lane.bandwidth_bps, 1)
            else:
                lanes.reinstall(tx, ingress, traffic)
    for flow in every:
        if not flow.reserved:
            flows.reinstall(flow)
        elif is_shadowed(tx, flow.id):
            _join_its_match(flows, flow.id)
    flows.jobs[registry.STRANDED, ""] = None


def _join_its_match(flows: Flows, flow_id: str) -> None:
    """If no one path has room for both, it stays where it is, ready to take over."""
    flow = registry.get(flows.tx, flow_id)
    assert flow is not None
    try:
        with flows.tx.attempt():
            flows.remove(flow)
            flows.place(flow)
    except Refusal:
        return
