"""What holds for every resolved topology, wherever it came from."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.model import Host, Link, Switch, Topology
from ryu_bft.common.units import MAX_BANDWIDTH_BPS, MAX_DELAY_MS

MAX_SWITCHES = 2_000
MAX_LINKS = 20_000
MAX_HOSTS = 8_192
MAX_LABEL_LENGTH = 200
MAX_PORT = 0xFEFF  # Open vSwitch keeps the higher numbers for itself
# Where hosts get addresses that the file leaves open.
HOST_NETWORK = IPv4Network("10.0.0.0/16")
HOST_NETWORK6 = IPv6Network("fd00::/64")

NAME_RULE = (
    "a name has up to 9 letters, digits, '-' or '_', starts with a letter, "
    "and is not reserved, as c1, c2, ... and admin are"
)
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,8}")
# The cluster's own identities, then names that Linux takes or that look like a port's.
_RESERVED = re.compile(r"c\d+|admin|client|reassigner|authority|lo|all|default|.*-eth\d+")
_UNICAST_MAC = re.compile(r"(?!00(:00){5})[0-9a-f][02468ace](:[0-9a-f]{2}){5}")
_MAX_INTERFACE_NAME = 15


def is_safe_name(name: str) -> bool:
    """Whether it can serve in interface names, file names and shell commands."""
    return bool(_NAME.fullmatch(name)) and not _RESERVED.fullmatch(name.lower())


def is_host_address(text: str, prefix: int = 32) -> bool:
    try:
        address = IPv4Address(text)
        network = IPv4Network((text, prefix), strict=False)
    except ValueError:
        return False
    if address.is_loopback or not 0 < address.packed[0] < 224:
        return False
    return prefix > 30 or address not in (network[0], network[-1])


def is_gateway(text: str, ip: str, prefix: int) -> bool:
    """Whether a host with this address can reach it directly."""
    if text == ip or not (is_host_address(text, prefix) and is_host_address(ip, prefix)):
        return False
    return IPv4Address(text) in IPv4Network((ip, prefix), strict=False)


def _is_host_address6(text: str) -> bool:
    try:
        address = IPv6Address(text)
    except ValueError:
        return False
    is_canonical = str(address) == text and "%" not in text
    is_inside = address in HOST_NETWORK6 and address not in (HOST_NETWORK6[0], HOST_NETWORK6[-1])
    return is_canonical and is_inside


def is_host_mac(text: str) -> bool:
    return bool(_UNICAST_MAC.fullmatch(text))


def check_size(switches: int = 0, links: int = 0, hosts: int = 0) -> None:
    for what, count, limit in (
        ("switches", switches, MAX_SWITCHES),
        ("links", links, MAX_LINKS),
        ("hosts", hosts, MAX_HOSTS),
    ):
        _require(count <= limit, f"more than the limit of {limit:,} {what}; use a smaller network")


def validate(topology: Topology) -> None:
    """Raise InputError at the first thing that is wrong."""
    switches, links, hosts = topology.switches, topology.links, topology.hosts
    _require(bool(switches), "there are no switches; add at least one")
    check_size(len(switches), len(links), len(hosts))
    _check_label(topology.name)

    names = [switch.name for switch in switches] + [host.name for host in hosts if not host.part_of]
    for name in names:
        _require(is_safe_name(name), f"{name!r} cannot be a name; {NAME_RULE}")
    _check_unique("name", (name.lower() for name in names))
    _check_further_links(hosts)

    for switch in switches:
        _check_switch(switch)
    for link in links:
        _check_link(link)
    for host in hosts:
        _check_host(host)
    _check_unique("datapath id", (switch.dpid for switch in switches))
    _check_unique("MAC address", (host.mac for host in hosts))
    _check_unique("address", (address for host in hosts for address in (host.ip, host.ip6)))
    _check_ports(topology)


def _check_switch(switch: Switch) -> None:
    where = f"switch {switch.name}"
    _check_label(switch.label)
    _require(0 < switch.dpid < 2**64, f"{where}: dpid must be from 1 to 2**64 - 1")
    if switch.latitude is None or switch.longitude is None:
        _require(
            switch.latitude is switch.longitude,
            f"{where}: give both latitude and longitude, or neither",
        )
    else:
        _require(abs(switch.latitude) <= 90, f"{where}: latitude must be from -90 to 90")
        _require(abs(switch.longitude) <= 180, f"{where}: longitude must be from -180 to 180")


def _check_link(link: Link) -> None:
    where = f"link from {link.a!r} to {link.b!r}"
    _require(link.a != link.b, f"{where}: a link must join two different switches")
    _require(
        0 < link.capacity_bps <= MAX_BANDWIDTH_BPS,
        f"{where}: capacity must be from 1 to {MAX_BANDWIDTH_BPS:,} bit/s",
    )
    _require(
        0 <= link.delay_ms <= MAX_DELAY_MS, f"{where}: delay must be from 0 to {MAX_DELAY_MS} ms"
    )


def _check_host(host: Host) -> None:
    where = f"host {host.name}"
    _require(
        is_host_mac(host.mac),
        f"{where}: mac {host.mac!r} must be a unicast address, such as 02:00:00:00:00:01",
    )
    _require(0 < host.prefix <= 32, f"{where}: the prefix length must be from 1 to 32")
    _require(
        is_host_address(host.ip, host.prefix),
        f"{where}: ip {host.ip!r} must be a host's address in its IPv4 subnet, "
        "such as 10.0.0.1 or 192.168.1.10/24",
    )
    _require(
        _is_host_address6(host.ip6),
        f"{where}: ip6 {host.ip6!r} must be a host's address in {HOST_NETWORK6}",
    )
    _require(
        host.gateway is None or is_gateway(host.gateway, host.ip, host.prefix),
        f"{where}: gateway {host.gateway!r} must be another address in the subnet of "
        f"{host.ip}/{host.prefix}",
    )


def _check_further_links(hosts: Sequence[Host]) -> None:
    counts = {host.name: 0 for host in hosts if not host.part_of}
    for host in hosts:
        if host.part_of is not None:
            _require(host.part_of in counts, f"there is no host {host.part_of!r}; add it")
            counts[host.part_of] += 1
            name = f"{host.part_of}-eth{counts[host.part_of]}"
            _require(host.name == name, f"the link {host.name!r} of a host must be named {name}")
            _require(
                len(name) <= _MAX_INTERFACE_NAME,
                f"{name} is too long for an interface name; shorten the host's name",
            )


def _check_ports(topology: Topology) -> None:
    switches = {switch.name for switch in topology.switches}
    ports = [(host.switch, host.port) for host in topology.hosts]
    for link in topology.links:
        ports += [(link.a, link.a_port), (link.b, link.b_port)]
    for switch, port in ports:
        _require(switch in switches, f"there is no switch {switch!r}; add it")
        _require(0 < port <= MAX_PORT, f"switch {switch}: ports must be from 1 to {MAX_PORT}")
        _require(
            len(f"{switch}-eth{port}") <= _MAX_INTERFACE_NAME,
            f"{switch}-eth{port} is too long for an interface name; shorten the switch's name",
        )
    _check_unique("port", (f"{switch}-eth{port}" for switch, port in ports))


def _check_label(label: str) -> None:
    _require(
        len(label) <= MAX_LABEL_LENGTH,
        f"the label starting {label[:20]!r} is too long; use at most {MAX_LABEL_LENGTH} characters",
    )
    _require(
        not re.search("[\ud800-\udfff]", label), f"the label {label!r} is not Unicode; retype it"
    )


def _check_unique(what: str, values: Iterable[Hashable]) -> None:
    for value, count in Counter(values).items():
        _require(count == 1, f"the {what} {value} is used {count} times; make each one different")


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)
