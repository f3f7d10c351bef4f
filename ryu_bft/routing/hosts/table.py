"""Where each host is, which addresses it has, and the rules that follow from both.

Most lookups claim nothing, or every request would conflict with every other. That is safe because
a move claims the switch that the host leaves, as does each request that routes a flow to it.
"""

import ipaddress
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import FlowRecord, Station
from ryu_bft.common.topology.model import Topology
from ryu_bft.routing import flooding, frames
from ryu_bft.routing.hosts import edges
from ryu_bft.state.transaction import Refusal, Transaction, View

HOSTS_PER_PORT = 1024
ADDRESSES_PER_HOST = 256
# On average. A port may always have one host's worth more.
ADDRESSES_PER_POSITION = 4

PARTITION = "#hosts"
# A host that checks whether an address is free sends from one of these.
_NO_ADDRESSES = bytes(4), bytes(16)
_decode = msgspec.msgpack.Decoder(Station).decode


def _mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def _key(kind: str, address: bytes, vlan: int) -> str:
    return f"{kind}/{address.hex()}/{vlan}" if vlan else f"{kind}/{address.hex()}"


def is_host_address(address: bytes) -> bool:
    is_group = address[0] >= 224 if len(address) == 4 else address[0] == 255
    return any(address) and not is_group


def _withdraw_bindings(
    tx: Transaction, host: Station, address: bytes, claims: Sequence[int]
) -> None:
    for tag in flooding.tags_of(host):
        for rule in flooding.bindings(host, tag, address, claims):
            tx.withdraw(host.switch, rule)


class Declaration(NamedTuple):
    """All that the topology says of one interface, as far as the router minds."""

    host: Station
    is_pinned: bool
    shared: list[bytes]


class Hosts:
    def __init__(self, topology: Topology, per_port: int, storm_bps: int) -> None:
        self.per_port = per_port
        self.storm_bps = storm_bps
        self._declared = {
            host.name: Station(
                host.name,
                _mac(host.mac),
                host.switch,
                host.port,
                tuple(ipaddress.ip_address(ip).packed for ip in (host.ip, host.ip6)),
            )
            for host in topology.hosts
        }
        self._by_mac = {host.mac: host for host in self._declared.values()}
        # Nobody else can take an address that the topology gives to a host.
        self.entitled = {ip: host for host in self._declared.values() for ip in host.addresses}
        self._pinned = {_mac(h.mac): self._declared[h.name] for h in topology.hosts if h.pinned}
        # A machine with several links speaks for all its addresses on each.
        machines: dict[str, list[bytes]] = {}
        for host in topology.hosts:
            machines.setdefault(host.part_of or host.name, []).extend(
                self._declared[host.name].addresses
            )
        self._shared = {_mac(h.mac): machines[h.part_of or h.name] for h in topology.hosts}

    def start(self, tx: Transaction) -> None:
        for host in self._declared.values():
            self._save(tx, host)
            for address in host.addresses:
                tx.put(PARTITION, _key("ip", address, 0), host.mac)

    def pin_declared(self, tx: Transaction) -> None:
        for host in self._pinned.values():
            self.set_pin(tx, host, True)

    def declared_macs(self) -> list[bytes]:
        return list(self._by_mac)

    def declaration(self, mac: bytes) -> Declaration | None:
        host = self._by_mac.get(mac)
        return Declaration(host, mac in self._pinned, self._shared[mac]) if host else None

    def declare(self, tx: Transaction, mac: bytes) -> None:
        """Put a host that the state does not know where the topology has it, if anywhere."""
        if declared := self._by_mac.get(mac):
            host = self.put_at(tx, mac, 0, declared.switch, declared.port)
            for address in declared.addresses:
                self.give(tx, self.by_mac(tx, mac) or host, address)
            if mac in self._pinned:
                self.set_pin(tx, host, True)

    # Looking up

    def by_mac(self, view: View, mac: bytes, vlan: int = 0) -> Station | None:
        raw = view.peek(PARTITION, _key("mac", mac, vlan))
        return _decode(raw) if raw else None

    def located(self, tx: Transaction, mac: bytes, vlan: int) -> Station | None:
        """With a claim that keeps the answer true."""
        host = self.by_mac(tx, mac, vlan)
        tx.claim(host.switch if host else PARTITION)
        return host

    def by_address(self, view: View, address: bytes, vlan: int = 0) -> Station | None:
        mac = view.peek(PARTITION, _key("ip", address, vlan))
        return self.by_mac(view, mac, vlan) if mac else None

    def every(self, view: View, is_wanted: Callable[[str], bool]) -> Iterator[Station]:
        keys = filter(is_wanted, view.keys_with(PARTITION, "mac/"))
        return (_decode(view.peek(PARTITION, key) or b"") for key in keys)

    def in_any_vlan(self, tx: Transaction, mac: bytes) -> list[Station]:
        keys = tx.keys_with(PARTITION, _key("mac", mac, 0))
        return [_decode(tx.get(PARTITION, key) or b"") for key in keys]

    def named(self, tx: Transaction, name: str) -> Station:
        """By its name in the topology, an IP address or its MAC address; then perhaps %VLAN."""
        if name in self._declared and (host := self.by_mac(tx, self._declared[name].mac)):
            return host
        # Addresses change hands, and learned hosts come and go.
        tx.claim(PARTITION)
        text, _, number = name.partition("%")
        host = None
        with suppress(ValueError):
            vlan = int(number or 0)
            if text in self._declared:
                host = self.by_mac(tx, self._declared[text].mac, vlan)
            with suppress(ValueError):
                host = host or self.by_address(tx, ipaddress.ip_address(text).packed, vlan)
            host = host or self.by_mac(tx, _mac(text), vlan)
        if host is None:
            raise Refusal(f"there is no host {name!r}; give a host's name, IP or MAC address")
        return host

    def is_shared(self, host: Station, address: bytes) -> bool:
        """Whether the topology gives the address to another link of the same machine."""
        is_own = address in self.entitled and self.entitled[address].mac == host.mac
        return not (host.vlan or is_own) and address in self._shared.get(host.mac, ())

    # Pins

    def pin_of(self, view: View, mac: bytes) -> tuple[str, int] | None:
        raw = view.peek(PARTITION, _key("pin", mac, 0))
        return msgspec.msgpack.decode(raw, type=tuple[str, int]) if raw else None

    def set_pin(self, tx: Transaction, host: Station, is_pinned: bool) -> None:
        if is_pinned:
            tx.put(PARTITION, _key("pin", host.mac, 0), encode((host.switch, host.port)))
        else:
            tx.delete(PARTITION, _key("pin", host.mac, 0))

    # Coming and going

    def is_port_full(self, tx: Transaction, mac: bytes, vlan: int, switch: str, port: int) -> bool:
        needs_position = vlan or mac not in self._by_mac
        return bool(needs_position) and edges.edge_of(tx, switch, port).positions >= self.per_port

    def forget_one(self, tx: Transaction, switch: str, port: int) -> Station | None:
        """One that has no flow: were flows to outlive their hosts, there would be no bound."""
        for mac, vlan in edges.candidates(tx, switch, port):
            host = self.by_mac(tx, mac, vlan)
            is_kept = tx.get(switch, _key("flows", mac, vlan)) or (
                not vlan and self.pin_of(tx, mac)
            )
            if host and not is_kept:
                self.forget(tx, host)
                return host
        return None

    def forget(self, tx: Transaction, host: Station) -> None:
        self._leave(tx, host)
        tx.delete(PARTITION, _key("mac", host.mac, host.vlan))
        for address in host.addresses:
            tx.delete(PARTITION, _key("ip", address, host.vlan))

    def put_at(self, tx: Transaction, mac: bytes, vlan: int, switch: str, port: int) -> Station:
        if known := self.by_mac(tx, mac, vlan):
            self._leave(tx, known)
        name = self._by_mac[mac].name if mac in self._by_mac else mac.hex(":")
        host = Station(name, mac, switch, port, known.addresses if known else (), vlan)
        self._save(tx, host)
        self.arrive(tx, host)
        return host

    def arrive(self, tx: Transaction, host: Station) -> None:
        edges.count(tx, host, 1, len(host.addresses))
        if host.vlan or host.mac not in self._by_mac:
            edges.take_position(tx, host)
        edges.set_gate(tx, host.switch, host.port, self.storm_bps)
        self.deliver_to(tx, host)

    @staticmethod
    def deliver_to(tx: Transaction, host: Station) -> None:
        for tag in flooding.tags_heard(host.vlan, tx.level):
            tx.install(host.switch, flooding.delivery(host, tag))

    def count_flow(self, tx: Transaction, flow: FlowRecord, change: int) -> None:
        """Kept at the host's switch, which the flow claims anyway."""
        for mac, hop in ((flow.src_mac, flow.hops[0]), (flow.dst_mac, flow.hops[-1])):
            if flow.tag or mac not in self._by_mac:
                key = _key("flows", mac, flow.tag or 0)
                count = int(tx.get(hop.switch, key) or 0) + change
                if count > 0:
                    tx.put(hop.switch, key, b"%d" % count)
                else:
                    tx.delete(hop.switch, key)

    def _leave(self, tx: Transaction, host: Station) -> None:
        for tag in flooding.tags_of(host):
            tx.withdraw(host.switch, flooding.to_groups(host, tag))
            tx.withdraw(host.switch, flooding.delivery(host, tag))
        for address in (*host.addresses, *self._shared.get(host.mac, ()), *_NO_ADDRESSES):
            self.unbind(tx, host, address)
        if host.vlan or host.mac not in self._by_mac:
            edges.give_up_position(tx, host)
        edges.count(tx, host, -1, -len(host.addresses))
        edges.set_gate(tx, host.switch, host.port, self.storm_bps)

    # Addresses

    def give(self, tx: Transaction, host: Station, address: bytes) -> bytes | None:
        """Returns an address that the host had to give up for it."""
        if previous := self.by_address(tx, address, host.vlan):
            self._take(tx, previous, address)
        on_port = edges.edge_of(tx, host.switch, host.port).addresses
        is_crowded = on_port >= ADDRESSES_PER_POSITION * self.per_port + ADDRESSES_PER_HOST
        oldest = None
        if is_crowded or len(host.addresses) >= ADDRESSES_PER_HOST:
            oldest = next((a for a in host.addresses if host.vlan or a not in self.entitled), None)
        if oldest:
            host = self._take(tx, host, oldest)
        tx.put(PARTITION, _key("ip", address, host.vlan), host.mac)
        self._save(tx, replace(host, addresses=(*host.addresses, address)))
        edges.count(tx, host, 0, 1)
        return oldest

    def _take(self, tx: Transaction, host: Station, address: bytes) -> Station:
        self.unbind(tx, host, address)
        tx.delete(PARTITION, _key("ip", address, host.vlan))
        edges.count(tx, host, 0, -1)
        host = replace(host, addresses=tuple(other for other in host.addresses if other != address))
        self._save(tx, host)
        return host

    def set_speaker(
        self, tx: Transaction, host: Station, address: bytes, mac: bytes | None
    ) -> None:
        """Note the one other MAC address that has bindings for the address, so they go with it."""
        key = _key("speaker", host.mac + address, host.vlan)
        if (previous := tx.get(host.switch, key)) and previous != mac:
            _withdraw_bindings(tx, replace(host, mac=previous), address, frames.CLAIMS)
            tx.delete(host.switch, key)
        if mac:
            tx.put(host.switch, key, mac)

    def unbind(
        self, tx: Transaction, host: Station, address: bytes, claims: Sequence[int] = frames.CLAIMS
    ) -> None:
        """The host's next such claim goes to the replicas."""
        _withdraw_bindings(tx, host, address, claims)
        self.set_speaker(tx, host, address, None)

    @staticmethod
    def _save(tx: Transaction, host: Station) -> None:
        tx.put(PARTITION, _key("mac", host.mac, host.vlan), encode(host))
