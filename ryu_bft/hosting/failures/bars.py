"""Keeping out whoever the app failed on: a host if that is enough, or else a port or a sender."""

import msgspec
from msgspec import Struct

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import WHOLE_SENDER, Origin
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.state.transaction import Transaction, View

# A bar lasts as long as the app was down, times this for each earlier strike.
_GROWTH = 4
_SHORTEST, _LONGEST = 4 * MICROSECONDS, 86_400 * MICROSECONDS
# Strikes are forgotten this long after a bar's end.
_LAPSE = 86_400 * MICROSECONDS
# A guard can make up ports, so beyond these it answers for them itself.
PORTS_PER_SWITCH = 8


class Bar(Struct, array_like=True):
    origin: Origin
    strikes: int = 0
    # When the app failed. The end is not known until it is back.
    since: int = 0
    until: int | None = 0

    def holds(self, now: int) -> bool:
        return self.until is None or now < self.until


_decode = msgspec.msgpack.Decoder(tuple[bytes, list[Bar]]).decode


def of(view: View, name: str) -> list[Bar]:
    """What was done under a key that has been replaced is not held against a member."""
    raw = view.peek(ledger.PARTITION, f"bars/{name}")
    if raw is None:
        return []
    key, bars = _decode(raw)
    return bars if key == ledger.key_of(view, name) else []


def in_force(view: View, name: str, now: int) -> tuple[Origin, ...]:
    return tuple(bar.origin for bar in of(view, name) if bar.holds(now))


def strike(tx: Transaction, name: str, origin: Origin, since: int, may_warn: bool = False) -> None:
    """With `may_warn`, a sender's first strike is only counted."""
    bars = {bar.origin.port: bar for bar in of(tx, name) if bar.holds(since - _LAPSE)}
    ports = bars.keys() - {WHOLE_SENDER.port}
    if origin.port not in bars and len(ports) >= PORTS_PER_SWITCH:
        origin, may_warn = WHOLE_SENDER, False
    bar = bars.setdefault(origin.port, Bar(origin))
    if bar.origin != origin:
        # A host can make up addresses, but not its port.
        bar.origin = Origin(origin.port)
    bar.since, bar.until = since, since if may_warn and not bar.strikes else None
    bar.strikes = min(bar.strikes + 1, 16)
    _keep(tx, name, list(bars.values()))


def set_ends(tx: Transaction, now: int) -> None:
    """The app is back."""
    for name in ledger.names(tx):
        bars = of(tx, name)
        if endless := [bar for bar in bars if bar.until is None]:
            for bar in endless:
                length = max(now - bar.since, _SHORTEST) * _GROWTH ** (bar.strikes - 1)
                bar.until = now + min(length, _LONGEST)
            _keep(tx, name, bars)


def lift(tx: Transaction, name: str) -> None:
    tx.delete(ledger.PARTITION, f"bars/{name}")


def _keep(tx: Transaction, name: str, bars: list[Bar]) -> None:
    tx.put(ledger.PARTITION, f"bars/{name}", encode((ledger.key_of(tx, name), bars)))
