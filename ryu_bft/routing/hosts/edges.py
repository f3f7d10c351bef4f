"""Ports that have hosts: how many, which to forget first, and their storm control."""

from collections.abc import Iterator
from contextlib import suppress

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Station
from ryu_bft.common.openflow.rules import CONTROLLER
from ryu_bft.routing import flooding, room
from ryu_bft.routing.paths.fabric import ports_up
from ryu_bft.state.cables import stray_ports
from ryu_bft.state.transaction import Refusal, Transaction, View

# A newcomer to a full port looks at so many hosts for one that is not in use.
_CANDIDATES = 64


class EdgePort(Struct, frozen=True, array_like=True):
    hosts: int = 0
    addresses: int = 0
    # Hosts that the topology does not list have positions, numbered from 0.
    positions: int = 0
    next_candidate: int = 0
    meter: int = 0


_decode = msgspec.msgpack.Decoder(EdgePort).decode


def edge_of(view: View, switch: str, port: int) -> EdgePort:
    raw = view.peek(switch, f"edge/{port}")
    return _decode(raw) if raw else EdgePort()


def ports_with_hosts(view: View, switch: str) -> list[int]:
    keys = [key for key in view.keys_with(switch, "edge/") if key.startswith("edge/")]
    return [int(key[5:]) for key in keys]


def count(tx: Transaction, host: Station, hosts: int, addresses: int) -> None:
    edge = edge_of(tx, host.switch, host.port)
    edge = replace(edge, hosts=edge.hosts + hosts, addresses=edge.addresses + addresses)
    _save(tx, host.switch, host.port, edge)


def set_gate(tx: Transaction, switch: str, port: int, storm_bps: int) -> None:
    """A port that is down admits nothing. One that may lead to a switch asks the replicas."""
    edge, gate = edge_of(tx, switch, port), flooding.gate(port)
    if not (edge.hosts or edge.meter or tx.peek(switch, f"edge/{port}")):
        return
    meter = edge.meter
    if meter and (not edge.hosts or meter > room.capacity(tx, switch)[1]):
        tx.withdraw(switch, gate)
        tx.remove_meter(switch, meter)
        meter = 0
    if not edge.hosts:
        tx.withdraw(switch, gate)
        tx.delete(switch, f"edge/{port}")
        return
    if not meter:
        with suppress(Refusal):
            spare = room.free_meter(tx, switch)
            tx.set_meter(switch, spare, storm_bps)
            meter = spare
    if meter != edge.meter:
        _save(tx, switch, port, replace(edge, meter=meter))
    gate = flooding.gate(port, meter or None)
    if port not in ports_up(tx, switch):
        gate = replace(gate, goto=0)
    elif port in stray_ports(tx, switch):
        gate = replace(gate, goto=0, output=CONTROLLER)
    tx.install(switch, gate)


def take_position(tx: Transaction, host: Station) -> None:
    edge = edge_of(tx, host.switch, host.port)
    _put_in(tx, host, edge.positions, _who(host))
    _save(tx, host.switch, host.port, replace(edge, positions=edge.positions + 1))


def give_up_position(tx: Transaction, host: Station) -> None:
    """The host in the last position takes this one's."""
    switch, edge = host.switch, edge_of(tx, host.switch, host.port)
    # The state has always called a position a seat.
    own, last = f"seat-of/{_who(host).hex()}", f"seat/{host.port}/{edge.positions - 1}"
    _put_in(tx, host, int(tx.get(switch, own) or 0), tx.get(switch, last) or b"")
    tx.delete(switch, own)
    tx.delete(switch, last)
    _save(tx, switch, host.port, replace(edge, positions=edge.positions - 1))


def candidates(tx: Transaction, switch: str, port: int) -> Iterator[tuple[bytes, int]]:
    """The MAC address and VLAN of some of these hosts, going on from where the last look ended."""
    edge = edge_of(tx, switch, port)
    for step in range(min(_CANDIDATES, edge.positions)):
        number = (edge.next_candidate + step) % edge.positions
        _save(tx, switch, port, replace(edge, next_candidate=number + 1))
        who = tx.get(switch, f"seat/{port}/{number}") or b""
        yield who[:6], int.from_bytes(who[6:], "big")


def _who(host: Station) -> bytes:
    return host.mac + host.vlan.to_bytes(2, "big")


def _put_in(tx: Transaction, at: Station, number: int, who: bytes) -> None:
    tx.put(at.switch, f"seat/{at.port}/{number}", who)
    tx.put(at.switch, f"seat-of/{who.hex()}", b"%d" % number)


def _save(tx: Transaction, switch: str, port: int, edge: EdgePort) -> None:
    tx.put(switch, f"edge/{port}", encode(edge))
