"""Two hosts that want one address: what is shown of it, and who gets a declared one."""

import ipaddress
from contextlib import suppress

from ryu_bft.common.messages.notice import Notice
from ryu_bft.common.messages.routing import Station
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.packets import BROADCAST
from ryu_bft.routing import frames, priorities
from ryu_bft.routing.hosts.table import PARTITION, Hosts
from ryu_bft.state.transaction import Refusal, Transaction, View

SHOWN_SECONDS = 60
# How long a host has to answer before another MAC address on its own port gets its addresses.
ANSWER_SECONDS = 1


def _timer(mac: bytes, seconds: int) -> Rule:
    """No packet reaches it, so the guard reports it once that time has passed."""
    match = Match(eth_dst=mac, eth_src=BROADCAST, eth_type=0xFF00 + seconds)
    return Rule(priorities.TIMER, match, idle_seconds=seconds)


def where(host: Station) -> str:
    vlan = f" in VLAN {host.vlan}" if host.vlan else ""
    return f"{host.name} on {host.switch} port {host.port}{vlan}"


def spelt(address: bytes) -> str:
    """Python 3.13 spells an IPv4 address within an IPv6 one anew, and replicas must not differ."""
    if address.startswith(bytes(10) + b"\xff\xff"):
        return f"::ffff:{spelt(address[12:])}"
    return str(ipaddress.ip_address(address))


def conflict_of(view: View, mac: bytes) -> str | None:
    raw = view.peek(PARTITION, f"conflict/{mac.hex()}")
    return raw.decode() if raw else None


def show(tx: Transaction, switch: str, mac: bytes, text: str) -> Notice:
    """For a while, beside the host with that MAC address."""
    if conflict_of(tx, mac) is None:
        with suppress(Refusal), tx.attempt():
            tx.install(switch, _timer(mac, SHOWN_SECONDS))
            tx.put(PARTITION, f"conflict/{mac.hex()}", text.encode())
    return Notice(topic="conflict", text=text)


def ask(tx: Transaction, host: Station, address: bytes) -> None:
    """Whether the host is still there, with that address. Its answer comes as a packet."""
    tx.emit(host.switch, host.port, frames.probe(address, host.vlan, to=host.mac))


def apply_for(tx: Transaction, owner: Station, heir: Station, address: bytes) -> None:
    """The owner may have changed its MAC address. If the old one stays silent, it has."""
    if tx.get(PARTITION, f"heir/{owner.mac.hex()}") is None:
        tx.put(PARTITION, f"heir/{owner.mac.hex()}", heir.mac + address)
        tx.install(owner.switch, _timer(owner.mac, ANSWER_SECONDS))
    ask(tx, owner, address)


def on_answer(tx: Transaction, owner: Station) -> Notice | None:
    raw = tx.peek(PARTITION, f"heir/{owner.mac.hex()}")
    if raw is None or owner.vlan:
        return None
    tx.delete(PARTITION, f"heir/{owner.mac.hex()}")
    tx.withdraw(owner.switch, _timer(owner.mac, ANSWER_SECONDS))
    text = f"{raw[:6].hex(':')} claims {spelt(raw[6:])}, which belongs to {where(owner)}"
    return show(tx, owner.switch, owner.mac, text)


def on_timer(tx: Transaction, hosts: Hosts, switch: str, rule: Rule) -> None:
    mac = rule.match.eth_dst or b""
    tx.withdraw(switch, rule)
    if rule.idle_seconds == SHOWN_SECONDS:
        tx.delete(PARTITION, f"conflict/{mac.hex()}")
    elif raw := tx.get(PARTITION, f"heir/{mac.hex()}"):
        tx.delete(PARTITION, f"heir/{mac.hex()}")
        heir, address = hosts.by_mac(tx, raw[:6]), raw[6:]
        if heir and address not in heir.addresses and may_inherit(tx, hosts, heir, address):
            with suppress(Refusal), tx.attempt():
                hosts.give(tx, heir, address)


def drop_all(tx: Transaction) -> None:
    """Their timers may have gone with a switch. One that goes on is noticed again."""
    for key in (*tx.keys_with(PARTITION, "conflict/"), *tx.keys_with(PARTITION, "heir/")):
        tx.delete(PARTITION, key)


def may_inherit(view: View, hosts: Hosts, heir: Station, address: bytes) -> bool:
    """Only on the port that the topology gives the address, and not from a host that has left."""
    if (declared := hosts.entitled.get(address)) is None:
        return False
    now = hosts.by_mac(view, declared.mac) or declared
    places = {(host.switch, host.port) for host in (declared, now, heir)}
    return len(places) == 1 and not hosts.pin_of(view, declared.mac)
