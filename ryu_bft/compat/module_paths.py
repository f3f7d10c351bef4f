"""The module paths of earlier releases, which programs and stored configurations may name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_COMMON = "errors keys limits messages openflow packets rate textfile topology units"
_BENCHES = "hosting routing speed targets"
_LAB = "bench demo emulation faults simulation testing"
# The modules that went down into each of these folders.
_GATHERED = {
    "cli.research": "assign bench bench_paper simulate",
    "cli.using": "changes config dashboard drain flows groups hosting hosts member quota "
    "replicas status topology topology_changes upgrade",
    "cli.trying": "demo diagnosis emulate network",
    "cli.running": "deploy processes",
    "client.web": "http_server origins rest",
    "common.topology.formats": "export from_mininet gml graphml native node_link plain_xml "
    "plain_yaml to_mininet xml_graphs zoo",
    "consensus.recovery": "catchup deferral early history rejoin repairs",
    "consensus.membership": "committee groups",
    "consensus.closing": "complaints reports",
    "consensus.peers": "evidence suspicion trust",
    "consensus.execution": "executor outcomes parts segments",
    "consensus.protocols": "intake mpbft obft protocol sbft sequencer voting",
    "guard.cables": "probe_frames prober",
    "hosting.starting": "choose launch trial",
    "hosting.failures": "explain",
    "hosting.output": "responses streams",
    "lab.bench.tools": "baseline clients figures flooder stand_ins stopwatch timed_guards traffic",
    "lab.emulation.devices": "cables delay_line interfaces namespaces ovs shaping",
    "lab.emulation.console": "declaring editor iperf mininet_parts prompt",
    "lab.simulation.actors": "ambush amendments hostile remodelling wiring workload",
    "lab.simulation.checks": "audit endurance loops",
    "routing.flows": "adoption lanes quotas registry",
    "routing.hosts": "disputes edges",
    "routing.rerouting": "draining handovers",
    "routing.paths": "fabric",
}
# A new path may itself have moved since.
MOVED = {
    "cli.doctor": "cli.trying.diagnosis",
    "common.topology.cabling": "common.topology.differences",
    "common.topology.geography": "common.topology.model",
    "consensus.archive": "consensus.recovery.catchup_server",
    "consensus.clerk": "consensus.membership.charter_voter",
    "consensus.cluster": "consensus.membership.committee",
    "consensus.conduct": "consensus.peers.scoring",
    "consensus.library": "consensus.closing.payload_store",
    "consensus.lineage": "consensus.membership.charter_history",
    "consensus.marks": "consensus.recovery.state_hashes",
    "consensus.pace": "consensus.timers",
    "consensus.seat": "consensus.membership.local",
    "guard.audit": "common.openflow.audit",
    "guard.hosted.shield": "common.openflow.in_band_filter",
    "guard.marks": "guard.watermarks",
    "hosting.child.nature": "hosting.child.determinism",
    "lab.simulation.ghosts": "lab.simulation.actors.removed_replicas",
    "lab.simulation.remodelling_checks": "lab.simulation.checks.remodelling",
    "replica.herald": "replica.announcer",
    "replica.switchboard": "replica.transport",
    "routing.atlas": "routing.paths.finder",
    "routing.chores": "routing.rerouting.jobs",
    "routing.convoys": "routing.rerouting.bulk",
    "routing.impact": "routing.reconfiguration",
    "routing.ledger": "routing.flows.bookings",
    "routing.shields": "routing.flows.best_effort",
    "deployment.membership": "client.membership",
    "emulation.registry": "deployment.emulations",
    "net.address": "common.address",
    "net.unpatched": "common.unpatched",
    "replica.store": "deployment.store",
    "level1.module_paths": "compat.module_paths",
    "routing.router": "applications",
    "hosting.journal": "applications",
    "routing.records": "common.messages.routing",
    "application": "state.application",
    "cluster": "consensus.cluster",
    "dashboard": "client.dashboard",
    "doctor": "cli.diagnosis",
    "level1": "compat.level1",
    "net": "deployment.net",
    "observe": "deployment.observe",
    "requester": "consensus.requester",
    **{f"cli.bench_{name}": "cli.research.bench" for name in _BENCHES.split()},
    **{name: f"common.{name}" for name in _COMMON.split()},
    **{name: f"lab.{name}" for name in _LAB.split()},
    **{
        f"{folder.rpartition('.')[0]}.{name}": f"{folder}.{name}"
        for folder, names in _GATHERED.items()
        for name in names.split()
    },
}


def new_path(path: str) -> str | None:
    old = path.removeprefix("ryu_bft.")
    while old and old not in MOVED:
        old = old.rpartition(".")[0]
    return path.replace(f"ryu_bft.{old}", f"ryu_bft.{MOVED[old]}", 1) if old else None


class Forwarder:
    """An importer. An old path gives the very same module, so its classes exist only once."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        moved_to = new_path(name) if name.startswith("ryu_bft.") else None
        return ModuleSpec(name, self, loader_state=moved_to) if moved_to else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


_FORWARDER = Forwarder()


def forward(name: str) -> ModuleSpec | None:
    """From now on it is asked first, or Python would load a moved package's files a second time."""
    spec = _FORWARDER.find_spec(name)
    if spec and _FORWARDER not in sys.meta_path:
        sys.meta_path.insert(0, _FORWARDER)
    return spec
