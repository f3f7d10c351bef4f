"""How a host's and a switch's network stacks are set up."""

import socket
import time
from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

from ryu_bft.common.openflow.rules import IPV4
from ryu_bft.common.packets import gratuitous_arp
from ryu_bft.common.topology.model import Host
from ryu_bft.deployment.control_plan import CONTROL_SUBNET, Endpoint
from ryu_bft.lab.emulation.devices.cables import End
from ryu_bft.lab.emulation.devices.namespaces import ip, network_of, run, set_sysctls

HOST_PREFIX6 = 64
CONTROL_MTU = 1496  # leaves room for a detour's VLAN tag

_HOST_SYSCTLS = {
    "ipv6/conf/all/accept_dad": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/default/router_solicitations": 0,
    "ipv6/conf/default/keep_addr_on_down": 1,
}
# Each address is answered for on its own link only, or it would seem to be in two places.
_ROUTER_SYSCTLS = {
    "ipv4/ip_forward": 1,
    "ipv4/conf/all/arp_ignore": 1,
    "ipv4/conf/all/arp_announce": 2,
}
_FIRST_ROUTING_TABLE = 1000
# On the userspace datapath a switch's own stack also hears every port, and must not answer.
_SILENT_SYSCTLS = {
    "ipv6/conf/default/disable_ipv6": 1,
    "ipv4/conf/all/arp_ignore": 8,
    "ipv4/conf/all/rp_filter": 1,
    "ipv4/conf/default/rp_filter": 1,
    "ipv4/ip_forward": 0,
}


def prepare(pid: int, is_host: bool) -> None:
    """Call this before the node has interfaces: they inherit the settings."""
    set_sysctls(pid, _HOST_SYSCTLS if is_host else _SILENT_SYSCTLS)


def configure_host(links: Sequence[tuple[End, Host]]) -> None:
    """A host with several links forwards between them."""
    if len(links) > 1:
        set_sysctls(links[0][0].pid, _ROUTER_SYSCTLS)
    subnets = []
    for number, (end, host) in enumerate(links):
        device, metric = f"dev {end.interface}", f"metric {number}"
        commands = [f"address add {host.ip}/{host.prefix} broadcast + {device} {metric}"]
        if Path("/proc/sys/net/ipv6").exists():
            commands.append(f"address add {host.ip6}/{HOST_PREFIX6} {device} nodad")
        if host.gateway:
            commands.append(f"route add default via {host.gateway} {device}")
        subnet = IPv4Network((host.ip, host.prefix), strict=False)
        if subnet in subnets:
            # Or its replies would leave by the first link in that subnet.
            table = f"table {_FIRST_ROUTING_TABLE + number}"
            commands += f"route add {subnet} {device} {table}", f"rule add from {host.ip} {table}"
        subnets.append(subnet)
        bring_up(end, f"address {host.mac}", commands)


def configure_control(end: End, endpoint: Endpoint, peers: Iterable[Endpoint]) -> None:
    commands = [f"address add {endpoint.ip}/{CONTROL_SUBNET.prefixlen} dev {end.interface}"]
    bring_up(end, f"address {endpoint.mac} mtu {CONTROL_MTU}", commands + _neighbours(end, peers))


def introduce(end: End, peers: Iterable[Endpoint | Host]) -> None:
    ip(end.pid, _neighbours(end, peers))


def in_subnet_of(host: Host, hosts: Iterable[Host]) -> list[Host]:
    subnet = IPv4Network((host.ip, host.prefix), strict=False)
    return [each for each in hosts if each != host and IPv4Address(each.ip) in subnet]


def _neighbours(end: End, peers: Iterable[Endpoint | Host]) -> list[str]:
    device = f"dev {end.interface} nud permanent"
    return [f"neighbour replace {peer.ip} lladdr {peer.mac} {device}" for peer in peers]


def announce(end: End, mac_text: str, ip_text: str) -> None:
    """Send a gratuitous ARP request, twice, as a host does when it is plugged in."""
    frame = gratuitous_arp(mac_text, ip_text)
    with network_of(end.pid), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        raw.sendto(frame, (end.interface, 0))
        time.sleep(0.1)
        raw.sendto(frame, (end.interface, 0))


def ipv4_socket(pid: int, mac_text: str) -> socket.socket:
    """It sends whole frames from the interface with that address, and hears those of IPv4."""
    with network_of(pid):
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        for _, name in socket.if_nameindex():
            raw.bind((name, IPV4))
            if raw.getsockname()[-1].hex(":") == mac_text:
                break
    return raw


def bring_up(end: End, settings: str = "", commands: Sequence[str] = ()) -> None:
    # Nothing on the way would fill in checksums or cut up large segments, and TCP would hang.
    run(end.pid, "ethtool", "-K", end.interface, "tx", "off")
    ip(end.pid, ["link set lo up", f"link set dev {end.interface} {settings} up", *commands])
