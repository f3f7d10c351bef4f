"""The frames that the router of level 1 makes."""

import struct

from ryu_bft.common.openflow.rules import ARP
from ryu_bft.common.packets import Packet

ICMPV6, SOLICITATION, _ADVERTISEMENT = 58, 135, 136
_ARP_FOR_IPV4 = b"\x08\x06\x00\x01\x08\x00\x06\x04"


def arp_probe(asker: bytes, address: bytes) -> bytes:
    return b"\xff" * 6 + asker + _ARP_FOR_IPV4 + b"\0\1" + asker + bytes(10) + address


def answer(question: Packet, mac: bytes) -> bytes:
    """What the owner of the address, at `mac`, would say."""
    asker, asked = question.eth_src + question.ip_src, question.ip_dst
    if question.eth_type == ARP:
        return question.eth_src + mac + _ARP_FOR_IPV4 + b"\0\2" + mac + asked + asker
    addresses, body = asked + question.ip_src, b"\x60\0\0\0" + asked + b"\x02\x01" + mac
    length = 4 + len(body)
    summed = addresses + struct.pack("!I3xBB3x", length, ICMPV6, _ADVERTISEMENT) + body
    checksum = -int.from_bytes(summed, "big") % 0xFFFF
    header = struct.pack("!HIHBB", question.eth_type, 6 << 28, length, ICMPV6, 255) + addresses
    return question.eth_src + mac + header + struct.pack("!BxH", _ADVERTISEMENT, checksum) + body
