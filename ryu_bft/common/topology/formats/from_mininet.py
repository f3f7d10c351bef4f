"""From a Mininet `Topo` to the network that Mininet would make of it."""

import re
from ipaddress import IPv4Interface
from typing import Any

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.conditions import Conditions, LinkTraits
from ryu_bft.common.topology.draft import Draft, Plug, UsualHost, split_address
from ryu_bft.common.topology.formats.mininet_options import (
    MININET_PREFIX,
    TRAIT_OPTIONS,
    Options,
    link_traits,
    parse_dpid,
    unmet,
)
from ryu_bft.common.topology.model import DEFAULT_PREFIX, Topology
from ryu_bft.common.topology.reporting import Warn, located
from ryu_bft.common.topology.validate import is_gateway

_LINK_OPTIONS = {"node1", "node2", "port1", "port2", *TRAIT_OPTIONS}
_NETWORK_OPTIONS = {"topo", "controller", "ipBase", "autoSetMacs", "autoStaticArp"}
_VIA = re.compile(r"via\s+([\d.]+)(?:\s+dev\s+\S+)?|dev\s+\S+\s+via\s+([\d.]+)")


def convert(topo: Any, name: str, options: Options, warn: Warn) -> tuple[Topology, Conditions]:
    """`options` are those of `Mininet(...)`."""
    for node in topo.nodes(sort=False):
        if not isinstance(node, str):
            raise InputError(f"the node name {node!r} is not text; put it in quotes")
    conversion = _Conversion(topo, Draft(name, warn))
    draft, ignored = conversion.draft, conversion.ignored
    draft.has_short_macs |= bool(options.get("autoSetMacs"))
    ignored.update(f"{key} of Mininet()" for key in unmet(options, _NETWORK_OPTIONS))
    for switch in topo.switches():
        with located(f"switch {switch!r}"):
            conversion.add_switch(switch)
    for a, b, info in topo.links(sort=True, withInfo=True):
        with located(f"link from {a!r} to {b!r}"):
            conversion.add_link(a, b, info)
    conversion.add_hosts(options.get("ipBase"))

    topology = draft.resolve()
    if ignored:
        warn(f"these options have no effect: {', '.join(sorted(ignored))}")
    links = {(draft.names[key], port): each for (key, port), each in conversion.traits.items()}
    return topology, Conditions(links, bool(options.get("autoStaticArp")))


class _Conversion:
    def __init__(self, topo: Any, draft: Draft) -> None:
        self.draft, self._topo = draft, topo
        self.ignored: set[str] = set()
        self.traits: dict[tuple[str, int], LinkTraits] = {}
        # By the host's own port number, which orders its interfaces.
        self._plugs: dict[str, dict[int, Plug]] = {host: {} for host in topo.hosts()}

    def add_switch(self, switch: str) -> None:
        options = self._topo.nodeInfo(switch)
        self.draft.add_switch(switch, dpid=parse_dpid(options.get("dpid")))
        if number := re.search(r"\d+", switch):
            self.draft.usual_dpids[switch] = int(number[0])
        self._ignore(unmet(options, {"dpid"}), "a switch")

    def add_link(self, a: str, b: str, options: Options) -> None:
        ports, traits = (_port(options["port1"]), _port(options["port2"])), link_traits(options)
        if a in self._plugs and b in self._plugs:
            raise InputError("neither is a switch; add one between them with addSwitch")
        if a not in self._plugs and b not in self._plugs:
            self.draft.add_link(a, b, traits.capacity_bps, traits.delay_ms, ports)
            if traits.is_impaired:
                self.traits[a, ports[0]] = traits
            self._ignore(unmet(options, _LINK_OPTIONS), "a link")
            return
        host, switch, side = (a, b, 0) if a in self._plugs else (b, a, 1)
        if ports[side] in self._plugs[host]:
            raise InputError(f"port {ports[side]} of {host} is used twice; choose another")
        params, addr = f"params{side + 1}", f"addr{side + 1}"
        own = options.get(params) or {}
        self._plugs[host][ports[side]] = _addressed(
            Plug(switch, ports[1 - side]), own.get("ip"), own.get("mac") or options.get(addr)
        )
        if traits != LinkTraits():
            self.traits[switch, ports[1 - side]] = traits
        others = unmet(options, {*_LINK_OPTIONS, params, addr}) | unmet(own, {"ip", "mac"})
        self._ignore(others, "a host's link")

    def add_hosts(self, ip_base: object) -> None:
        hosts = {}
        for host, by_port in self._plugs.items():
            options = self._topo.nodeInfo(host)
            hosts[host] = [by_port[port] for port in sorted(by_port)]
            if sorted(by_port) != list(range(len(by_port))):
                self.ignored.add("the port number of a host (its interfaces count from eth0)")
            with located(f"host {host!r}"):
                hosts[host][:1] = (
                    _addressed(first, options.get("ip"), options.get("mac"))
                    for first in hosts[host][:1]
                )
        with located("ipBase"):
            base = _base(ip_base, [plug for plugs in hosts.values() for plug in plugs])
        prefix, first = base.network.prefixlen, int(base.ip) - int(base.network[0]) or 1
        # Mininet counts its hosts in the order of their names, whatever numbers those hold.
        for number, (host, plugs) in enumerate(hosts.items(), first):
            if number >= base.network.num_addresses - 1:
                raise InputError(f"ipBase {base} has no room for {host}; give a larger subnet")
            usual = UsualHost(str(base.network[0] + number), prefix, number)
            self.draft.usual_hosts[host] = usual
            if prefix == MININET_PREFIX:
                plugs = [plug if plug.ip else plug._replace(prefix=prefix) for plug in plugs]
            with located(f"host {host!r}"):
                self._add_host(host, plugs, usual[:2])

    def _add_host(self, host: str, plugs: list[Plug], usual: tuple[str, int]) -> None:
        options = self._topo.nodeInfo(host)
        route = _VIA.fullmatch(str(options.get("defaultRoute") or "").strip())
        gateway = route[1] or route[2] if route else ""
        is_reached = any(is_gateway(gateway, *((p.ip, p.prefix) if p.ip else usual)) for p in plugs)
        kept = {"ip", "mac", "pinned", *(["defaultRoute"] if is_reached else [])}
        self._ignore(unmet(options, kept), "a host")
        if not options.get("ip", True) and not all(plug.ip for plug in plugs):
            self._ignore({"ip=None"}, "a host")
        is_pinned = bool(options.get("pinned"))
        self.draft.add_host(host, plugs, gateway if is_reached else None, is_pinned)

    def _ignore(self, keys: set[str], where: str) -> None:
        self.ignored.update(f"{key} on {where}" for key in keys)


def _base(ip_base: object, plugs: list[Plug]) -> IPv4Interface:
    if ip_base:
        address, prefix = split_address(str(ip_base), MININET_PREFIX)
        return IPv4Interface((address, prefix))
    # Hosts that are given no address must still reach all of Mininet's 10.0.0.0/8.
    is_wide = any(p.prefix == MININET_PREFIX and re.match(r"10\.[^0]", p.ip or "") for p in plugs)
    return IPv4Interface(("10.0.0.0", MININET_PREFIX if is_wide else DEFAULT_PREFIX))


def _addressed(plug: Plug, ip: object, mac: object) -> Plug:
    if ip:
        address, prefix = split_address(str(ip), MININET_PREFIX)
        plug = plug._replace(ip=address, prefix=prefix)
    return plug._replace(mac=str(mac).lower()) if mac else plug


def _port(value: object) -> int:
    if not isinstance(value, int):
        raise InputError(f"the port {value!r} is not a number; pass options by name, as in bw=10")
    return value
