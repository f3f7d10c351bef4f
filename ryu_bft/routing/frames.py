"""What the router needs to know of a frame, tagged or not, and the probes that it sends."""

import struct
from collections.abc import Container

from msgspec import Struct

from ryu_bft.common import levels, packets
from ryu_bft.common.openflow.rules import ARP, ICMPV6, IPV6
from ryu_bft.common.packets import ADVERTISEMENT, SOLICITATION, Packet

ROUTER_SOLICITATION, ROUTER_ADVERTISEMENT, REDIRECT = 133, 134, 137
# Each of these makes its receiver believe that an address is at some MAC address.
HOST_CLAIMS = ARP, ROUTER_SOLICITATION, SOLICITATION, ADVERTISEMENT
ROUTER_CLAIMS = ROUTER_ADVERTISEMENT, REDIRECT
CLAIMS = *HOST_CLAIMS, *ROUTER_CLAIMS
VLAN_TYPES = 0x8100, 0x88A8
_RESERVED_VLAN = 0xFFF
# Probes come from here, and switches send whatever goes here to the replicas.
PROBER = bytes.fromhex("02bf00000000")
# No host may choose an address in 169.254.0.0/24 (RFC 3927, 2.1).
PROBER_IPV4 = bytes((169, 254, 0, 191))
_PROBER_IPV6 = bytes.fromhex("fe80000000000000 00bf00fffe000000")
# STP, LACP, LLDP and the like are for the neighbour only.
NEIGHBOUR_ONLY, NEIGHBOUR_ONLY_MASK = bytes.fromhex("0180c2000000"), bytes.fromhex("fffffffffff0")

_ICMPV6_AT = 54
# Where each message's options start, and which one has the claimed MAC address (RFC 4861, 4).
_OPTIONS = {
    ROUTER_SOLICITATION: (8, 1),
    ROUTER_ADVERTISEMENT: (16, 1),
    SOLICITATION: (24, 1),
    ADVERTISEMENT: (24, 2),
}


class Frame(Struct, frozen=True, gc=False):
    dst: bytes
    src: bytes
    tag: int | None
    packet: Packet | None
    # One of `CLAIMS`, that `packet.ip_src` is at `claimed_mac`; else 0.
    claim: int
    claimed_mac: bytes

    @property
    def vlan(self) -> int:
        return self.tag or 0


def claims_at(level: int) -> tuple[int, ...]:
    return CLAIMS if levels.STANDARD_NEIGHBOURS.at(level) else HOST_CLAIMS


def parse(headers: bytes) -> Frame | None:
    """None for what no switch should pass on."""
    if not (parts := untag(headers)) or parts[0] == _RESERVED_VLAN:
        return None
    tag, untagged = parts
    dst, src = untagged[:6], untagged[6:12]
    claim, claimed_mac = claim_in(untagged, CLAIMS), src
    if claim == ARP:
        # The public parser knows only ARP whose sender is the frame's.
        claimed_mac, untagged = untagged[22:28], untagged[:22] + src + untagged[28:]
    elif claim:
        if not _is_valid_discovery(claim, untagged):
            return None
        claimed_mac = _link_layer_option(claim, untagged) or src
    packet = packets.parse(untagged)
    return None if claim and packet is None else Frame(dst, src, tag, packet, claim, claimed_mac)


def untag(headers: bytes) -> tuple[int | None, bytes] | None:
    """The VLAN of the outer tag, and the frame without it. None if its Ethernet header bars it."""
    dst, src, tag = headers[:6], headers[6:12], None
    if len(headers) < 14 or not packets.is_unicast(src) or src == PROBER or not any(dst):
        return None
    if _type_of(headers) in VLAN_TYPES:
        tag, headers = int.from_bytes(headers[14:16], "big") & 0xFFF, headers[:12] + headers[16:]
        if len(headers) < 14 or (tag == 0 and _type_of(headers) in VLAN_TYPES):
            return None
    return None if dst[:5] == NEIGHBOUR_ONLY[:5] and dst[5] < 16 else (tag, headers)


def claim_in(untagged: bytes, claims: Container[int]) -> int:
    if _type_of(untagged) == IPV6 and len(untagged) > _ICMPV6_AT and untagged[20] == ICMPV6:
        return untagged[_ICMPV6_AT] if untagged[_ICMPV6_AT] in claims else 0
    return ARP if _type_of(untagged) == ARP else 0


def _is_valid_discovery(claim: int, untagged: bytes) -> bool:
    """What hosts ignore must teach us nothing either (RFC 4861, 6.1, 7.1 and 8.1)."""
    hop_limit, code = untagged[21], untagged[_ICMPV6_AT + 1 : _ICMPV6_AT + 2]
    is_link_local = untagged[22] == 0xFE and untagged[23] >> 6 == 0b10
    return hop_limit == 255 and code == b"\0" and (is_link_local or claim not in ROUTER_CLAIMS)


def _link_layer_option(claim: int, untagged: bytes) -> bytes | None:
    if claim not in _OPTIONS:
        return None
    start, wanted = _OPTIONS[claim]
    options = untagged[_ICMPV6_AT + start :]
    while len(options) >= 8 and options[1]:
        if options[0] == wanted:
            return options[2:8]
        options = options[8 * options[1] :]
    return None


def probe(
    address: bytes,
    vlan: int,
    to: bytes | None = None,
    arp_sender: tuple[bytes, bytes] = (PROBER, bytes(4)),
) -> bytes:
    """Asks who has the address, of one host or of all."""
    if len(address) == 4:
        untagged = packets.arp_question(PROBER, address)
        untagged = untagged[:22] + b"".join(arp_sender) + untagged[32:]
    else:
        group = bytes.fromhex("ff0200000000000000000001ff") + address[13:]
        body = bytes(4) + address + b"\x01\x01" + PROBER
        untagged = b"\x33\x33" + group[12:] + PROBER + IPV6.to_bytes(2, "big")
        untagged += packets.icmpv6(SOLICITATION, _PROBER_IPV6, group, body)
    return tagged((to or untagged[:6]) + untagged[6:], vlan or None)


def tagged(frame: bytes, tag: int | None) -> bytes:
    return frame if tag is None else frame[:12] + struct.pack("!HH", 0x8100, tag) + frame[12:]


def _type_of(frame: bytes) -> int:
    return frame[12] << 8 | frame[13]
