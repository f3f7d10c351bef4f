"""The verdict: each kind of problem in words, and what problems make of the whole.

Each replica lists the symptoms that it sees. Clients and alert rules believe those of f + 1.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ryu_bft.common.messages.health import Symptom, as_line

# "degraded": some traffic fails, or less may still fail. "down": no new traffic is served.
HealthState = Literal["ok", "degraded", "down"]
Part = Literal[
    "cluster",
    "replica",
    "guard",
    "switch",
    "cable",
    "drain",
    "flow",
    "app",
    "copy",
    "gateway",
    "reassigner",
]
# Whether users suffer nothing yet, some of them do, or all.
Severity = Literal["risk", "loss", "outage"]
STATES: tuple[HealthState, ...] = ("ok", "degraded", "down")
_WORST_FIRST: tuple[Severity, ...] = ("outage", "loss", "risk")


@dataclass(frozen=True)
class HealthProblem:
    part: Part
    # A member's name, a flow's id, or a cable's ends. Empty for the cluster and the app.
    name: str
    kind: str
    severity: Severity
    summary: str
    effect: str
    remedy: str


@dataclass(frozen=True)
class ClusterHealth:
    state: HealthState
    # The worst first.
    problems: list[HealthProblem]


class _Kind(NamedTuple):
    part: Part
    severity: Severity
    summary: str
    effect: str
    remedy: str


_NO_NEW_FLOWS = "No new flow is set up. Installed ones keep forwarding."
_LESS_MARGIN = "Nothing yet, but fewer replicas may still fail."
_NOT_ACROSS = "New flows across {name} fail. Installed ones keep forwarding."
_CUT = "Hosts on {name} are cut off, and so is traffic that has no way round it."
_NO_OUTSIDE = "The app's connections and programs fail."
_STILL_USED = "Unplugging it would cut live traffic."
_OLD_GROUPS = "Nothing is lost, but groups no longer follow load and faults."

# Of several that one part has, only the first is told.
KINDS = {
    "no_witness": _Kind(
        "cluster",
        "outage",
        "Too few replicas answer for anything to be believed",
        "Unless only this client is cut off, no new flow is set up.",
        "Start the replicas, or mend this machine's way to them.",
    ),
    "no_quorum": _Kind(
        "cluster",
        "outage",
        "Too few replicas are left to agree",
        _NO_NEW_FLOWS,
        "Bring back the silent replicas. Nothing that was acknowledged is lost.",
    ),
    "no_switches": _Kind(
        "cluster",
        "outage",
        "The replicas reach no switch",
        "No new flow is set up.",
        "See to the guards and switches that are named here.",
    ),
    "stalled": _Kind(
        "cluster",
        "outage",
        "Requests wait, and the replicas agree on none",
        _NO_NEW_FLOWS,
        "See the replicas' logs, and check their load and the links between them.",
    ),
    "old_replicas": _Kind(
        "cluster",
        "risk",
        "Replicas of an earlier release cannot watch the guards, switches and cables",
        "Traffic may fail without being reported here.",
        "Upgrade the replicas.",
    ),
    "app_stopped": _Kind(
        "app",
        "outage",
        "Too few copies of the app run",
        "The app handles nothing. Installed rules keep forwarding.",
        "If it does not return, see its log, mend it, and run `ryu-bft restart-app`.",
    ),
    "app_bars": _Kind(
        "app",
        "loss",
        "The app failed on some input, and more of that must wait",
        "The app does not hear from there for a while.",
        "See the app's log, mend it, and run `ryu-bft restart-app --keep-memory`.",
    ),
    "app_unkept": _Kind(
        "app",
        "risk",
        "The app's memory cannot be kept",
        "Nothing yet, but restarts of replicas may cost the app its memory.",
        "`ryu-bft status` names what no snapshot can keep. Below level 3, run `ryu-bft upgrade`.",
    ),
    "replica_convicted": _Kind(
        "replica",
        "risk",
        "{name} is convicted of lying",
        _LESS_MARGIN,
        "See `ryu-bft evidence`. Rebuild its machine, then run `ryu-bft member rekey {name}`.",
    ),
    "replica_silent": _Kind(
        "replica",
        "risk",
        "{name} is silent, or far behind",
        _LESS_MARGIN,
        "Start {name}, or mend its links. It catches up by itself.",
    ),
    "replica_slow": _Kind(
        "replica",
        "risk",
        "{name} keeps the other replicas waiting",
        "Nothing now, as they no longer wait for it.",
        "Check its load and links. It may also be hacked.",
    ),
    "copy_stopped": _Kind(
        "copy",
        "risk",
        "{name} does not run its copy of the app",
        _LESS_MARGIN,
        "Stop no other replica. If it does not return, see the app's log, and restart {name}.",
    ),
    "guard_cut_off": _Kind(
        "guard",
        "loss",
        "The guard of {name} is cut off: nothing comes back from its machine",
        _NOT_ACROSS,
        "Check that machine, and the network between it and the replicas.",
    ),
    "guard_frozen": _Kind(
        "guard",
        "loss",
        "The guard of {name} is frozen: its machine answers, but it does not",
        _NOT_ACROSS,
        "Restart the guard, and check its machine's load.",
    ),
    "guard_dead": _Kind(
        "guard",
        "loss",
        "The guard of {name} is not connected",
        _NOT_ACROSS,
        "Start the guard. If it runs, its log says why it does not reach the replicas.",
    ),
    "guard_half_linked": _Kind(
        "guard",
        "risk",
        "The guard of {name} does not reach some replicas",
        "Nothing yet, but it may not bear the loss of another.",
        "See the guard's log, and mend its way to them.",
    ),
    "guard_old": _Kind(
        "guard",
        "risk",
        "The guard of {name} is of an earlier release, and says nothing of its switch",
        "Traffic across {name} may fail without being reported here.",
        "Upgrade the guard.",
    ),
    "switch_frozen": _Kind(
        "switch",
        "loss",
        "The switch {name} is frozen: it has stopped answering its guard",
        "New flows across {name} fail, and it may forward nothing.",
        "Restart the switch.",
    ),
    "switch_dead": _Kind(
        "switch",
        "loss",
        "The switch {name} is not connected to its guard",
        _CUT,
        "Start the switch, or mend its connection to the guard.",
    ),
    "switch_unready": _Kind(
        "switch",
        "loss",
        "The switch {name} is not in service",
        "New flows across {name} may fail.",
        "If that lasts, see its guard's log.",
    ),
    "switch_refuses": _Kind(
        "switch",
        "loss",
        "The switch {name} refuses rules or meters",
        "Flows that need them are moved, refused or stranded.",
        "Run `ryu-bft doctor bridge` beside it, and see its guard's log.",
    ),
    "cable_faulty": _Kind(
        "cable",
        "loss",
        "The cable {name} is faulty",
        "Traffic that has no way round it fails.",
        "Mend it, or change the topology with `ryu-bft topology apply`.",
    ),
    "drain_failed": _Kind(
        "drain",
        "risk",
        "The drain of {name} has failed",
        _STILL_USED,
        "Make room elsewhere and run `ryu-bft drain` again, or give up with `ryu-bft undrain`.",
    ),
    "drain_unfinished": _Kind(
        "drain",
        "risk",
        "The drain of {name} is not finished",
        _STILL_USED,
        "Wait. If that lasts, see to the switches that it waits for.",
    ),
    "flow_stranded": _Kind(
        "flow",
        "loss",
        "The reservation {name} is stranded",
        "It has no path, and none of its bandwidth.",
        "It returns by itself once there is a path with room. `ryu-bft release` gives it up.",
    ),
    "gateway_cut_off": _Kind(
        "gateway",
        "loss",
        "The gateway is cut off: nothing comes back from its machine",
        _NO_OUTSIDE,
        "Check that machine, and the network between it and the replicas.",
    ),
    "gateway_frozen": _Kind(
        "gateway",
        "loss",
        "The gateway is frozen: its machine answers, but it does not",
        _NO_OUTSIDE,
        "Restart the gateway.",
    ),
    "gateway_dead": _Kind(
        "gateway",
        "loss",
        "The gateway is not connected",
        _NO_OUTSIDE,
        "Start it, or do without it: `ryu-bft member revoke {name}`.",
    ),
    "reassigner_barred": _Kind(
        "reassigner",
        "risk",
        "The REASSIGNER is barred",
        _OLD_GROUPS,
        "Run `ryu-bft groups resume`, or do without it: `ryu-bft member revoke {name}`.",
    ),
    "reassigner_silent": _Kind(
        "reassigner",
        "risk",
        "The REASSIGNER is silent",
        _OLD_GROUPS,
        "Restart it, or do without it: `ryu-bft member revoke {name}`.",
    ),
}
_RANKS = {kind: rank for rank, kind in enumerate(KINDS)}


def judge(symptoms: Iterable[Symptom]) -> ClusterHealth:
    """The symptoms are believed. Any of a kind that only a later build knows are left out."""
    known = (symptom for symptom in symptoms if symptom.kind in KINDS)
    firsts: dict[tuple[Part, str], Symptom] = {}
    for symptom in sorted(known, key=lambda each: (_RANKS[each.kind], each.name)):
        firsts.setdefault((KINDS[symptom.kind].part, symptom.name), symptom)
    if (cause := firsts.get(("cluster", ""))) and cause.kind in ("no_quorum", "stalled"):
        # The app has stopped only for that.
        firsts.pop(("app", ""), None)
    problems = sorted(map(_in_words, firsts.values()), key=lambda p: _WORST_FIRST.index(p.severity))
    if not problems:
        return ClusterHealth("ok", [])
    return ClusterHealth("down" if problems[0].severity == "outage" else "degraded", problems)


def _in_words(symptom: Symptom) -> HealthProblem:
    kind, name = KINDS[symptom.kind], as_line(symptom.name)
    summary, effect, remedy = (text.format(name=name) for text in kind[2:])
    summary += f" ({as_line(symptom.detail)})." if symptom.detail else "."
    return HealthProblem(kind.part, name, symptom.kind, kind.severity, summary, effect, remedy)
