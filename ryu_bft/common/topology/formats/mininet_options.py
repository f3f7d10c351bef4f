"""Reads the values of Mininet's options."""

from collections.abc import Mapping
from typing import Any

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.conditions import LinkTraits
from ryu_bft.common.topology.reporting import located
from ryu_bft.common.units import parse_bandwidth, parse_delay, parse_number

MININET_PREFIX = 8
TRAIT_OPTIONS = ("bw", "delay", "jitter", "loss", "max_queue_size")
MAX_QUEUE_FRAMES = 100_000
# Mininet's classes that are no different from what an emulation has.
_PLAIN_CLASSES = {"Host", "Node", "OVSSwitch", "Link", "TCLink", "TCULink", "Intf", "TCIntf"}

Options = Mapping[str, Any]


def link_traits(options: Options) -> LinkTraits:
    with located("bw, in Mbit/s"):
        capacity = parse_bandwidth(f"{options['bw']}M") if options.get("bw") else None
    with located("jitter"):
        jitter = _milliseconds(options.get("jitter"))
    with located("loss"):
        loss = parse_number(str(options.get("loss") or 0).strip().removesuffix("%"))
        if not 0 <= loss <= 100:
            raise InputError("give a percentage from 0 to 100")
    with located("max_queue_size"):
        frames = parse_number(str(options.get("max_queue_size") or 0))
        if not (frames.is_integer() and 0 <= frames <= MAX_QUEUE_FRAMES):
            raise InputError(f"give a whole number of frames, up to {MAX_QUEUE_FRAMES:,}")
    delay = _milliseconds(options.get("delay"))
    return LinkTraits(capacity, delay, jitter, loss, int(frames) or None)


def parse_dpid(value: object) -> int | None:
    try:
        return None if value is None else int(str(value).replace(":", ""), 16)
    except ValueError:
        raise InputError(f"dpid {value!r} is not hexadecimal; write one such as '1a'") from None


def unmet(options: Options, applied: set[str]) -> set[str]:
    """The options that ask for what an emulation does not do."""
    return {key for key, value in options.items() if key not in applied and not _is_met(key, value)}


def _is_met(key: str, value: Any) -> bool:
    if not value or key in ("use_htb", "isSwitch", "datapath", "cleanup", "build", "waitConnected"):
        return True
    if key in ("cls", "switch", "host", "link", "intf"):
        is_mininets = getattr(value, "__module__", "").startswith("mininet.")
        return is_mininets and getattr(value, "__name__", "") in _PLAIN_CLASSES
    if key == "protocols":
        return "OpenFlow13" in str(value)
    return (key, value) == ("failMode", "secure")


def _milliseconds(value: object) -> float:
    time = str(value or 0).strip()
    # Mininet hands the value to tc, for which a bare number is in microseconds.
    return parse_delay(f"{time}us" if time[-1:].isdigit() else time)
