"""Mininet's calls at the prompt, each also made a change to the replicated topology."""

from collections.abc import Callable, Sequence
from ipaddress import IPv6Address
from itertools import count
from typing import Any, Protocol

from msgspec.structs import replace

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.draft import DEFAULT_CAPACITY_BPS
from ryu_bft.common.topology.edit import Edit, edited, ends_of
from ryu_bft.common.topology.formats.mininet_options import parse_dpid
from ryu_bft.common.topology.model import Host, Link, Switch, Topology
from ryu_bft.common.topology.validate import validate
from ryu_bft.lab.emulation.console.editor import Editor, check_options


class Declare(Protocol):
    def __call__(self, change: Callable[[Topology], Topology], is_wired: bool) -> None: ...


class DeclaringEditor(Editor):
    def __init__(self, plain: Editor, declare: Declare) -> None:
        super().__init__(plain.network, plain.net, plain.bridges)
        self._plain = plain
        self._declare = declare

    def add_switch(self, name: str, options: dict[str, Any]) -> Any:
        check_options("addSwitch", options, ("dpid",))
        self.check_new_name(name)
        dpid = parse_dpid(options.get("dpid"))

        def change(old: Topology) -> Topology:
            taken = {switch.dpid for switch in old.switches}
            free = (number for number in count(_number_in(name)) if number not in taken)
            return _valid(old, Edit(switches=(Switch(name, name, dpid or next(free)),)))

        self._declare(change, is_wired=False)
        return self.node(name)

    def remove_switch(self, switch: Any) -> None:
        """Its hosts go with it."""

        def change(old: Topology) -> Topology:
            on_it = {h.machine for h in old.hosts if h.switch == switch.name}
            links = tuple(link for link in old.links if switch.name not in (link.a, link.b))
            rest = replace(_without_hosts(old, on_it), links=links)
            return _valid(rest, Edit(removed_switches=(switch.name,)))

        self._declare(change, is_wired=False)

    def remove_host(self, host: Any) -> None:
        self._declare(lambda old: _without_hosts(old, {host.name}), is_wired=True)
        self._plain.remove_host(host)

    def add_link(
        self, ends: Sequence[Any], wanted: Sequence[int | None], options: dict[str, Any]
    ) -> Any:
        cable = super().add_link(ends, wanted, options)
        try:
            self._declare(lambda old: _valid(old, self._addition(old, cable)), True)
        except RyuBftError as error:
            if error.exit_code != RyuBftError.exit_code:
                super().remove_link(cable)
            raise
        return cable

    def remove_link(self, link: Any) -> None:
        at = {_port_of(own) for own in (link.intf1, link.intf2)} if link in self.net.links else ()

        def change(old: Topology) -> Topology:
            with_legs = {host.part_of for host in old.hosts}
            hosts = {h.name for h in old.hosts if (h.switch, h.port) in at} - with_legs
            links = tuple(each for each in old.links if set(ends_of(each)) != at)
            return replace(_without_hosts(old, hosts), links=links)

        self._declare(change, is_wired=True)
        super().remove_link(link)

    def _addition(self, old: Topology, cable: Any) -> Edit:
        """Of a host, only the first link is declared. Any other is learned when it speaks."""
        plug, own = sorted(
            (cable.intf1, cable.intf2), key=lambda e: e.node.name not in self.bridges
        )
        switch, port = _port_of(plug)
        if own.node.name in self.bridges:
            capacity = cable.traits.capacity_bps or DEFAULT_CAPACITY_BPS
            far, far_port = _port_of(own)
            return Edit(links=(Link(switch, far, port, far_port, capacity, cable.traits.delay_ms),))
        name = own.node.name
        if switch not in self.bridges or len(own.node.intfs) > 1 or not own.ip:
            return Edit()
        taken = {host.ip6 for host in old.hosts}
        addresses = (str(IPv6Address(f"fd00::{n % 10_000}")) for n in count(_number_in(name)))
        ip6 = next(address for address in addresses if address not in taken | {"fd00::"})
        own.node.cmd(f"ip address add {ip6}/64 dev {own.name} nodad")
        prefix = int(own.prefixLen)
        return Edit(hosts=(Host(name, switch, port, own.mac, own.ip, ip6, prefix),))


def _valid(old: Topology, edit: Edit) -> Topology:
    validate(new := edited(old, edit))
    return new


def _without_hosts(old: Topology, names: set[str]) -> Topology:
    return replace(old, hosts=tuple(h for h in old.hosts if h.machine not in names))


def _port_of(interface: Any) -> tuple[str, int]:
    return interface.node.name, interface.node.ports[interface]


def _number_in(name: str) -> int:
    return int(name[1:]) if name[1:].isdigit() and int(name[1:]) else 1
