"""Remembers the framework's conversions of addresses between text and bytes.

They are a quarter of what a learning switch does for a packet, and every copy would repeat them.
"""

import importlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

_ENTRIES = 4096


def cache_addresses(framework: str) -> None:
    """Before the rest of the framework is imported, as that binds the functions."""
    converters = importlib.import_module(f"{framework}.lib.addrconv")
    for converter in (converters.mac, converters.ipv4, converters.ipv6):
        converter.text_to_bin = _cached(converter.text_to_bin, str)
        converter.bin_to_text = _cached(converter.bin_to_text, bytes)


def _cached(convert: Callable[[Any], Any], usual: type) -> Callable[[Any], Any]:
    """Only for the usual kind of argument: another may be mutable, or equal to one that differs."""
    remembered = lru_cache(_ENTRIES)(convert)
    return lambda address: remembered(address) if type(address) is usual else convert(address)
