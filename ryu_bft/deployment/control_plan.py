"""In-band control: where each replica and guard is plugged in, and its address."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import IPv4Network, ip_network

from ryu_bft.common.errors import InputError
from ryu_bft.common.openflow.rules import PORTS
from ryu_bft.common.topology.model import Topology

CONTROL_SUBNET = IPv4Network("10.255.0.0/16")


@dataclass(frozen=True)
class Endpoint:
    """A replica, or the guard of the switch that it is named after."""

    name: str
    switch: str
    port: int
    ip: str
    mac: str

    @property
    def is_replica(self) -> bool:
        return self.name != self.switch

    def talks_to(self, other: "Endpoint") -> bool:
        return self != other and (self.is_replica or other.is_replica)


def plan_endpoints(topology: Topology, replica_switches: Mapping[str, str]) -> dict[str, Endpoint]:
    """Control ports follow the topology's own: first the guard's, then the replicas' by name."""
    check_places(topology, replica_switches)
    last_port: dict[str, int] = defaultdict(int)
    for switch, port in topology.used_ports():
        last_port[switch] = max(last_port[switch], port)

    places = [(switch.name, switch.name) for switch in topology.switches]
    endpoints = {}
    for number, (name, switch) in enumerate([*places, *sorted(replica_switches.items())], 1):
        last_port[switch] += 1
        endpoints[name] = endpoint_at(name, switch, last_port[switch], number)
    return endpoints


def endpoint_at(name: str, switch: str, port: int, number: int) -> Endpoint:
    if port not in PORTS:
        raise InputError(f"{switch} has no port number left for in-band control; use lower ones")
    address = CONTROL_SUBNET[number]
    return Endpoint(name, switch, port, str(address), (b"\x02\xbf" + address.packed).hex(":"))


def check_places(topology: Topology, replica_switches: Mapping[str, str]) -> None:
    switches = {switch.name for switch in topology.switches}
    taken = switches | {host.name for host in topology.hosts}
    for replica, switch in replica_switches.items():
        if switch not in switches:
            raise InputError(f"replica {replica} is placed on {switch!r}, which is not a switch")
        if replica in taken:
            raise InputError(f"{topology.name} has a node named like replica {replica}; rename it")
    for host in topology.hosts:
        if ip_network(host.ip).overlaps(CONTROL_SUBNET):
            raise InputError(
                f"host {host.name} has the address {host.ip}, but in-band control uses "
                f"{CONTROL_SUBNET}; give it another"
            )
