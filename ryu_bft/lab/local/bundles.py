"""The deployment of a local cluster. It is founded without switches."""

from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import asdict, replace

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.model import Topology
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.bundle import CLUSTER_FILE, Deployment
from ryu_bft.deployment.config import (
    ApplicationConfig,
    ClusterConfig,
    EmulationConfig,
    read_config,
    write_config,
)
from ryu_bft.deployment.create import (
    ADMIN,
    AUTHORITY,
    GATEWAY,
    REASSIGNER,
    UNRESTRICTED,
    Founding,
    create_deployment,
    member_config,
    replica_names,
    suit_timers,
)
from ryu_bft.hosting.spec import FACTORY
from ryu_bft.lab.plug_ins.loading import pin_protocol

_MARKER = "local"
_NO_SWITCHES = Topology("local", (), (), ())


@dataclass(frozen=True)
class LocalPlan:
    settings: Settings
    replica_count: int
    application: ApplicationConfig

    @property
    def replicas(self) -> list[str]:
        return replica_names(self.replica_count)


def prepare_bundles(directory: Path, plan: LocalPlan) -> None:
    """Makes them, or takes up those that an earlier start has left."""
    config = ClusterConfig(
        consensus=suit_timers(plan.settings, _NO_SWITCHES, plan.replica_count),
        # With no ports to clash over, any number of clusters can share a machine.
        addresses={name: f"unix:{directory / name / 'replica.sock'}" for name in plan.replicas},
        application=plan.application,
    )
    config = pin_protocol(config)
    if directory.exists():
        _take_up(directory, config)
        return
    faulty = EmulationConfig(faults=True)
    members = [
        Founding("replica", replace(member_config(name), emulation=faulty))
        for name in plan.replicas
    ]
    members += [
        Founding("client", member_config("client")),
        Founding("admin", member_config(ADMIN)),
        Founding("reassigner", member_config(REASSIGNER)),
    ]
    if plan.application.factory == FACTORY:
        members.append(Founding("gateway", replace(member_config(GATEWAY), gateway=UNRESTRICTED)))
    create_deployment(directory, config, _NO_SWITCHES, members)
    (directory / AUTHORITY / _MARKER).touch()


def _take_up(directory: Path, wanted: ClusterConfig) -> None:
    if not (directory / AUTHORITY / _MARKER).exists():
        raise InputError(f"{directory} was not made by `ryu-bft run`; use another --dir")
    stored = Deployment(directory / AUTHORITY).config
    old, new = _choices(stored), _choices(wanted)
    if name := next((name for name in {**old, **new} if old.get(name) != new.get(name)), None):
        raise InputError(
            f"the state in {directory.parent} is of a cluster whose `{name}` is {old.get(name)}, "
            f"and not {new.get(name)}; start it as before, or use another --dir"
        )
    if stored.addresses != wanted.addresses:
        # The directory was moved.
        for path in directory.glob(f"*/{CLUSTER_FILE}"):
            write_config(
                path, replace(read_config(path, ClusterConfig), addresses=wanted.addresses)
            )


def _choices(config: ClusterConfig) -> dict[str, object]:
    options = config.application.options.items()
    return {
        "replicas": len(config.addresses),
        "application": config.application.factory,
        # A tuple comes back from the file as a list.
        **{name: list(value) if isinstance(value, tuple) else value for name, value in options},
        **asdict(config.consensus),
        "plug_in_sha256": config.plug_in_sha256,
    }
