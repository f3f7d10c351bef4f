"""Moves the flows off what is drained, in bounded steps. One that has nowhere to go stays."""

from ryu_bft.common.messages.routing import FlowRecord
from ryu_bft.routing.flows import lanes, registry
from ryu_bft.routing.flows.placement import Flows
from ryu_bft.routing.paths.fabric import is_intact
from ryu_bft.routing.rerouting import handovers
from ryu_bft.state import blueprint
from ryu_bft.state.transaction import View

JOB = ("#drains", "")


def crossings(view: View) -> list[str]:
    """A sorted key for each flow at each drained place: the reservations first."""
    drains = blueprint.drains(view)
    places = [(switch, registry.CROSSING) for switch in drains.switches]
    places += [(switch, registry.through(port)) for (switch, port), _ in drains.links]
    keys = (key for place in places for key in registry.listed(view, *place))
    return sorted({f"{int(registry.LEARNED in key)} {key.partition(' ')[2]}" for key in keys})


def move_some(flows: Flows, keys: list[str], budget: int) -> tuple[list[handovers.Move], list[str]]:
    """The moves, and the keys that are left for later."""
    tx, moves, companions = flows.tx, list[handovers.Move](), flows.companions
    tried: set[object] = set()
    for number, key in enumerate(keys):
        if number + flows.companions - companions >= budget:
            return moves, keys[number:]
        flow = registry.flow_at(tx, key)
        if flow and _must_leave(flows, flow) and _lane(flow) not in tried:
            tried.add(_lane(flow))
            moves += [handovers.Move(*move) for move in flows.leave_drains(flow)]
    return moves, []


def step(flows: Flows, cursor: str, budget: int) -> tuple[int, str | None]:
    """As a job: how many flows it looked at, and where to go on, if anywhere."""
    keys = [key for key in crossings(flows.tx) if key > cursor]
    moves, left = move_some(flows, keys, budget)
    # Making room for a later one may have moved an earlier one again.
    handovers.begin(flows, [m for m in moves if handovers.is_current(flows.tx, m)])
    looked = len(keys) - len(left)
    return looked, keys[looked - 1] if left else None


def _must_leave(flows: Flows, flow: FlowRecord) -> bool:
    """One whose path is broken is another job's."""
    for hop in flow.hops:
        flows.tx.claim(hop.switch)
    return flows.fabric.is_drained(flows.tx, flow.hops) and is_intact(flows.tx, flow.hops)


def _lane(flow: FlowRecord) -> object:
    return flow.reserved, lanes.traffic_of(flow), flow.tag, flow.hops
