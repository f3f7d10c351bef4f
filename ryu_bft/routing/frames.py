"""What the router needs to know of a frame, tagged or not, and the probes that it sends."""

import struct
from dataclasses import dataclass

from ryu_bft.common import packets
from ryu_bft.common.openflow.rules import ARP, ICMPV6, IPV6
from ryu_bft.common.packets import ADVERTISEMENT, SOLICITATION, Packet

ROUTER_SOLICITATION = 133
# Each of these makes its receiver believe that an address is at the sender's MAC address.
CLAIMS = ARP, ROUTER_SOLICITATION, SOLICITATION, ADVERTISEMENT
VLAN_TYPES = 0x8100, 0x88A8
# Probes come from here, and switches send whatever goes here to the replicas.
PROBER = bytes.fromhex("02bf00000000")
_PROBER_IPV6 = bytes.fromhex("fe80000000000000 00bf00fffe000000")
# STP, LACP, LLDP and the like are for the neighbour only.
NEIGHBOUR_ONLY, NEIGHBOUR_ONLY_MASK = bytes.fromhex("0180c2000000"), bytes.fromhex("fffffffffff0")


@dataclass(frozen=True, slots=True)
class Frame:
    dst: bytes
    src: bytes
    tag: int | None
    packet: Packet | None
    # One of `CLAIMS`, about `packet.ip_src`; else 0.
    claim: int

    @property
    def vlan(self) -> int:
        return self.tag or 0


def parse(headers: bytes) -> Frame | None:
    """None for what no switch should pass on."""
    dst, src, tag = headers[:6], headers[6:12], None
    if len(headers) < 14 or not packets.is_unicast(src) or src == PROBER or not any(dst):
        return None
    if _type_of(headers) in VLAN_TYPES:
        tag, headers = int.from_bytes(headers[14:16], "big") & 0xFFF, headers[:12] + headers[16:]
        if len(headers) < 14 or (tag == 0 and _type_of(headers) in VLAN_TYPES):
            return None
    claim = ARP if _type_of(headers) == ARP else 0
    if _type_of(headers) == IPV6 and len(headers) > 54 and headers[20] == ICMPV6:
        claim = headers[54] if headers[54] in CLAIMS else 0
    packet = packets.parse(headers)
    if (claim and packet is None) or (dst[:5] == NEIGHBOUR_ONLY[:5] and dst[5] < 16):
        return None
    return Frame(dst, src, tag, packet, claim)


def probe(address: bytes, vlan: int, to: bytes | None = None) -> bytes:
    """Asks who has the address, of one host or of all."""
    if len(address) == 4:
        untagged = packets.arp_question(PROBER, address)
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
