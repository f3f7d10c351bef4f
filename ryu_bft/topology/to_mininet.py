"""Our topologies as Mininet `Topo` objects, for use with any controller."""

from typing import Any

from mininet.topo import Topo

from ryu_bft.topology.model import Topology
from ryu_bft.topology.validate import HOST_NETWORK


def to_mininet(topology: Topology) -> Any:
    topo = Topo()
    for switch in topology.switches:
        topo.addSwitch(switch.name, dpid=f"{switch.dpid:016x}")
    for host in topology.hosts:
        topo.addHost(host.name, ip=f"{host.ip}/{HOST_NETWORK.prefixlen}", mac=host.mac)
        topo.addLink(host.name, host.switch, port2=host.port)
    for link in topology.links:
        delay = {"delay": f"{link.delay_ms:f}ms"} if link.delay_ms else {}
        topo.addLink(link.a, link.b, link.a_port, link.b_port, bw=link.capacity_bps / 1e6, **delay)
    return topo
