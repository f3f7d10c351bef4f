"""All that one replica finds wrong. `status`, the dashboard and the metrics all start from this."""

from collections.abc import Iterator, Mapping, Set
from itertools import groupby

from ryu_bft.common import levels
from ryu_bft.common.messages.health import MOST_SYMPTOMS, Checkup, GuardReport, Symptom, as_line
from ryu_bft.common.topology.differences import describe, link_name
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import End
from ryu_bft.common.topology.reporting import some_of
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.hosting.failures.explain import TROUBLES
from ryu_bft.replica.health.presence import Liveness, Presence
from ryu_bft.replica.hosted.core import Hosting
from ryu_bft.replica.node import Node
from ryu_bft.replica.vitals import Vitals
from ryu_bft.routing import symptoms as routing
from ryu_bft.routing.application import RoutingApplication
from ryu_bft.state import blueprint, cables
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View

_STALL_SECONDS = 5.0
# The REASSIGNER asks often, except while it solves.
_REASSIGNER_SECONDS = 8.0
# A guard can make up ports, and must not crowd out what is said of others.
_PORTS_NAMED_PER_SWITCH = 16
_GONE = "frozen", "cut_off", "dead"


def check_up(
    node: Node, presence: Presence, solving_seconds: float, why_stuck: str | None
) -> Checkup:
    """`solving_seconds` are the REASSIGNER's. `why_stuck` is about the copy of a hosted app."""
    machine, vitals = node.machine, node.vitals()
    gateways = [member.name for member in machine.roster.values() if member.role == "gateway"]
    liveness = {
        name: presence.check(name, is_guard=name in machine.switches)
        for name in (*sorted(machine.switches), *gateways)
    }
    reports = {
        name: report
        for name in sorted(machine.switches)
        if liveness[name] not in _GONE and (report := presence.report_of(name))
    }
    lost = {name for name in vitals.replicas if name in node.silent or name in vitals.convicted}
    symptoms = [
        *_of_replicas(node, vitals),
        *(_of_the_app(node.name, node.hosting, lost, why_stuck) if node.hosting else ()),
        *_of_the_reassigner(machine, presence, solving_seconds),
        *_of_guards(machine, liveness, reports, set(vitals.replicas) - lost),
        *_of_flows(machine),
        *_of_cables(machine, liveness, reports),
    ]
    lines = (Symptom(each.kind, each.name, as_line(each.detail)) for each in symptoms)
    is_complete = all(
        state != "awaited" and (state != "alive" or name in reports or name not in machine.switches)
        for name, state in liveness.items()
    )
    return Checkup(tuple(lines)[:MOST_SYMPTOMS], is_complete)


def _of_replicas(node: Node, vitals: Vitals) -> Iterator[Symptom]:
    if len(set(vitals.replicas) - node.silent) < vitals.quorum:
        yield Symptom("no_quorum")
    elif vitals.stalled_seconds > _STALL_SECONDS:
        yield Symptom("stalled")
    for name in vitals.replicas:
        if name in vitals.convicted:
            yield Symptom("replica_convicted", name)
        elif name in node.silent:
            yield Symptom("replica_silent", name)
        elif name in node.slow:
            yield Symptom("replica_slow", name)


def _of_the_app(
    replica: str, hosting: Hosting, lost: Set[str], why_stuck: str | None
) -> Iterator[Symptom]:
    health = hosting.health()
    if health.state != "running":
        yield Symptom("copy_stopped", replica, TROUBLES.get(health.state, f"it is {health.state}"))
    elif why_stuck:
        yield Symptom("copy_stopped", replica, why_stuck)
    if hosting.spare_copies(lost) < 0:
        yield Symptom("app_stopped")
    elif health.barred:
        yield Symptom("app_bars", detail=some_of(health.barred))
    elif not health.can_replay or hosting.memory_health().unkept:
        yield Symptom("app_unkept")


def _of_the_reassigner(machine: Machine, presence: Presence, solving: float) -> Iterator[Symptom]:
    """One that has never assigned anything is not missed: the cluster runs without it."""
    for name, member in machine.roster.items():
        if member.role != "reassigner":
            continue
        is_silent = presence.seconds_quiet(name) > _REASSIGNER_SECONDS + 2 * solving
        if machine.is_reassigner_barred:
            yield Symptom("reassigner_barred", name)
        elif is_silent and name in machine.windows:
            yield Symptom("reassigner_silent", name)


def _of_guards(
    machine: Machine,
    liveness: Mapping[str, Liveness],
    reports: Mapping[str, GuardReport],
    sound_replicas: Set[str],
) -> Iterator[Symptom]:
    out = {name for name in machine.switches if liveness[name] in _GONE} | _switches_out(reports)
    if machine.switches and out >= machine.switches:
        yield Symptom("no_switches")
    for name, state in liveness.items():
        if state in _GONE:
            yield Symptom(f"{'guard' if name in machine.switches else 'gateway'}_{state}", name)
        elif state == "old":
            yield Symptom("guard_old", name)
    for name, report in reports.items():
        if report.trouble:
            yield Symptom(report.trouble, name, report.detail)
        if unreached := [each for each in report.unreached if each in sound_replicas]:
            yield Symptom("guard_half_linked", name, some_of(unreached))


def _switches_out(reports: Mapping[str, GuardReport]) -> set[str]:
    return {
        n for n, report in reports.items() if report.trouble in ("switch_dead", "switch_frozen")
    }


def _of_cables(
    machine: Machine, liveness: Mapping[str, Liveness], reports: Mapping[str, GuardReport]
) -> Iterator[Symptom]:
    """A dead switch or guard answers no probes, which is not the fault of its cables."""
    topology, view = machine.application.topology, View(machine.partitions)
    out = _switches_out(reports) | {n for n, it in liveness.items() if it in ("dead", "frozen")}
    faults: dict[End, str] = {
        (name, port): f"{name}:{port} is down"
        for name, report in reports.items()
        for port in report.ports_down
    }
    probed = [(n, c) for n in machine.switches for c in cables.read(view, n) if c.state != "ok"]
    near = surroundings(topology) if probed else {}
    faults |= {(name, cable.port): describe(near[name], name, cable) for name, cable in probed}
    for ends in map(ends_of, topology.links if faults else ()):
        found = [faults.pop(end) for end in ends if end in faults]
        if found and out.isdisjoint(switch for switch, _ in ends):
            yield Symptom("cable_faulty", link_name(ends), found[0])
    hosts = {(host.switch, host.port): f" - {host.name}" for host in topology.hosts}
    for name, its in groupby(sorted(faults), lambda end: end[0]):
        places = [] if name in out else list(its)
        for end in places[:_PORTS_NAMED_PER_SWITCH]:
            yield Symptom("cable_faulty", f"{name}:{end[1]}{hosts.get(end, '')}", faults[end])
        if (more := len(places) - _PORTS_NAMED_PER_SWITCH) > 0:
            yield Symptom("cable_faulty", f"at {more} more ports of {name}")


def _of_flows(machine: Machine) -> Iterator[Symptom]:
    view = View(machine.partitions)
    if not isinstance(machine.application, RoutingApplication):
        drains = blueprint.drains(view)
        for name in (*drains.switches, *map(link_name, drains.links)):
            yield Symptom("drain_failed", name, "only the router is known to move flows")
    elif levels.SECOND_ROUTER.at(machine.level):
        yield from routing.of_drains(view)
        yield from routing.of_stranded(view)
