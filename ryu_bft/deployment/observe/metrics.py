"""Every metric of every process."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Metric:
    name: str
    kind: Literal["counter", "gauge"]
    help: str
    labels: tuple[str, ...] = ()

    def __call__(self, value: float, *labels: str) -> "Sample":
        return Sample(self, float(value), labels)


@dataclass(frozen=True)
class Sample:
    metric: Metric
    value: float
    labels: tuple[str, ...]


def _gauge(name: str, text: str, *labels: str) -> Metric:
    return Metric(f"ryu_bft_{name}", "gauge", text, labels)


def _counter(name: str, text: str, *labels: str) -> Metric:
    return Metric(f"ryu_bft_{name}_total", "counter", text, labels)


# All processes
READY = _gauge("ready", "1 if /readyz succeeds")

# Replicas
HEALTH = _gauge("health", "The verdict on this replica's word alone: 0 ok, 1 degraded, 2 down")
PROBLEM = _gauge("problem", "1 for each that it finds", "part", "name", "kind", "severity")
EPOCH = _gauge("epoch", "The current epoch")
LEVEL = _gauge("level", "The cluster's level")
WITNESS = _gauge("witness", "f + 1: how many replicas must say a thing for it to be believed")
TIMER_STRETCH = _gauge("timer_stretch", "By what factor slow round trips lengthen the timers")
STATE_BYTES = _gauge("state_bytes", "About the size of the replicated state")
WAITING = _gauge("requests_waiting", "Requests that are not executed yet")
EXECUTED = _counter("requests", "Requests that have taken effect since the deployment began")
LATENCY = _gauge("request_latency_seconds", "Median time to answer, over the last 64 requests")
EVENTS = _counter("consensus_events", "Decisions, closings, view changes and so on", "event")
FAULT_BUDGET = _gauge("fault_budget", "f + a, less the peers that are silent or convicted")
CONVICTED = _gauge("replica_convicted", "1 if a proof against this replica is held", "replica")
SILENT = _gauge("replica_silent", "1 if this peer is silent or far behind", "replica")
SLOW = _gauge("replica_slow", "1 if this peer keeps the replica waiting", "replica")
SWITCHES_BEHIND = _gauge("switches_behind", "Switches that have not confirmed their last update")
STORE_BYTES = _gauge("store_bytes", "Size of the store on disk")
CONNECTED = _gauge("members_connected", "Members with a link to this replica", "role")
CONNECTIONS_REFUSED = _counter("connections_refused", "Connections that failed to authenticate")
MESSAGES_SENT = _counter("messages_sent", "Messages sent, by the recipient's role", "role")

# Replicas that host a Ryu app
APP_RUNNING = _gauge("app_running", "1 if this replica's copy of the app takes part")
APP_RUNS = _counter("app_runs", "How often the app has been started afresh, with the first time")
APP_BEHIND = _gauge("app_inputs_behind", "Inputs that this replica's app has not dealt with")
APP_DISSENTERS = _gauge("app_dissenters", "Peers whose app wrote something else in this run")
APP_CAN_REBUILD = _gauge("app_can_rebuild", "1 if a restarted replica gets the app's memory back")
APP_UNKEPT = _gauge("app_unkept", "Things in the app that keep a snapshot from being taken")
APP_JOURNAL_BYTES = _gauge("app_journal_bytes", "Size of the inputs that are kept for replaying")

# Guards
SWITCH_CONNECTED = _gauge("switch_connected", "1 if the guard reaches its switch", "switch")
SWITCH_VERSION = _gauge("switch_version", "The agreed version of the switch's rules", "switch")
SWITCH_RULES = _gauge("switch_entries", "Agreed rules and meters", "switch")
SWITCH_DRIFT = _counter("switch_drift", "Entries that were found wrong and repaired", "switch")
CABLES_FAULTY = _gauge("cables_faulty", "Ports that are not cabled as planned", "switch")
SWITCH_REFUSED = _gauge("switch_refused", "Rules and meters that the switch refuses", "switch")
SWITCH_STRAYS = _gauge("switch_strays", "Foreign rules that do not stay deleted", "switch")
GUARD_EVENTS = _counter("guard_events", "Packet-ins, drops and refusals", "switch", "event")
REPLICAS_CONNECTED = _gauge("replicas_connected", "Replicas that the guard reaches", "switch")

# The gateway
GATEWAY_CHANNELS = _gauge("gateway_channels", "The app's open sockets, pipes and programs")
GATEWAY_EVENTS = _counter("gateway_events", "Orders, refusals and ended sessions", "event")

# The REASSIGNER
ASSIGNMENTS = _counter("assignments", "Assignments published")
ASSIGNMENT_FEASIBLE = _gauge("assignment_feasible", "0 if the groups break a capacity or delay")
ASSIGNMENT_OBJECTIVE = _gauge("assignment_objective", "The objective of the current assignment")
SOLVE_SECONDS = _gauge("assignment_solve_seconds", "How long the last solution took")
