"""Finds the cables and hosts of switches that run on this machine, as Mininet's do."""

import json
import re
import subprocess
from collections.abc import Iterator
from ipaddress import IPv4Interface, ip_address
from typing import Any

from ryu_bft.client.tracing.endpoints import TracedHost, mac_number
from ryu_bft.client.tracing.sources import TraceSources
from ryu_bft.client.tracing.wiring import Wiring
from ryu_bft.common.openflow.dumps import SwitchTables
from ryu_bft.common.topology.model import End


def local_wiring(sources: TraceSources) -> Wiring:
    """It follows each port's veth pair. Only root may look into the hosts' namespaces."""
    ports: dict[tuple[str, str], End] = {}
    for switch in sources.blueprint.topology.switches:
        if isinstance(tables := sources.real(switch.name), SwitchTables):
            ports |= {(p.name, p.mac): (switch.name, p.number) for p in tables.ports.values()}
    links = [
        (link, end)
        for link in _listed("ip", "-json", "link")
        if (end := ports.get((link.get("ifname"), link.get("address"))))
    ]
    ends = {link["ifname"]: end for link, end in links}
    far_ends = {end: ends[link["link"]] for link, end in links if link.get("link") in ends}
    entrances = _entrances()
    hosts = [
        host
        for link, end in links
        if (entrance := entrances.get(str(link.get("link_netnsid"))))
        for host in _host_behind(link, end, *entrance)
    ]
    return Wiring(far_ends, hosts)


def _entrances() -> dict[str, tuple[str, str]]:
    """The path and perhaps the name of each network namespace, by the id that it has here."""
    held = _listed("lsns", "--json", "--list", "--type=net", "--output=NETNSID,PID")
    found = {each["netnsid"]: (f"/proc/{each['pid']}/ns/net", "") for each in held}
    named = _listed("ip", "-json", "netns", "list")
    return found | {
        str(n["id"]): (f"/run/netns/{n['name']}", n["name"]) for n in named if "id" in n
    }


def _host_behind(link: Any, end: End, namespace: str, machine: str) -> Iterator[TracedHost]:
    inside = "nsenter", f"--net={namespace}", "ip", "-json"
    for interface in _listed(*inside, "address"):
        if interface.get("ifindex") != link.get("link_index"):
            continue
        name = interface["ifname"]
        own = sorted(interface.get("addr_info", ()), key=lambda each: each["scope"] != "global")
        subnets = [
            f"{each['local']}/{each['prefixlen']}" for each in own if each["family"] == "inet"
        ]
        gateways = [
            r["gateway"] for r in _listed(*inside, "route", "show", "default") if "gateway" in r
        ]
        yield TracedHost(
            machine or name.removesuffix("-eth0"),
            mac_number(interface["address"]),
            tuple(ip_address(each["local"]) for each in own),
            end,
            subnet=IPv4Interface(subnets[0]).network if subnets else None,
            gateway=ip_address(gateways[0]) if gateways else None,
            machine=machine or re.sub(r"-eth\d+$", "", name),
        )


def _listed(*command: str) -> list[Any]:
    """Nothing if the command is missing, or may not look."""
    try:
        listing = json.loads(subprocess.run(command, capture_output=True, timeout=30).stdout)
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return []
    return list(listing["namespaces"] if isinstance(listing, dict) else listing)
