"""What is wrong with the router's flows: those that a drain has left behind, and the stranded."""

from collections.abc import Iterator

from ryu_bft.common.messages.health import Symptom
from ryu_bft.common.messages.routing import FlowRecord
from ryu_bft.common.topology.differences import link_name
from ryu_bft.common.topology.reporting import some_of
from ryu_bft.routing.flows import registry
from ryu_bft.routing.rerouting import draining, handovers, jobs
from ryu_bft.state import blueprint
from ryu_bft.state.transaction import View

_STRANDED_NAMED = 20


def of_drains(view: View) -> Iterator[Symptom]:
    """The flows of a drained switch's own hosts cannot leave it, and do not count."""
    drains, left = blueprint.drains(view), dict[str, list[FlowRecord]]()
    for switch in drains.switches:
        crossing = _flows(view, registry.listed(view, switch, registry.CROSSING))
        left[switch] = [flow for flow in crossing if switch in flow.path[1:-1]]
    for ends in drains.links:
        switch, port = ends[0]
        left[link_name(ends)] = _flows(view, registry.listed(view, switch, registry.through(port)))
    for name, flows in left.items():
        if flows and draining.JOB not in jobs.pending(view):
            ids = some_of(sorted(flow.id for flow in flows))
            yield Symptom("drain_failed", name, f"{len(flows)} flow(s) stay on it: {ids}")
        elif flows or handovers.are_under_way(view):
            awaited = some_of(handovers.awaited(view))
            yield Symptom("drain_unfinished", name, awaited and f"it waits for {awaited}")


def of_stranded(view: View) -> Iterator[Symptom]:
    keys = registry.listed(view, registry.STRANDED, "")
    flows, others = _flows(view, keys[:_STRANDED_NAMED]), len(keys) - _STRANDED_NAMED
    for flow in flows:
        more = f"; so are {others} more" if others > 0 and flow is flows[-1] else ""
        yield Symptom("flow_stranded", flow.id, f"{flow.src} to {flow.dst}: {flow.reason}{more}")


def _flows(view: View, keys: list[str]) -> list[FlowRecord]:
    return [flow for key in keys if (flow := registry.peek(view, key.partition(" ")[2]))]
