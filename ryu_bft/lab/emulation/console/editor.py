"""Adds and removes hosts and cables while the network runs, as Mininet's Python calls ask."""

import re
from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from ryu_bft.common.errors import InputError, RefusedError
from ryu_bft.common.topology.conditions import LinkTraits
from ryu_bft.common.topology.draft import split_address
from ryu_bft.common.topology.formats.mininet_options import (
    MININET_PREFIX,
    TRAIT_OPTIONS,
    link_traits,
)
from ryu_bft.common.topology.validate import (
    HOST_NETWORK,
    MAX_PORT,
    NAME_RULE,
    is_host_mac,
    is_safe_name,
)
from ryu_bft.lab.emulation.console.mininet_parts import Link, Net, interface_name
from ryu_bft.lab.emulation.console.operations import Operations
from ryu_bft.lab.emulation.devices import interfaces
from ryu_bft.lab.emulation.devices.cables import Cable, End
from ryu_bft.lab.emulation.devices.namespaces import ip, run
from ryu_bft.lab.emulation.devices.ovs import Bridge

_HOST_OPTIONS = ("ip", "mac", "defaultRoute")
_LINK_OPTIONS = (*TRAIT_OPTIONS, "intfName1", "intfName2", "params1", "params2", "addr1", "addr2")
_INTERFACE_NAME = re.compile(r"\w[\w.-]{0,14}", re.ASCII)
_NO_REPLICAS = "switches change with the topology, and there are no replicas here to change it"


class Editor:
    def __init__(self, network: Operations, net: Net, bridges: Mapping[str, Bridge]) -> None:
        self.network = network
        self.net = net
        self.bridges = bridges

    def node(self, node: Any) -> Any:
        """From a node or its name."""
        self.network.locate(str(node))
        return self.net.nameToNode[str(node)]

    def is_running(self, switch: Any) -> bool:
        return self.bridges[switch.name].running

    def check_new_name(self, name: str) -> None:
        if not (isinstance(name, str) and is_safe_name(name)):
            raise InputError(f"{name!r} cannot be a name; {NAME_RULE}")
        if name in self.net.nameToNode:
            raise InputError(f"there is a node named {name} already; choose another name")

    def add_switch(self, name: str, options: dict[str, Any]) -> Any:
        raise RefusedError(_NO_REPLICAS)

    def remove_switch(self, switch: Any) -> None:
        raise RefusedError(_NO_REPLICAS)

    def add_host(self, name: str, cls: Any, options: dict[str, Any]) -> Any:
        """It gets its address with its first link."""
        self.check_new_name(name)
        check_options("addHost", options, _HOST_OPTIONS)
        options = _checked_addresses({"ip": self._free_address(name)} | options)
        with self.network.changing():
            host = self.net.nameToNode[name] = (cls or self.net.host)(name, **options)
            self.net.hosts.append(host)
            interfaces.prepare(host.pid, is_host=True)
            self.network.note_host(name, [])
        return host

    def unplug(self, node: Any) -> None:
        for own in node.intfList():
            if own.link:
                self.remove_link(own.link)

    def remove_host(self, host: Any) -> None:
        self.unplug(host)
        with self.network.changing():
            self.net.hosts.remove(host)
            del self.net.nameToNode[host.name]
            self.network.note_host(host.name, None)
            host.shell.kill()
            host.cleanup()

    def add_link(
        self, ends: Sequence[Any], wanted: Sequence[int | None], options: dict[str, Any]
    ) -> Any:
        """Unlike Mininet's, it also attaches the ports and gives a new host its address."""
        check_options("addLink", options, _LINK_OPTIONS)
        a, b = nodes = [self.node(end) for end in ends]
        if a is b:
            raise InputError("a link joins two different nodes")
        traits = link_traits(options)
        settings = [
            _checked_addresses({"mac": options.get(f"addr{n}"), **options.get(f"params{n}", {})})
            for n in "12"
        ]
        names = [options.get("intfName1"), options.get("intfName2")]
        with self.network.changing():
            for node, port, name in zip(nodes, wanted, names, strict=True):
                self._check_end(node, port, name)
            link = self.connect(nodes, wanted, traits, names)
            for own, setting in zip((link.intf1, link.intf2), settings, strict=True):
                self.bring_up(own, setting)
        return link

    def connect(
        self,
        nodes: Sequence[Any],
        wanted: Sequence[int | None],
        traits: LinkTraits,
        names: Sequence[str | None] = (None, None),
    ) -> Any:
        """Only the cable. Each end is still to be brought up."""
        with self.network.changing():
            ports = [self._take_port(node, port) for node, port in zip(nodes, wanted, strict=True)]
            devices = [
                End(node.pid, name or interface_name(node.name, port))
                for node, port, name in zip(nodes, ports, names, strict=True)
            ]
            self.network.lay(Cable(devices[0], devices[1], traits))
            link = Link(
                nodes[0], nodes[1], ports[0], ports[1], intfName1=names[0], intfName2=names[1]
            )
            link.traits = traits
            self.net.links.append(link)
        return link

    def remove_link(self, link: Any) -> None:
        if link not in self.net.links:
            raise InputError("there is no such link; `py net.links` lists them")
        with self.network.changing():
            for own in link.intf1, link.intf2:
                bridge = self.bridges.get(own.node.name)
                if bridge and own.name in bridge.ports():
                    bridge.remove_port(own.name)
                # A veth takes its peer along. A tap does not.
                if own.name in _devices(own.node):
                    ip(own.node.pid, [f"link delete dev {own.name}"])
                own.node.delIntf(own)
            self.net.links.remove(link)

    def attach(self, switch: Any, name: str) -> None:
        with self.network.changing():
            self._check_device(switch, name)
            if name not in self.bridges[switch.name].ports():
                self._attach(switch, name)

    def detach(self, switch: Any, name: str) -> None:
        with self.network.changing():
            self._check_device(switch, name)
            if name in self.bridges[switch.name].ports():
                self.bridges[switch.name].remove_port(name)

    def _attach(self, switch: Any, name: str) -> None:
        port = switch.ports.get(switch.nameToIntf.get(name)) or self.network.new_port(switch.name)
        ip(switch.pid, [f"link set dev {name} up"])
        self.bridges[switch.name].add_port(port, name)

    def bring_up(self, own: Any, settings: dict[str, Any]) -> None:
        node = own.node
        if node.name in self.bridges:
            self._attach(node, own.name)
            return
        interfaces.bring_up(End(node.pid, own.name))
        if len(node.intfs) == 1:
            node.configDefault(**settings)
        else:
            own.config(**settings)
        own.updateAddr()

    def _take_port(self, node: Any, wanted: int | None) -> int:
        if node.name in self.bridges:
            return self.network.new_port(node.name, wanted)
        return int(node.newPort()) if wanted is None else wanted

    def _check_end(self, node: Any, port: int | None, name: str | None) -> None:
        is_switch = node.name in self.bridges
        if is_switch:
            self._check_running(node)
        if port is not None:
            if not (isinstance(port, int) and is_switch <= port <= MAX_PORT):
                raise InputError(f"{port!r} is not a port; pass options by name, as in bw=10")
            if port in node.intfs or port in self.network.control_ports(node.name):
                raise InputError(f"port {port} of {node} is taken; choose another")
        if name is not None and (not _INTERFACE_NAME.fullmatch(name) or name in _devices(node)):
            raise InputError(f"{node} cannot have a new interface {name!r}; choose another name")

    def _check_device(self, switch: Any, name: str) -> None:
        self._check_running(switch)
        if name not in _devices(switch):
            known = ", ".join(switch.intfNames())
            raise InputError(f"{switch} has no interface {name!r}; it has {known}")

    def _check_running(self, switch: Any) -> None:
        if not self.is_running(switch):
            raise RefusedError(f"{switch} is down; first type `switch {switch} up`")

    def _free_address(self, name: str) -> str:
        """h9 gets 10.0.0.9 if it can, as it would in a topology."""
        taken = {own.ip for host in self.net.hosts for own in host.intfList()}
        taken |= {
            str(host.params.get("ip")).partition("/")[0]
            for host in self.net.hosts
            if not host.intfs
        }
        number = re.fullmatch(r"h([1-9]\d?|1\d\d)", name)
        candidates = (str(HOST_NETWORK[n]) for n in count(int(number[1]) if number else 1))
        return next(address for address in candidates if address not in taken)


def _devices(node: Any) -> list[str]:
    lines = run(node.pid, "ip", "-brief", "link").splitlines()
    return [line.split()[0].partition("@")[0] for line in lines]


def check_options(call: str, options: Mapping[str, object], known: Sequence[str]) -> None:
    if unknown := sorted(options.keys() - set(known)):
        raise InputError(f"{call} has no option {unknown[0]} here; it takes {', '.join(known)}")


def _checked_addresses(options: dict[str, Any]) -> dict[str, Any]:
    options = {key: value for key, value in options.items() if value is not None}
    if "ip" in options:
        address, prefix = split_address(str(options["ip"]), MININET_PREFIX)
        options["ip"] = f"{address}/{prefix}"
    if "mac" in options and not is_host_mac(str(options["mac"]).lower()):
        raise InputError(f"mac {options['mac']!r} must be unicast, such as 02:00:00:00:00:09")
    return options
