"""The module paths of earlier releases, which programs and stored configurations may name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_COMMON = "errors keys limits messages openflow packets rate textfile topology units"
_LAB = "bench demo emulation faults simulation"
# The more specific come first.
MOVED = {
    "deployment.membership": "client.membership",
    "emulation.registry": "deployment.emulations",
    "net.address": "common.address",
    "net.unpatched": "common.unpatched",
    "replica.store": "deployment.store",
    "level1.module_paths": "compat.module_paths",
    "routing.router": "router",
    "routing.records": "common.messages.routing",
    "application": "state.application",
    "cluster": "consensus.cluster",
    "dashboard": "client.dashboard",
    "doctor": "cli.diagnosis",
    "level1": "compat.level1",
    "net": "deployment.net",
    "observe": "deployment.observe",
    "requester": "consensus.requester",
    **{name: f"common.{name}" for name in _COMMON.split()},
    **{name: f"lab.{name}" for name in _LAB.split()},
}


def new_path(path: str) -> str | None:
    for old, new in MOVED.items():
        if f"{path}.".startswith(f"ryu_bft.{old}."):
            return path.replace(f"ryu_bft.{old}", f"ryu_bft.{new}", 1)
    return None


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
