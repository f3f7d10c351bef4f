"""Puts into words how a cable differs from the topology."""

from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.messages.service import Cable


def describe(near: Surroundings, switch: str, cable: Cable) -> str:
    here = f"{switch}:{cable.port}"
    heard = f"{cable.peer}:{cable.peer_port}" if cable.peer else "a switch that gives no name"
    if cable.state == "ok":
        return f"{here} leads to {heard}"
    declared = _declared(near, cable.port)
    if cable.state == "down":
        return f"{here} is down or missing, but should lead to {declared}"
    if cable.state == "silent":
        return f"{here} is up, but probes to {declared} do not come back"
    if cable.peer and not cable.both_ways:
        heard += " (one way only)"
    return f"{here} hears {heard}, but the topology has {declared} there"


def _declared(near: Surroundings, port: int) -> str:
    links = (f"{link.peer}:{link.peer_port}" for link in near.links if link.port == port)
    hosts = (host.name for host in near.hosts if host.port == port)
    return next(links, None) or next(hosts, "nothing")
