"""Puts into words how a cable differs from the topology."""

from ryu_bft.common.messages.service import Cable
from ryu_bft.common.topology.model import Topology


def describe(topology: Topology, switch: str, cable: Cable) -> str:
    here = f"{switch}:{cable.port}"
    heard = f"{cable.peer}:{cable.peer_port}" if cable.peer else "a switch that gives no name"
    if cable.state == "ok":
        return f"{here} leads to {heard}"
    declared = _declared(topology, switch, cable.port)
    if cable.state == "down":
        return f"{here} is down or missing, but should lead to {declared}"
    if cable.state == "silent":
        return f"{here} is up, but probes to {declared} do not come back"
    if cable.peer and not cable.both_ways:
        heard += " (one way only)"
    return f"{here} hears {heard}, but the topology has {declared} there"


def _declared(topology: Topology, switch: str, port: int) -> str:
    for link in topology.links:
        if (link.a, link.a_port) == (switch, port):
            return f"{link.b}:{link.b_port}"
        if (link.b, link.b_port) == (switch, port):
            return f"{link.a}:{link.a_port}"
    hosts = (host.name for host in topology.hosts if (host.switch, host.port) == (switch, port))
    return next(hosts, "nothing")
