"""What to emulate, and the bundles that make it so."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from msgspec.structs import replace

from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.service import Role
from ryu_bft.common.openflow import versions, wire
from ryu_bft.common.topology.conditions import Conditions
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.paths import delays_ms
from ryu_bft.common.topology.placement import place_replicas
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.config import (
    ApplicationConfig,
    AssignmentConfig,
    ClusterConfig,
    EmulationConfig,
)
from ryu_bft.deployment.create import (
    ADMIN,
    AUTHORITY,
    FIRST_METRICS_PORT,
    FIRST_PORT,
    REASSIGNER,
    UNRESTRICTED,
    Founding,
    check_application,
    create_deployment,
    gateway_name,
    member_config,
    replica_names,
    suit_timers,
)
from ryu_bft.hosting.spec import FACTORY, Spec
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.replicas import check_fault
from ryu_bft.lab.plug_ins.loading import load_protocol, pin_protocol
from ryu_bft.lab.plug_ins.policy_loading import ILP, load_policy

# Out of band, one process of this name holds every guard.
GUARDS = "guards"


@dataclass(frozen=True)
class Plan:
    MARKER: ClassVar[str] = "emulated"

    topology: Topology
    settings: Settings = field(default_factory=Settings)
    replica_count: int = 4
    in_band: bool = False
    application: ApplicationConfig = field(default_factory=ApplicationConfig)
    assignment: AssignmentConfig = field(default_factory=AssignmentConfig)
    # Executions a second, for replicas that are to be slower than the machine.
    speeds: Mapping[str, float] = field(default_factory=dict)
    # A client that stands beside a switch talks through the network, as that switch's guard does.
    clients: Mapping[str, str | None] = field(default_factory=lambda: {"client": None})
    with_reassigner: bool = True
    is_verbose: bool = False
    conditions: Conditions = field(default_factory=Conditions)
    # The REASSIGNER's.
    policy: str = ILP
    # The switch of each replica, if that is not to be chosen.
    places: Sequence[str] = ()

    def __post_init__(self) -> None:
        quorums = Quorums(
            self.replica_count, self.settings.max_byzantine, self.settings.max_crashed
        )
        for name in (*self.speeds, *self.assignment.capacity):
            if name not in self.replicas:
                raise InputError(
                    f"there is no replica {name!r}; they are c1 to {self.replicas[-1]}"
                )
        load_protocol(self.settings.protocol)
        load_policy(self.policy)
        check_application(self.application.factory, self.application.options, self.topology)
        if self.in_band and self.openflow_version != wire.VERSION:
            raise InputError(versions.why_not_in_band([self.openflow_version]))
        if len(self.reachable_replicas()) < quorums.reports:
            raise InputError("the network is in pieces, so control cannot be in-band; leave it out")

    @property
    def openflow_version(self) -> int:
        is_hosting = self.application.factory == FACTORY
        return Spec.of(self.application.options).lab_version if is_hosting else wire.VERSION

    @cached_property
    def replicas(self) -> list[str]:
        return replica_names(self.replica_count)

    @cached_property
    def placement(self) -> dict[str, str]:
        switches = self.places or place_replicas(self.topology, self.replica_count)
        return dict(zip(self.replicas, switches, strict=True))

    @property
    def gateway(self) -> str | None:
        if self.application.factory != FACTORY:
            return None
        return gateway_name([*self.clients, *(each.name for each in self.topology.switches)])

    @cached_property
    def delays(self) -> dict[str, dict[str, float]]:
        return delays_ms(self.topology)

    def reachable_switches(self) -> set[str]:
        """In band, those in the piece of the network that has the most replicas."""
        if not self.in_band:
            return set(self.delays)
        places = list(self.placement.values())
        return set(max((self.delays[p] for p in places), key=lambda d: sum(p in d for p in places)))

    def reachable_replicas(self) -> list[str]:
        switches = self.reachable_switches()
        return [name for name, switch in self.placement.items() if switch in switches]

    def check_fault(
        self,
        name: str,
        kind: str,
        switches: Container[str] | None = None,
        replicas: Sequence[str] = (),
    ) -> None:
        """`switches` and `replicas` are the present ones, if they may have changed."""
        others = [REASSIGNER] * self.with_reassigner + [GUARDS] * (not self.in_band)
        others += filter(None, [self.gateway])
        switches = self.delays if switches is None else switches
        check_fault(name, kind, replicas or self.replicas, others, switches)


def write_bundles(directory: Path, plan: Plan, network: Network) -> None:
    topology = plan.topology
    located = {name: switch for name, switch in plan.clients.items() if switch}
    places = {**plan.placement, **located, **{s.name: s.name for s in topology.switches}}
    tcp = {
        name: f"{network.control_ip(name)}:{FIRST_PORT + number}"
        for number, name in enumerate(plan.replicas, 1)
    }
    # Sockets in the directory let commands reach the replicas from outside the namespaces.
    local = {name: f"unix:{directory / name / 'replica.sock'}" for name in plan.replicas}

    def delays(name: str) -> dict[str, float]:
        """Out of band, control traffic takes as long as it would in band."""
        if plan.in_band or name not in places:
            return {}
        row, others = plan.delays[places[name]], places if name in tcp else plan.placement
        return {other: round(row[at], 3) for other, at in others.items() if row.get(at)}

    def founding(name: str, role: Role, **fields: object) -> Founding:
        speed = plan.speeds.get(name)
        emulation = EmulationConfig(
            faults=role == "replica", executions_per_second=speed, delay_ms=delays(name)
        )
        config = replace(member_config(name), emulation=emulation, **fields)
        if plan.is_verbose:
            config = replace(config, log_level="debug")
        return Founding(role, config, network.bootstrap(name) if role == "guard" else ())

    def metrics(offset: int) -> str:
        return f"127.0.0.1:{FIRST_METRICS_PORT + offset}"

    members = [
        founding(name, "replica", listen=(tcp[name], local[name]), metrics=metrics(number))
        for number, name in enumerate(plan.replicas, 1)
    ]
    members += [
        founding(
            switch.name,
            "guard",
            switch=f"unix:{network.openflow_socket(switch.name)}",
            ignore_ports=network.control_ports(switch.name),
            metrics=metrics(100),
        )
        for switch in topology.switches
    ]
    members += [
        founding(n, "client", addresses={} if n in located else local) for n in plan.clients
    ]
    members.append(founding(ADMIN, "admin", addresses=local))
    members.append(founding(REASSIGNER, "reassigner", addresses=local, metrics=metrics(0)))
    if plan.gateway:
        members.append(founding(plan.gateway, "gateway", addresses=local, gateway=UNRESTRICTED))
    assignment = replace(
        plan.assignment,
        capacity={**plan.speeds, **plan.assignment.capacity},
        location={**plan.placement, **located},
    )
    config = ClusterConfig(
        consensus=suit_timers(plan.settings, topology, plan.replica_count),
        addresses=tcp,
        application=plan.application,
        assignment=assignment,
    )
    create_deployment(directory, pin_protocol(config), topology, members)
    (directory / AUTHORITY / plan.MARKER).touch()
