"""Learned flows' rules, and the meter on each link that keeps them out of reservations' way."""

from contextlib import suppress
from functools import lru_cache

from msgspec.structs import replace

from ryu_bft.common.messages.routing import FlowRecord, Hop
from ryu_bft.common.openflow import rules, table
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.routing import priorities, room
from ryu_bft.routing.paths.fabric import Book, book_of
from ryu_bft.state.transaction import Refusal, Transaction, View

# In hundredths of a link. Some is left idle, so that its queue drains after a burst; and learned
# flows get some even when all is reserved.
HEADROOM, FLOOR = 5, 5


def best_effort_bps(capacity: int, reserved: int) -> int:
    """In whole hundredths: changing a meter refills it, so it should seldom change."""
    hundredths = (capacity - reserved) * 100 // capacity - HEADROOM
    return max(1, capacity * max(hundredths, FLOOR) // 100)


def adjust(tx: Transaction, switch: str, book: Book, capacity: int) -> Book:
    """Make, set or remove the link's meter. It stays for as long as a rule has it."""
    if (
        book.reserved_bps
        and book.learned_flows
        and book.best_effort_meter <= room.capacity(tx, switch)[1]
    ):
        # Without a meter to be had, learned flows go unchecked rather than nowhere.
        with suppress(Refusal), tx.attempt():
            meter = book.best_effort_meter or room.free_meter(tx, switch)
            tx.set_meter(switch, meter, best_effort_bps(capacity, book.reserved_bps))
            return replace(book, best_effort_meter=meter)
    elif book.best_effort_meter and not tx.rule_using(switch, book.best_effort_meter):
        tx.remove_meter(switch, book.best_effort_meter)
        return adjust(tx, switch, replace(book, best_effort_meter=0), capacity)
    return book


def meter_for(view: View, switch: str, book: Book) -> int | None:
    """The meter that learned flows should have on this link."""
    is_due = (
        book.best_effort_meter
        and book.reserved_bps
        and book.best_effort_meter <= room.capacity(view, switch)[1]
    )
    return book.best_effort_meter if is_due else None


def learned_rule(view: View, flow: FlowRecord, hop: Hop, idle_seconds: int) -> Rule:
    match = Match(in_port=hop.in_port, eth_src=flow.src_mac, eth_dst=flow.dst_mac, vlan=flow.tag)
    priority = priorities.LEARNED if flow.tag is None else priorities.LEARNED_TAGGED
    meter = meter_for(view, hop.switch, book_of(view, hop.switch, hop.out_port))
    return Rule(priority, match, hop.out_port, meter, idle_seconds if hop == flow.hops[0] else 0)


def install_learned(tx: Transaction, flow: FlowRecord, idle_seconds: int) -> None:
    """Installs `learned_rule` for each hop. Only the ports differ, so the rest is encoded once."""
    match = Match(in_port=1, eth_src=flow.src_mac, eth_dst=flow.dst_mac, vlan=flow.tag).encode()
    priority = priorities.LEARNED if flow.tag is None else priorities.LEARNED_TAGGED
    before_port, after_port = match[:8], match[12:]
    for hop in flow.hops:
        match = before_port + hop.in_port.to_bytes(4, "big") + after_port
        meter = meter_for(tx, hop.switch, book_of(tx, hop.switch, hop.out_port)) or 0
        instructions = _instructions(meter, hop.out_port)
        raw = rules.flow_mod(rules.FLOW_ADD, priority, match, instructions, idle_seconds)
        tx.set_encoded(hop.switch, table.rule_key(priority, match), raw, meter)
        idle_seconds = 0


@lru_cache(maxsize=4096)
def _instructions(meter: int, port: int) -> bytes:
    return (rules.metering(meter) if meter else b"") + rules.outputting(port)
