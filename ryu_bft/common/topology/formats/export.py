"""Writes a topology in our own format, stating all that the format can."""

import math
from typing import Any

import tomli_w
import yaml

from ryu_bft.common.topology.model import Host, Link, Switch, Topology

_UNITS = {"G": 10**9, "M": 10**6, "k": 10**3, "": 1}


def as_yaml(topology: Topology) -> str:
    """One line for each switch, link and host."""
    return str(
        yaml.safe_dump(
            _document(topology),
            default_flow_style=None,
            sort_keys=False,
            allow_unicode=True,
            width=math.inf,
        )
    )


def as_toml(topology: Topology) -> str:
    return tomli_w.dumps(_document(topology))


def _document(topology: Topology) -> dict[str, Any]:
    return {
        "name": topology.name,
        "switches": {switch.name: _switch(switch) for switch in topology.switches},
        "links": [_link(link) for link in topology.links],
        "hosts": {name: _machine(links) for name, links in topology.machines().items()},
    }


def _switch(switch: Switch) -> dict[str, Any]:
    entry: dict[str, Any] = {"dpid": switch.dpid}
    if switch.label != switch.name:
        entry["label"] = switch.label
    if switch.latitude is not None:
        entry |= {"latitude": switch.latitude, "longitude": switch.longitude}
    return entry


def _link(link: Link) -> dict[str, Any]:
    unit = next(unit for unit, factor in _UNITS.items() if link.capacity_bps % factor == 0)
    return {
        "a": link.a,
        "a_port": link.a_port,
        "b": link.b,
        "b_port": link.b_port,
        "capacity": f"{link.capacity_bps // _UNITS[unit]}{unit}",
        "delay": f"{link.delay_ms!r}".removesuffix(".0") + "ms",
    }


def _machine(links: list[Host]) -> dict[str, Any]:
    plugs = [
        {
            "switch": host.switch,
            "port": host.port,
            "ip": f"{host.ip}/{host.prefix}",
            "mac": host.mac,
        }
        for host in links
    ]
    entry: dict[str, Any] = plugs[0] if len(plugs) == 1 else {"links": plugs}
    if gateway := next((host.gateway for host in links if host.gateway), None):
        entry["gateway"] = gateway
    return entry | ({"pinned": True} if links[0].pinned else {})
