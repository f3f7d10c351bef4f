"""Our topologies as Mininet `Topo` objects, for use with any controller."""

from typing import Any

from mininet.topo import Topo

from ryu_bft.common.topology.model import Topology


def to_mininet(topology: Topology) -> Any:
    topo = Topo()
    for switch in topology.switches:
        topo.addSwitch(switch.name, dpid=f"{switch.dpid:016x}")
    for host in topology.hosts:
        address = f"{host.ip}/{host.prefix}"
        if host.part_of:
            own = {"params1": {"ip": address}, "addr1": host.mac}
            topo.addLink(host.part_of, host.switch, port2=host.port, **own)
        else:
            topo.addHost(host.name, ip=address, mac=host.mac)
            topo.addLink(host.name, host.switch, port2=host.port)
        if host.gateway:
            topo.nodeInfo(host.machine)["defaultRoute"] = f"via {host.gateway}"
    for link in topology.links:
        delay = {"delay": f"{link.delay_ms:f}ms"} if link.delay_ms else {}
        topo.addLink(link.a, link.b, link.a_port, link.b_port, bw=link.capacity_bps / 1e6, **delay)
    return topo
