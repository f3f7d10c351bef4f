"""The versions of OpenFlow, as they are on the wire, and the hellos that offer them."""

import struct
from collections.abc import Collection

from ryu_bft.common.openflow import wire

# Those that Ryu has. It has no 1.1.
ALL = frozenset((wire.V1_0, wire.V1_2, wire.VERSION, wire.V1_4, wire.V1_5))
ONLY_1_3 = frozenset((wire.VERSION,))
_BITMAP = struct.pack("!HH", 1, 8)


def hello(version: int, versions: Collection[int]) -> bytes:
    bitmap = sum(1 << each for each in versions).to_bytes(4, "big")
    return wire.message(wire.Type.HELLO, _BITMAP + bitmap, version=version)


def offered_by(raw: bytes) -> frozenset[int]:
    """Without a bitmap, a hello offers all up to the version in its header."""
    if raw[8:10] == _BITMAP[:2] and len(raw) >= 16:
        return frozenset(version for version in ALL if raw[15] >> version & 1)
    return frozenset(version for version in ALL if version <= raw[0])


def in_words(versions: Collection[int]) -> str:
    return "OpenFlow " + ", ".join(f"1.{version - 1}" for version in sorted(versions))


def ovs_protocols(versions: Collection[int]) -> str:
    return "protocols=" + ",".join(f"OpenFlow1{version - 1}" for version in sorted(versions))


def how_to_enable(versions: Collection[int]) -> str:
    return f"run: ovs-vsctl set bridge BRIDGE {ovs_protocols(versions)}"


def mismatch(offered: Collection[int], spoken: Collection[int]) -> str:
    return (
        f"the switch offers {in_words(offered)}, and the app speaks {in_words(spoken)}; change "
        f"the app's OFP_VERSIONS, or {how_to_enable(spoken)}"
    )


def why_not_in_band(spoken: Collection[int]) -> str:
    return (
        f"the app speaks {in_words(spoken)}, and only in 1.3 can a guard hide the rules and ports "
        "of in-band control from it; control the switches out of band, or port the app"
    )
