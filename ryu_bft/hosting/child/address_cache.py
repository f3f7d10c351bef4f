"""Shortens the framework's conversions of addresses between text and bytes.

They are a quarter of what a learning switch does for a packet, and every copy would repeat them.
"""

import importlib
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

_ENTRIES = 4096
_MAC = re.compile("[0-9a-f]{2}(:[0-9a-f]{2}){5}")


def cache_addresses(framework: str) -> None:
    """Before the rest of the framework is imported, as that binds the functions."""
    converters = importlib.import_module(f"{framework}.lib.addrconv")
    _shorten(converters.mac)
    for converter in (converters.mac, converters.ipv4, converters.ipv6):
        converter.text_to_bin = _cached(converter.text_to_bin, str)
        converter.bin_to_text = _cached(converter.bin_to_text, bytes)


def _shorten(mac: Any) -> None:
    """New hosts are in no cache. The framework's own form of their addresses needs no parser."""
    to_bin, to_text = mac.text_to_bin, mac.bin_to_text

    def text_to_bin(text: Any) -> Any:
        is_plain = type(text) is str and _MAC.fullmatch(text)
        return bytes.fromhex(text.replace(":", "")) if is_plain else to_bin(text)

    def bin_to_text(raw: Any) -> Any:
        return raw.hex(":") if type(raw) is bytes and len(raw) == 6 else to_text(raw)

    mac.text_to_bin, mac.bin_to_text = text_to_bin, bin_to_text


def _cached(convert: Callable[[Any], Any], usual: type) -> Callable[[Any], Any]:
    """Only for the usual kind of argument: another may be mutable, or equal to one that differs."""
    remembered = lru_cache(_ENTRIES)(convert)
    return lambda address: remembered(address) if type(address) is usual else convert(address)
