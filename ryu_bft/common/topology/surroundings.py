"""Cuts a topology into the part that each guard needs."""

from functools import lru_cache

from ryu_bft.common import limits
from ryu_bft.common.messages.network import Neighbour, Resident, Surroundings
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import Topology


# One process may hold many guards.
@lru_cache(maxsize=2)
def surroundings(topology: Topology, revision: int = 0) -> dict[str, Surroundings]:
    names = tuple(switch.name for switch in topology.switches)
    links: dict[str, list[Neighbour]] = {name: [] for name in names}
    hosts: dict[str, list[Resident]] = {name: [] for name in names}
    for link in topology.links:
        ends = ends_of(link)
        for (switch, port), far in (ends, ends[::-1]):
            links[switch].append(Neighbour(port, *far, round(link.delay_ms * 1000)))
    for host in topology.hosts:
        mac = bytes.fromhex(host.mac.replace(":", ""))
        hosts[host.switch].append(Resident(host.port, host.name, mac))
    # A guard uses no more ports than this, and the whole must fit one OpenFlow message.
    most = limits.PORTS_PER_SWITCH
    return {
        switch.name: Surroundings(
            revision,
            switch.dpid,
            names,
            near := tuple(links[switch.name][:most]),
            tuple(hosts[switch.name][: most - len(near)]),
        )
        for switch in topology.switches
    }
