"""Keeps the plan of in-band control in step with the topology.

The plan lies with the authority, and the rules in the guards' bundles. The replicas have no say in
either.
"""

from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.model import End, Topology
from ryu_bft.common.topology.paths import components, neighbours
from ryu_bft.deployment.bootstrap import bootstrap_messages
from ryu_bft.deployment.bundle import BOOTSTRAP_FILE, Deployment
from ryu_bft.deployment.control_plan import Endpoint, check_places, endpoint_at, plan_endpoints
from ryu_bft.deployment.state_files import read_json, write_json

PLAN_FILE = "control-plan.json"


class InBandPlan:
    def __init__(self, topology: Topology, endpoints: dict[str, Endpoint]) -> None:
        """`endpoints` may have those of switches that are gone, or that never came."""
        self.topology = topology
        self._ever = endpoints
        switches = {switch.name for switch in topology.switches}
        self.endpoints = {name: e for name, e in endpoints.items() if e.switch in switches}

    @classmethod
    def find(cls, authority: Path, deployment: Deployment, now: Topology) -> "InBandPlan | None":
        """None if control is out of band."""
        path = authority / PLAN_FILE
        if path.exists():
            return cls(now, read_json(path, dict[str, Endpoint], "restore it"))
        founding, places = deployment.topology, deployment.config.assignment.location
        if not any(
            (authority.parent / s.name / BOOTSTRAP_FILE).exists() for s in founding.switches
        ):
            return None
        replicas = {name: places[name] for name in deployment.cluster.replicas if name in places}
        return cls(now, plan_endpoints(founding, replicas))

    def save(self, authority: Path) -> None:
        try:
            write_json(authority / PLAN_FILE, self._ever)
        except OSError as error:
            raise InputError(f"cannot write {authority / PLAN_FILE}: {error.strerror}") from None

    def ports(self) -> list[End]:
        return [(endpoint.switch, endpoint.port) for endpoint in self.endpoints.values()]

    def rules(self) -> dict[str, tuple[bytes, ...]]:
        return bootstrap_messages(self.topology, self.endpoints.values())

    def for_topology(self, new: Topology) -> "InBandPlan":
        """Everyone keeps their port and address. Raises `InputError` if that cannot be."""
        replicas = {e.name: e.switch for e in self.endpoints.values() if e.is_replica}
        check_places(new, replicas)
        used = set(new.used_ports())
        for switch, port in sorted(used.intersection(self.ports())):
            raise InputError(f"{switch}:{port} carries in-band control; choose another port")
        _check_reach(self.topology, new, set(replicas.values()))
        ever = dict(self._ever)
        for name in (switch.name for switch in new.switches if switch.name not in self.endpoints):
            number = list(ever).index(name) + 1 if name in ever else len(ever) + 1
            port = max((port for switch, port in used if switch == name), default=0) + 1
            ever[name] = endpoint_at(name, name, port, number)
        return InBandPlan(new, ever)


def _check_reach(old: Topology, new: Topology, replicas_at: set[str]) -> None:
    """Once cut off, a guard could not be reached to undo the change."""

    def reached(topology: Topology) -> set[str]:
        return set(max(components(neighbours(topology)), key=lambda p: len(replicas_at & set(p))))

    out_of_reach = {switch.name for switch in old.switches} - reached(old)
    acceptable = reached(new) | out_of_reach
    for switch in new.switches:
        if switch.name not in acceptable:
            raise InputError(
                f"control is in band, and {switch.name} would have no way to the replicas; "
                "link it to the rest"
            )
