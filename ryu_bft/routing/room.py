"""How many rules and meters a switch can hold, and handing out its meters."""

from functools import lru_cache

import msgspec

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.state.transaction import SwitchFull, Transaction, View

METERS = 60_000

_CAPACITY, _LAST_METER = "capacity", "last-meter"
_decode = lru_cache(maxsize=256)(msgspec.msgpack.Decoder(tuple[int, int]).decode)


class NoMeter(SwitchFull):
    pass


def capacity(view: View, switch: str) -> tuple[int, int]:
    """Rules, and the highest meter."""
    raw = view.peek(switch, _CAPACITY)
    return _decode(raw) if raw else (limits.RULES_PER_SWITCH, METERS)


def set_capacity(tx: Transaction, switch: str, rules: int, meters: int) -> bool:
    """Whether that is news."""
    tx.claim(switch)
    new = min(rules, limits.RULES_PER_SWITCH), min(meters, METERS)
    is_news = new != capacity(tx, switch)
    if is_news:
        tx.put(switch, _CAPACITY, encode(new))
    return is_news


def check_rules(tx: Transaction, switch: str) -> None:
    """Call it after installing some."""
    rules = capacity(tx, switch)[0]
    if rules < limits.RULES_PER_SWITCH and tx.count_rules(switch) > rules:
        raise SwitchFull(switch, f"{switch} is full: it has room for {rules} rules")


def free_meter(tx: Transaction, switch: str, preferred: int = 0) -> int:
    meters = capacity(tx, switch)[1]
    if 0 < preferred <= meters and not tx.has_meter(switch, preferred):
        return preferred
    last = int(tx.get(switch, _LAST_METER) or b"0")
    for step in range(meters):
        meter = (last + step) % meters + 1
        if not tx.has_meter(switch, meter):
            tx.put(switch, _LAST_METER, b"%d" % meter)
            return meter
    raise NoMeter(switch, f"{switch} has no meter left" if meters else f"{switch} has no meters")
