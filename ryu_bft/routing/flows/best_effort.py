"""Learned flows' rules, and the meter on each link that keeps them out of reservations' way."""

from contextlib import suppress
from functools import lru_cache

from msgspec.structs import replace

from ryu_bft.common.messages.routing import FlowRecord, Hop
from ryu_bft.common.openflow import table
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.routing import priorities, room
from ryu_bft.routing.paths.fabric import Book, book_of
from ryu_bft.state.transaction import Refusal, Transaction, View

# In hundredths of a link. Some is left idle, so that its queue drains after a burst; and learned
# flows get some even when all is reserved.
HEADROOM, FLOOR = 5, 5
# In a learned rule's match: the destination, the header of the next field, and the source.
_ADDRESSES = slice(16, 32)
_SOURCE_FIELD = Match(eth_src=bytes(6)).encode()[4:8]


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
    """Installs `learned_rule` for each hop. Flows differ only in their addresses."""
    addresses = flow.dst_mac + _SOURCE_FIELD + flow.src_mac
    for hop in flow.hops:
        book = book_of(tx, hop.switch, hop.out_port)
        meter = (book.best_effort_meter and meter_for(tx, hop.switch, book)) or 0
        key, rule = _templates(flow.tag, hop.in_port, hop.out_port, meter, idle_seconds)
        tx.set_encoded(hop.switch, addresses.join(key), addresses.join(rule), meter)
        idle_seconds = 0


@lru_cache(maxsize=4096)
def _templates(
    tag: int | None, in_port: int, out_port: int, meter: int, idle_seconds: int
) -> tuple[tuple[bytes, bytes], tuple[bytes, bytes]]:
    """Of a learned rule's key and of its flow-mod: what comes before the addresses, and after."""
    match = Match(in_port=in_port, eth_src=bytes(6), eth_dst=bytes(6), vlan=tag)
    priority = priorities.LEARNED if tag is None else priorities.LEARNED_TAGGED
    key = table.rule_key(priority, match.encode())
    raw = Rule(priority, match, out_port, meter or None, idle_seconds).add()
    match_in_key = len(key) - len(table.match_of(key))
    return _around_addresses(key, match_in_key), _around_addresses(raw, table.MATCH_OFFSET)


def _around_addresses(encoded: bytes, match_at: int) -> tuple[bytes, bytes]:
    return encoded[: match_at + _ADDRESSES.start], encoded[match_at + _ADDRESSES.stop :]
