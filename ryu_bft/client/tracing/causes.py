"""Looks behind the place where a packet stops, for what an operator can mend."""

from dataclasses import replace

from ryu_bft.client.tracing.headers import Headers
from ryu_bft.client.tracing.pipeline import pass_through
from ryu_bft.client.tracing.report import TraceEnd
from ryu_bft.client.tracing.sources import TraceSources
from ryu_bft.client.tracing.tables import UnreadableError
from ryu_bft.client.tracing.wiring import Wiring
from ryu_bft.common.openflow.dumps import SwitchRule, SwitchTables
from ryu_bft.common.topology.differences import link_name
from ryu_bft.common.topology.model import End

DRIFT = "foreign_rule", "missing_rule"


def unreadable(error: UnreadableError) -> TraceEnd:
    if error.culprit == "switch":
        reason = f"{error.switch} is dead, or cut off from its guard ({error.problem})"
        return TraceEnd("stops", "switch", reason, error.switch)
    if error.culprit == "guard":
        reason = f"{error}. It forwards by the rules that it has, and gets no new ones"
        return TraceEnd("unknown", "guard", reason, error.switch)
    return TraceEnd("unknown", "unreadable", str(error), error.switch)


def port_fault(sources: TraceSources, wiring: Wiring, end: End, is_out: bool) -> TraceEnd | None:
    """What keeps packets from leaving by a port, or from entering."""
    (switch, number), tables = end, sources.real(end[0])
    if isinstance(tables, UnreadableError):
        return unreadable(tables) if tables.culprit == "switch" else None
    port, here = tables.ports.get(number), f"port {number} of {switch}"
    if far := wiring.far_ends.get(end):
        cause, here = "cable", f"the cable {link_name((min(end, far), max(end, far)))}"
    elif hosts := wiring.hosts_at(end):
        cause, here = "host_down", f"the link of {hosts[0].name}, {here},"
    else:
        cause = "port"
    if port is None:
        return TraceEnd("stops", cause, f"{switch} has no port {number}", switch)
    if not port.has_link or port.is_off:
        return TraceEnd("stops", cause, f"{here} is down", switch)
    if not (port.sends if is_out else port.receives):
        return TraceEnd("stops", "port", f"port {number} of {switch} is blocked", switch)
    if far and (cable := sources.faulty_cables.get(end)):
        return TraceEnd("stops", "cable", f"{here} is faulty: {cable.summary}", switch)
    return None


def partition(sources: TraceSources, wiring: Wiring, start: str, goal: str) -> TraceEnd | None:
    """The cables, switches and drains that leave no way between two switches."""
    drains, faults = sources.blueprint.drains, dict[End, TraceEnd]()
    drained = {end for ends in drains.links for end in ends}

    def is_usable(end: End) -> bool:
        far = wiring.far_ends[end]
        if end in drained or (far[0] in drains.switches and far[0] != goal):
            what = f"the cable {link_name((end, far))}" if end in drained else far[0]
            faults[end] = TraceEnd("stops", "drain", f"{what} is drained", far[0])
        # A dead switch takes its cables with it, so it is looked at first.
        elif fault := port_fault(sources, wiring, far, False) or port_fault(
            sources, wiring, end, True
        ):
            faults[end] = fault
        return end not in faults

    near = wiring.distances(start, is_usable)
    if goal in near:
        return None
    beyond = wiring.distances(goal, lambda end: wiring.far_ends[end][0] not in near)
    cut = [fault for end, fault in faults.items() if wiring.far_ends[end][0] in beyond]
    if not cut:
        return TraceEnd("stops", "no_path", f"no known cable leads from {start} to {goal}", start)
    reasons = "; ".join(dict.fromkeys(fault.reason for fault in cut))
    return replace(cut[0], reason=f"there is no way from {start} to {goal}: {reasons}")


def drift(
    sources: TraceSources, tables: SwitchTables, at: End, headers: Headers
) -> TraceEnd | None:
    """Where the switch treats this packet otherwise than the replicas have agreed."""
    switch, port = at
    if (agreed := sources.agreed(switch)) is None:
        return None
    expected = sources.foreseen(switch, replace(tables, rules=agreed.rules))
    should, does = (pass_through(each, port, headers) for each in (expected, tables))
    if should.outputs == does.outputs:
        return None
    remedy = "Its guard undoes that at the next audit; if it comes back, find what writes there"
    known = set(map(_identity, expected.rules))
    if rule := next((rule for rule in does.rules if _identity(rule) not in known), None):
        reason = f"{switch} holds a rule that the replicas have not agreed on. {remedy}"
        return TraceEnd("stops", "foreign_rule", reason, switch, str(rule))
    held = set(map(_identity, tables.rules))
    if rule := next((rule for rule in should.rules if _identity(rule) not in held), None):
        reason = f"{switch} has refused or lost a rule that was agreed; see its guard's log"
        return TraceEnd("stops", "missing_rule", reason, switch, str(rule))
    return None


def _identity(rule: SwitchRule) -> object:
    return rule.table, rule.priority, frozenset(rule.match), rule.actions
