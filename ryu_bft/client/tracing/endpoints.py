"""The hosts at the two ends of a trace, and finding them by what a user types."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, ip_address, ip_interface

from ryu_bft.client.client import KnownHost
from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.model import End, Topology
from ryu_bft.common.topology.reporting import some_of, suggestion

IpAddress = IPv4Address | IPv6Address
_MAC = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", re.IGNORECASE)
_SPELLING = re.compile(r"(.+?)(?:%(\d{1,4}))?(?:@(.+):(\d{1,9}))?", re.ASCII | re.DOTALL)
HOW_TO_PLACE = "give it as IP,MAC@SWITCH:PORT"


@dataclass(frozen=True)
class TracedHost:
    """One interface of a host. Whatever is None is not known."""

    name: str
    mac: int | None = None
    addresses: tuple[IpAddress, ...] = ()
    at: End | None = None
    vlan: int = 0
    subnet: IPv4Network | None = None
    gateway: IpAddress | None = None
    # The host that has this interface, if it has several.
    machine: str = ""

    def is_same(self, other: "TracedHost") -> bool:
        return (self.mac, self.at, self.vlan) == (other.mac, other.at, other.vlan)

    def address(self, version: int) -> IpAddress | None:
        return next((each for each in self.addresses if each.version == version), None)


def mac_number(text: str) -> int:
    return int(re.sub("[:-]", "", text), 16)


def declared(topology: Topology) -> Iterator[TracedHost]:
    for host in topology.hosts:
        yield TracedHost(
            host.name,
            mac_number(host.mac),
            (ip_address(host.ip), ip_address(host.ip6)),
            (host.switch, host.port),
            subnet=IPv4Network(ip_interface(f"{host.ip}/{host.prefix}").network),
            gateway=ip_address(host.gateway) if host.gateway else None,
            machine=host.machine,
        )


def with_learned(hosts: Iterable[TracedHost], learned: Iterable[KnownHost]) -> list[TracedHost]:
    """The router knows best where a host is now, and which addresses it has taken since."""
    known = {(host.mac, host.vlan): host for host in hosts}
    for seen in learned:
        mac, vlan = mac_number(seen.mac), seen.vlan or 0
        host = known.get((mac, vlan), TracedHost(seen.name, mac, vlan=vlan))
        addresses = dict.fromkeys((*host.addresses, *map(ip_address, seen.addresses)))
        known[mac, vlan] = replace(host, addresses=(*addresses,), at=(seen.switch, seen.port))
    return list(known.values())


def find_endpoint(text: str, hosts: Sequence[TracedHost]) -> tuple[TracedHost, IpAddress | None]:
    """With the IP address that was typed, if any. An address need not be known."""
    spelt = _SPELLING.fullmatch(text.strip())
    words, vlan, switch, port = spelt.groups() if spelt else ("", None, None, None)
    typed, address = TracedHost(words, vlan=int(vlan or 0)), None
    found = [host for host in hosts if host.vlan == typed.vlan]
    for word in map(str.strip, words.split(",")):
        if _MAC.fullmatch(word):
            typed = replace(typed, mac=mac_number(word))
            found = [host for host in found if host.mac == typed.mac]
        elif parsed := _as_address(word):
            typed, address = replace(typed, name=word, addresses=(parsed,)), parsed
            found = [host for host in found if address in host.addresses]
        elif not (found := [host for host in found if word in (host.name, host.machine)]):
            where = f" in VLAN {typed.vlan}" if typed.vlan else ""
            raise InputError(f"there is no host {word!r}{where}; {_remedy(word, hosts)}")
    host = found[0] if found else typed
    return (replace(host, at=(switch, int(port or 0))) if switch else host), address


def _remedy(word: str, hosts: Sequence[TracedHost]) -> str:
    names = [host.name for host in hosts]
    if re.fullmatch(r"[^:]+:\d+|\[.+\]:\d+", word):
        return "give a TCP or UDP port with --port"
    if prefix := re.search(r"/\d+$", word):
        return f"give the address without its {prefix[0]}"
    if word not in names and (close := suggestion(word, names)):
        return close
    examples = f", such as {some_of(names)}" if names else ""
    return (
        f"give an IP or MAC address, or a host's name{examples}. If the cluster does not know it, "
        f"{HOW_TO_PLACE}"
    )


def _as_address(word: str) -> IpAddress | None:
    with suppress(ValueError):
        return ip_address(word)
    return None
