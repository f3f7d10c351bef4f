"""Quantities as people write them."""

import math
import re
from decimal import Decimal

from ryu_bft.common.errors import InputError

MAX_BANDWIDTH_BPS = 10**15
MAX_DELAY_MS = 60_000

_QUANTITY = re.compile(
    r"\+?(?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(?P<unit>\D*)", re.ASCII
)
_RATE_UNIT = re.compile(
    r"(?P<prefix>[kmgtp]?)(?P<bits>(?:b|bits?)(?:ps|/s|/sec)?|)", re.IGNORECASE | re.ASCII
)
_PREFIXES = {"P": 10**15, "T": 10**12, "G": 10**9, "M": 10**6, "k": 10**3, "": 1}
_FACTORS = {prefix.lower(): factor for prefix, factor in _PREFIXES.items()}
_MILLISECONDS = {"s": 1000, "ms": 1, "": 1} | dict.fromkeys(
    ["us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"], Decimal("0.001")
)
_MAX_LENGTH = 64


def parse_bandwidth(text: str | int | float) -> int:
    """Bits per second, from `10M`, `10Mbps`, `10 Mbit/s`, `1e6` or a bare number."""
    advice = "write a positive number of bits per second, such as 500k, 10M or 1.5 Gbit/s"
    number, unit = _split(text, "bandwidth", advice)
    match = _RATE_UNIT.fullmatch(unit)
    # A capital B means bytes, unless it starts the word "bit".
    if "byte" in unit.lower() or (match and re.match("B(?![iI])", match["bits"])):
        raise InputError(f"bandwidth {text!r} could mean bytes or bits; {advice}")
    if not match:
        raise InputError(f"bandwidth {text!r} has the unknown unit {unit!r}; {advice}")
    bps = number * _FACTORS[match["prefix"].lower()]
    if not 1 <= bps <= MAX_BANDWIDTH_BPS:
        raise InputError(
            f"bandwidth {text!r} is out of range; "
            f"give between 1 bit/s and {format_bandwidth(MAX_BANDWIDTH_BPS)}"
        )
    return round(bps)


def format_bandwidth(bps: int | float) -> str:
    """For example `2.5 Gbit/s`, to six significant digits."""
    rounded = float(f"{bps:.6g}")
    prefix = next((name for name, factor in _PREFIXES.items() if abs(rounded) >= factor), "")
    return f"{rounded / _PREFIXES[prefix]:g} {prefix}bit/s"


def parse_delay(text: str | int | float) -> float:
    """Milliseconds, from `5ms`, `250 us`, `0.1s` or a bare number of milliseconds."""
    advice = "write a time that is not negative, such as 250us, 5ms or 0.1s"
    number, unit = _split(text, "delay", advice)
    scale = _MILLISECONDS.get(unit.lower().replace("sec", "s"))
    if scale is None:
        raise InputError(f"delay {text!r} has the unknown unit {unit!r}; {advice}")
    if number * scale > MAX_DELAY_MS:
        raise InputError(f"delay {text!r} is too long; give at most {MAX_DELAY_MS} ms")
    return float(number * scale)


def parse_number(text: str) -> float:
    try:
        number = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{text[:_MAX_LENGTH]!r} is not a number; write one such as 12.5")
    return number


def _split(value: str | int | float, what: str, advice: str) -> tuple[Decimal, str]:
    if isinstance(value, int) and abs(value) >= 10**_MAX_LENGTH:
        raise InputError(f"the {what} is far out of range; {advice}")
    text = " ".join(str(value).split())  # also turns no-break spaces into plain ones
    match = _QUANTITY.fullmatch(text) if len(text) <= _MAX_LENGTH else None
    if not match:
        raise InputError(f"{text[:_MAX_LENGTH]!r} is not a {what}; {advice}")
    return Decimal(match["number"]), match["unit"]
