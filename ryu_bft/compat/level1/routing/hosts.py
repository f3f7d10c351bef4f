"""Where each host is, and which addresses it has.

Most lookups claim nothing, or every request would conflict with every other. That is safe because a
move claims all flows, and so is ordered against each request that tries to route one.
"""

import ipaddress
from contextlib import suppress
from typing import Literal

import msgspec
from msgspec.structs import replace

from ryu_bft.common.messages.routing import HostRecord
from ryu_bft.common.topology.model import Topology
from ryu_bft.compat.level1.routing.records import Level1Flow, encode
from ryu_bft.state.transaction import Refusal, Transaction, View

HOSTS_PER_PORT = 16
ADDRESSES_PER_HOST = 8

Sighting = Literal["familiar", "new", "moved", "crowded out"]

PARTITION = "#hosts"
_decode = msgspec.msgpack.Decoder(HostRecord).decode


def _mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def is_host_address(address: bytes) -> bool:
    parsed = ipaddress.ip_address(address)
    return not (parsed.is_unspecified or parsed.is_multicast or address == b"\xff" * 4)


def _flows_key(mac: bytes) -> str:
    return f"flows/{mac.hex()}"


def _residents(tx: Transaction, host: HostRecord) -> list[bytes]:
    """The learned hosts on this one's port, oldest first."""
    macs = tx.get(PARTITION, f"port/{host.switch}/{host.port}") or b""
    return [macs[start : start + 6] for start in range(0, len(macs), 6)]


def _set_residents(tx: Transaction, host: HostRecord, macs: list[bytes]) -> None:
    key = f"port/{host.switch}/{host.port}"
    if macs:
        tx.put(PARTITION, key, b"".join(macs))
    else:
        tx.delete(PARTITION, key)


class Level1Hosts:
    def __init__(self, topology: Topology) -> None:
        self._declared = {
            host.name: HostRecord(
                host.name,
                _mac(host.mac),
                host.switch,
                host.port,
                tuple(ipaddress.ip_address(ip).packed for ip in (host.ip, host.ip6)),
            )
            for host in topology.hosts
        }
        self._declared_macs = {host.mac for host in self._declared.values()}
        # Nobody can take over an address that the topology gives to a host.
        self._pinned = {ip for host in self._declared.values() for ip in host.addresses}

    def start(self, tx: Transaction) -> None:
        for host in self._declared.values():
            self._save(tx, host)
            for address in host.addresses:
                tx.put(PARTITION, f"ip/{address.hex()}", host.mac)

    def by_mac(self, view: View, mac: bytes) -> HostRecord | None:
        raw = view.peek(PARTITION, f"mac/{mac.hex()}")
        return _decode(raw) if raw else None

    def by_address(self, view: View, address: bytes) -> HostRecord | None:
        mac = view.peek(PARTITION, f"ip/{address.hex()}")
        return self.by_mac(view, mac) if mac else None

    def named(self, tx: Transaction, name: str) -> HostRecord:
        """By its name in the topology, an IP address or its MAC address."""
        host = self.by_mac(tx, self._declared[name].mac) if name in self._declared else None
        if host is None:
            # Addresses change hands, and learned hosts come and go.
            tx.claim(PARTITION)
        with suppress(ValueError):
            host = host or self.by_address(tx, ipaddress.ip_address(name).packed)
        with suppress(ValueError):
            host = host or self.by_mac(tx, _mac(name))
        if host is None:
            raise Refusal(f"there is no host {name!r}; give a host's name, IP or MAC address")
        return host

    def learn(
        self, tx: Transaction, mac: bytes, switch: str, port: int, address: bytes
    ) -> Sighting:
        """Note that `mac` is on this edge port."""
        known = self.by_mac(tx, mac)
        host = known or HostRecord(mac.hex(":"), mac, switch, port, ())
        sighting: Sighting = "familiar"
        if known is None or (known.switch, known.port) != (switch, port):
            sighting, host = "moved" if known else "new", replace(host, switch=switch, port=port)
            if mac not in self._declared_macs:
                if not self._admit(tx, host):
                    return "crowded out"
                if known:
                    others = [other for other in _residents(tx, known) if other != mac]
                    _set_residents(tx, known, others)
        if address and address not in self._pinned and address not in host.addresses:
            host = self._give(tx, host, address)
        if host != known:
            self._save(tx, host)
        return sighting

    def count_flow(self, tx: Transaction, flow: Level1Flow, change: int) -> None:
        """Kept at the host's switch, which the flow claims anyway."""
        for mac, hop in ((flow.src_mac, flow.hops[0]), (flow.dst_mac, flow.hops[-1])):
            if mac not in self._declared_macs:
                key = _flows_key(mac)
                count = int(tx.get(hop.switch, key) or 0) + change
                if count > 0:
                    tx.put(hop.switch, key, b"%d" % count)
                else:
                    tx.delete(hop.switch, key)

    def _admit(self, tx: Transaction, host: HostRecord) -> bool:
        """A full port pushes out its oldest host that has no flow.

        Were flows to outlive their hosts, forged addresses could book every link.
        """
        macs = _residents(tx, host)
        if len(macs) >= HOSTS_PER_PORT:
            unused = next((mac for mac in macs if not tx.get(host.switch, _flows_key(mac))), None)
            if unused is None:
                return False
            macs.remove(unused)
            oldest = self.by_mac(tx, unused)
            if oldest and (oldest.switch, oldest.port) == (host.switch, host.port):
                tx.delete(PARTITION, f"mac/{unused.hex()}")
                for address in oldest.addresses:
                    tx.delete(PARTITION, f"ip/{address.hex()}")
        _set_residents(tx, host, [*macs, host.mac])
        return True

    def _give(self, tx: Transaction, host: HostRecord, address: bytes) -> HostRecord:
        if not is_host_address(address):
            return host
        if previous := self.by_address(tx, address):
            kept = tuple(other for other in previous.addresses if other != address)
            self._save(tx, replace(previous, addresses=kept))
        addresses = [*host.addresses, address]
        if len(addresses) > ADDRESSES_PER_HOST:
            oldest = next(other for other in addresses if other not in self._pinned)
            addresses.remove(oldest)
            tx.delete(PARTITION, f"ip/{oldest.hex()}")
        tx.put(PARTITION, f"ip/{address.hex()}", host.mac)
        return replace(host, addresses=tuple(addresses))

    @staticmethod
    def _save(tx: Transaction, host: HostRecord) -> None:
        fields = host.name, host.mac, host.switch, host.port, host.addresses
        tx.put(PARTITION, f"mac/{host.mac.hex()}", encode(fields))
