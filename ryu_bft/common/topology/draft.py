"""A network as a file describes it. Resolving it gives out names, ports and addresses."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from ipaddress import IPv4Address, IPv4Interface
from itertools import count
from typing import NamedTuple

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology import running
from ryu_bft.common.topology.model import (
    DEFAULT_PREFIX,
    Host,
    Link,
    Position,
    Switch,
    Topology,
    distance_km,
    fibre_delay_ms,
)
from ryu_bft.common.topology.reporting import Warn, some_of, suggestion
from ryu_bft.common.topology.validate import (
    HOST_NETWORK,
    MAX_HOSTS,
    NAME_RULE,
    check_size,
    is_gateway,
    is_safe_name,
    validate,
)

DEFAULT_CAPACITY_BPS = 10**9
# `emulate --mac`. Each format has a parser of its own, and only the draft needs to know.
wants_short_macs = ContextVar("wants_short_macs", default=False)


class _SwitchDraft(NamedTuple):
    label: str | None
    position: Position | None
    dpid: int | None


class _LinkDraft(NamedTuple):
    a: str
    b: str
    capacity_bps: int | None
    delay_ms: float | None
    ports: tuple[int | None, int | None]


class Plug(NamedTuple):
    """One link of a host. What is None is given out."""

    switch: str
    port: int | None = None
    ip: str | None = None
    prefix: int = DEFAULT_PREFIX
    mac: str | None = None
    ip6: str | None = None


class UsualHost(NamedTuple):
    """What Mininet would give a host: an address, and the number that `--mac` goes by."""

    ip: str
    prefix: int
    number: int


class _HostDraft(NamedTuple):
    plugs: Sequence[Plug]
    gateway: str | None = None
    pinned: bool = False


class Draft:
    """Nodes go by the file's own keys. A key that is safe as a name becomes the name."""

    def __init__(self, name: str, warn: Warn, renames_lookalikes: bool = False) -> None:
        """Keys that differ only in case are an error, unless `renames_lookalikes`."""
        self._renames_lookalikes = renames_lookalikes
        # For the hosts that are added if the file has none.
        self.pins_hosts = False
        # For what neither the file nor the running network states.
        self.usual_dpids: dict[str, int] = {}
        self.usual_hosts: dict[str, UsualHost] = {}
        # For each key, once it is resolved.
        self.names: dict[str, str] = {}
        self._name = name
        self._warn = warn
        self._switches: dict[str, _SwitchDraft] = {}
        self._hosts: dict[str, _HostDraft] = {}
        self._plugs = 0
        self._links: list[_LinkDraft] = []
        self._self_loops: list[str] = []
        self._running = running.current.get()
        macs = [host.mac for host in self._running.hosts.values()] if self._running else []
        self.has_short_macs = wants_short_macs.get() or (
            bool(macs) and all(mac.startswith("00:00:00:") for mac in macs)
        )

    def add_switch(
        self,
        key: str,
        label: str | None = None,
        position: Position | None = None,
        dpid: int | None = None,
    ) -> None:
        self._check_new(key)
        check_size(switches=len(self._switches) + 1)
        if position and not (abs(position.latitude) <= 90 and abs(position.longitude) <= 180):
            raise InputError("latitude must be from -90 to 90, and longitude from -180 to 180")
        self._switches[key] = _SwitchDraft(label or None, position, dpid)

    def add_link(
        self,
        a: str,
        b: str,
        capacity_bps: int | None = None,
        delay_ms: float | None = None,
        ports: tuple[int | None, int | None] = (None, None),
    ) -> None:
        """With no delay given, it follows from the switches' positions, or else is zero."""
        label, _ = self._switch(a).label or a, self._switch(b)
        check_size(links=len(self._links) + 1)
        if a == b:
            self._self_loops.append(label)
            return
        self._links.append(_LinkDraft(a, b, capacity_bps, delay_ms, ports))

    def add_host(
        self, key: str, plugs: Sequence[Plug], gateway: str | None = None, pinned: bool = False
    ) -> None:
        self._check_new(key)
        if not plugs:
            raise InputError("has 0 links; link it to a switch")
        for plug in plugs:
            self._switch(plug.switch)
        self._plugs += len(plugs)
        check_size(hosts=self._plugs)
        self._hosts[key] = _HostDraft(plugs, gateway, pinned)

    def resolve(self) -> Topology:
        names = self.names = self._give_names()
        if self._running:
            self._keep_what_is_unstated(self._running, names)
        self._take_usual_dpids()
        self._take_usual_addresses()
        numbers = dict(zip(self._switches, _numbers(self._switch_wishes(names)), strict=True))
        switches = tuple(
            Switch(
                names[key], switch.label or key, numbers[key], *(switch.position or (None, None))
            )
            for key, switch in self._switches.items()
        )
        ports = self._ports(names)
        hosts = tuple(self._resolve_hosts(names, ports))
        links = tuple(
            Link(
                names[link.a],
                names[link.b],
                ports.take(link.a, link.ports[0]),
                ports.take(link.b, link.ports[1]),
                link.capacity_bps or DEFAULT_CAPACITY_BPS,
                self._delay(link),
            )
            for link in self._links
        )
        topology = Topology(self._name, switches, links, hosts)
        validate(topology)
        if self._self_loops:
            self._warn(
                f"dropped {len(self._self_loops)} self-loop(s), at {some_of(self._self_loops)}"
            )
        return topology

    def _delay(self, link: _LinkDraft) -> float:
        here, there = self._switches[link.a].position, self._switches[link.b].position
        if link.delay_ms is None and here and there:
            return fibre_delay_ms(distance_km(here, there))
        return link.delay_ms or 0.0

    def _keep_what_is_unstated(self, now: running.Running, names: dict[str, str]) -> None:
        unusual = []
        for key, switch in self._switches.items():
            if old := now.switches.get(names[key]):
                place = None if old.latitude is None else Position(old.latitude, old.longitude or 0)
                dpid = old.dpid if switch.dpid is None else switch.dpid
                if switch.dpid is None and self.usual_dpids.get(key, dpid) != dpid:
                    unusual.append(f"{key} has {dpid}")
                label = switch.label or old.label
                self._switches[key] = _SwitchDraft(label, switch.position or place, dpid)
        if unusual:
            self._warn(f"datapath ids stay as they run, not as Mininet's: {some_of(unusual)}")
        wishes = [(names[link.a], names[link.b], *link.ports) for link in self._links]
        for index, (wish, same) in enumerate(now.match_links(wishes)):
            link = self._links[index] = self._links[index]._replace(ports=wish[2:])
            if same:
                self._links[index] = link._replace(
                    capacity_bps=link.capacity_bps or same.capacity_bps,
                    delay_ms=same.delay_ms if link.delay_ms is None else link.delay_ms,
                )
        for key, host in self._hosts.items():
            plugs = [
                _kept(plug, now.hosts.get(_interface(names[key], index)), names[plug.switch])
                for index, plug in enumerate(host.plugs)
            ]
            self._hosts[key] = host._replace(plugs=plugs)

    def _take_usual_dpids(self) -> None:
        taken, denied = {0, *(switch.dpid for switch in self._switches.values())}, []
        # Of a1 and s1, the second has the better claim.
        for key in sorted(self.usual_dpids, key=lambda key: _number_in(key, "s") is None):
            if self._switches[key].dpid is not None:
                continue
            if (dpid := self.usual_dpids[key]) in taken:
                denied.append(key)
            else:
                self._switches[key] = self._switches[key]._replace(dpid=dpid)
                taken.add(dpid)
        if denied:
            self._warn(
                f"Mininet would give {some_of(denied)} a datapath id that is 0 or taken, so each "
                "gets a free one; choose them with dpid="
            )

    def _take_usual_addresses(self) -> None:
        taken = self._given_addresses()
        # Those whose usual address is free choose first.
        for key, usual in sorted(self.usual_hosts.items(), key=lambda each: each[1].ip in taken):
            plug, *further = self._hosts[key].plugs
            if not plug.ip:
                addresses = (str(IPv4Address(usual.ip) + step) for step in count())
                ip = next(each for each in addresses if each not in taken)
                plug = plug._replace(ip=ip, prefix=usual.prefix)
            if self.has_short_macs and not plug.mac and self._mac(usual.number) not in taken:
                plug = plug._replace(mac=self._mac(usual.number))
            taken |= {plug.ip, plug.mac}
            self._hosts[key] = self._hosts[key]._replace(plugs=[plug, *further])

    def _given_addresses(self) -> set[str | None]:
        plugs = [plug for host in self._hosts.values() for plug in host.plugs]
        given = {address for plug in plugs for address in (plug.ip, plug.mac, plug.ip6)}
        for old in self._running.hosts.values() if self._running else ():
            given |= {old.ip, old.mac, old.ip6}
        return given

    def _mac(self, number: int) -> str:
        return ("00:" if self.has_short_macs else "02:") + number.to_bytes(5, "big").hex(":")

    def _give_names(self) -> dict[str, str]:
        keys = [*self._switches, *self._hosts]
        names = {key: key for key in keys if is_safe_name(key)}
        if self._renames_lookalikes:
            firsts = {key.lower(): key for key in reversed(names)}
            names = {key: key for key in firsts.values()}
        names |= self._names_by_label(names)
        taken = {name.lower() for name in names.values()}
        renamed = []
        for prefix, group in (("s", self._switches), ("h", self._hosts)):
            for position, key in enumerate(group, 1):
                if key not in names:
                    names[key] = _free_name(prefix, position, taken)
                    # Numbers are a file's internal ids: nobody expects them to be kept.
                    if not key.isdigit():
                        renamed.append(f"{key!r} is {names[key]}")
        if not self._hosts and not (self._running and not self._running.hosts):
            self._add_default_hosts(names, taken)
        if renamed:
            self._warn(f"renamed: {some_of(renamed)}; {NAME_RULE}")
        return names

    def _names_by_label(self, names: dict[str, str]) -> dict[str, str]:
        """A switch that the file gives no name keeps the one that it runs under."""
        by_label: dict[str, list[str]] = defaultdict(list)
        for switch in self._running.topology.switches if self._running else ():
            if switch.name not in names:
                by_label[switch.label].append(switch.name)
        return {
            key: by_label[switch.label or key].pop(0)
            for key, switch in self._switches.items()
            if key not in names and by_label[switch.label or key]
        }

    def _add_default_hosts(self, names: dict[str, str], taken: set[str]) -> None:
        for position, switch in enumerate(self._switches, 1):
            name = _free_name("h", _number_in(names[switch], "s") or position, taken)
            self._hosts[name] = _HostDraft([Plug(switch)], pinned=self.pins_hosts)
            names[name] = name

    def _switch_wishes(self, names: dict[str, str]) -> list[int | None]:
        given = {switch.dpid for switch in self._switches.values()}
        by_name = {key: _number_in(names[key], "s") for key in self._switches}
        return [
            switch.dpid if switch.dpid is not None or by_name[key] in given else by_name[key]
            for key, switch in self._switches.items()
        ]

    def _resolve_hosts(self, names: dict[str, str], ports: "_Ports") -> Iterator[Host]:
        given = self._given_addresses()
        numbers = _numbers([_number_in(names[key], "h") for key in self._hosts])
        spare = count(max(numbers, default=0) + 1)
        for first, (key, host) in zip(numbers, self._hosts.items(), strict=True):
            # The gateway goes with the link that reaches it. If none does, validation says so.
            reaching = (is_gateway(host.gateway or "", p.ip or "", p.prefix) for p in host.plugs)
            towards_gateway = next((index for index, does in enumerate(reaching) if does), 0)
            for index, plug in enumerate(host.plugs):
                number = next(spare) if index else first
                unstated = (_ip, plug.ip), (self._mac, plug.mac), (_ip6, plug.ip6)
                while any(not stated and make(number) in given for make, stated in unstated):
                    number = next(spare)
                yield Host(
                    name=_interface(names[key], index),
                    switch=names[plug.switch],
                    port=ports.take(plug.switch, plug.port),
                    mac=plug.mac or self._mac(number),
                    ip=plug.ip or _ip(number),
                    ip6=plug.ip6 or _ip6(number),
                    prefix=plug.prefix,
                    gateway=host.gateway if index == towards_gateway else None,
                    pinned=host.pinned,
                    part_of=names[key] if index else None,
                )

    def _ports(self, names: dict[str, str]) -> "_Ports":
        wanted = {(plug.switch, plug.port) for host in self._hosts.values() for plug in host.plugs}
        for link in self._links:
            wanted.update(zip((link.a, link.b), link.ports, strict=True))
        keys = {name: key for key, name in names.items()}
        for switch, port in self._running.busy if self._running else ():
            wanted.add((keys.get(switch, ""), port))
        return _Ports(wanted)

    def _switch(self, key: str) -> _SwitchDraft:
        if key not in self._switches:
            remedy = suggestion(key, self._switches) or "declare it as a switch"
            raise InputError(f"there is no switch {key!r}; {remedy}")
        return self._switches[key]

    def _check_new(self, key: str) -> None:
        if key in self._switches or key in self._hosts:
            raise InputError(f"{key!r} is declared twice; give each switch and host its own name")


class _Ports:
    """Counts up from 1 on each switch, stepping over the ports that the file asked for."""

    def __init__(self, wanted: set[tuple[str, int | None]]) -> None:
        self._wanted = wanted
        self._counters: dict[str, Iterator[int]] = defaultdict(lambda: count(1))

    def take(self, switch: str, wish: int | None) -> int:
        if wish is not None:
            return wish
        return next(port for port in self._counters[switch] if (switch, port) not in self._wanted)


def split_address(text: str, elsewhere: int) -> tuple[str, int]:
    """An address and its prefix length, which outside 10.0/16 defaults to `elsewhere`."""
    ip, slash, mask = (part.strip() for part in text.partition("/"))
    try:
        address = IPv4Interface(ip + slash + mask)
    except ValueError:
        raise InputError(
            f"{text[:64]!r} is not an IPv4 address; write one such as 192.168.1.10/24"
        ) from None
    if slash:
        return ip, address.network.prefixlen
    return ip, DEFAULT_PREFIX if address.ip in HOST_NETWORK else elsewhere


def _kept(plug: Plug, old: Host | None, switch: str) -> Plug:
    if old is None:
        return plug
    port = old.port if plug.port is None and old.switch == switch else plug.port
    ip, prefix = (plug.ip, plug.prefix) if plug.ip else (old.ip, old.prefix)
    return Plug(plug.switch, port, ip, prefix, plug.mac or old.mac, old.ip6)


def _interface(host: str, index: int) -> str:
    return f"{host}-eth{index}" if index else host


def _numbers(wishes: Sequence[int | None]) -> list[int]:
    """Each its wish, and the lowest free numbers for those who have none."""
    taken = set(wishes)
    free = (number for number in count(1) if number not in taken)
    return [next(free) if wish is None else wish for wish in wishes]


def _number_in(name: str, prefix: str) -> int | None:
    match = re.fullmatch(rf"{prefix}([1-9]\d*)", name)
    return int(match[1]) if match and int(match[1]) <= MAX_HOSTS else None


def _free_name(prefix: str, first_choice: int, taken: set[str]) -> str:
    name = next(f"{prefix}{n}" for n in count(first_choice) if f"{prefix}{n}" not in taken)
    taken.add(name)
    return name


def _ip(number: int) -> str:
    third, fourth = divmod(number - 1, 254)
    return f"10.0.{third}.{fourth + 1}"


def _ip6(number: int) -> str:
    return f"fd00::{number}" if number < 10_000 else f"fd00::1:{number:x}"
