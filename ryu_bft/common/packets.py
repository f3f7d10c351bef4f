"""The few packet headers that applications need.

Anything a host sends arrives here on every replica at once, so this reads fixed offsets only:
no recursion, no loops, and no payloads.
"""

import struct
from dataclasses import dataclass
from ipaddress import IPv4Address

from ryu_bft.common.openflow.rules import ARP, ICMPV6, IPV4, IPV6, TCP, UDP
from ryu_bft.common.topology.model import Host

BROADCAST = b"\xff" * 6
SOLICITATION, ADVERTISEMENT = 135, 136

_ARP = struct.Struct("!6sH6s4s6s4s")
_ARP_FOR_IPV4 = b"\x00\x01\x08\x00\x06\x04"
_IPV6_PAYLOAD = 54


@dataclass(frozen=True, slots=True)
class Packet:
    """`ip_src` and `ip_dst` are the sender and target for ARP and neighbour discovery."""

    eth_dst: bytes
    eth_src: bytes
    eth_type: int
    ip_src: bytes = b""
    ip_dst: bytes = b""
    ip_proto: int | None = None
    src_port: int | None = None
    dst_port: int | None = None
    # "Who has ip_dst?", and "I have ip_src".
    is_question: bool = False
    is_answer: bool = False


def is_unicast(mac: bytes) -> bool:
    return not mac[0] & 1 and any(mac)


def parse(frame: bytes) -> Packet | None:
    """None unless it is well-formed, untagged ARP, IPv4 or IPv6 from a unicast address."""
    if len(frame) < 14 or not is_unicast(frame[6:12]):
        return None
    ethernet = frame[:6], frame[6:12], frame[12] << 8 | frame[13]
    if ethernet[2] == ARP and len(frame) >= 14 + _ARP.size:
        kind, operation, sender_mac, sender, _, target = _ARP.unpack_from(frame, 14)
        if kind == _ARP_FOR_IPV4 and operation in (1, 2) and sender_mac == ethernet[1]:
            is_question = operation == 1
            return Packet(
                *ethernet, sender, target, is_question=is_question, is_answer=not is_question
            )
    elif ethernet[2] == IPV4 and len(frame) >= 34 and frame[14] >> 4 == 4 and frame[14] & 15 >= 5:
        is_first_fragment = not (frame[20] & 0x1F or frame[21])
        segment = frame[14 + 4 * (frame[14] & 15) :] if is_first_fragment else b""
        return Packet(*ethernet, frame[26:30], frame[30:34], frame[23], *_ports(frame[23], segment))
    elif ethernet[2] == IPV6 and len(frame) >= _IPV6_PAYLOAD and frame[14] >> 4 == 6:
        return _parse_ipv6(ethernet, frame)
    return None


# Its name in the public API.
parse_packet = parse


def _parse_ipv6(ethernet: tuple[bytes, bytes, int], frame: bytes) -> Packet | None:
    source, destination, proto, body = frame[22:38], frame[38:54], frame[20], frame[54:]
    if proto != ICMPV6 or not body or body[0] not in (SOLICITATION, ADVERTISEMENT):
        return Packet(*ethernet, source, destination, proto, *_ports(proto, body))
    if len(body) < 24 or frame[21] != 255:
        return None
    if body[0] == SOLICITATION:
        return Packet(*ethernet, source, body[8:24], proto, is_question=True)
    return Packet(*ethernet, body[8:24], destination, proto, is_answer=True)


def _ports(proto: int, segment: bytes) -> tuple[int | None, int | None]:
    if proto in (TCP, UDP) and len(segment) >= 4:
        return segment[0] << 8 | segment[1], segment[2] << 8 | segment[3]
    return None, None


def arp_question(asker: bytes, address: bytes, sender: bytes = bytes(4)) -> bytes:
    """With no sender address it is a probe, which teaches nobody anything."""
    body = _ARP.pack(_ARP_FOR_IPV4, 1, asker, sender, bytes(6), address)
    return BROADCAST + asker + ARP.to_bytes(2, "big") + body


def host_asks(mac: str, ip: str, address: bytes) -> bytes:
    return arp_question(bytes.fromhex(mac.replace(":", "")), address, IPv4Address(ip).packed)


def gratuitous_arp(mac: str, ip: str) -> bytes:
    """What a host broadcasts when it is plugged in."""
    return host_asks(mac, ip, IPv4Address(ip).packed)


def answer(question: Packet, mac: bytes) -> bytes:
    """What the owner of the address, at `mac`, would say."""
    ethernet = question.eth_src + mac + question.eth_type.to_bytes(2, "big")
    if question.eth_type == ARP:
        body = _ARP.pack(_ARP_FOR_IPV4, 2, mac, question.ip_dst, question.eth_src, question.ip_src)
        return ethernet + body
    solicited_override = b"\x60\0\0\0"
    body = solicited_override + question.ip_dst + b"\x02\x01" + mac
    return ethernet + icmpv6(ADVERTISEMENT, question.ip_dst, question.ip_src, body)


def icmpv6(kind: int, source: bytes, destination: bytes, body: bytes) -> bytes:
    """A message of neighbour discovery, from its IPv6 header on."""
    addresses, length = source + destination, 4 + len(body)
    pseudo_header = addresses + struct.pack("!I3xB", length, ICMPV6)
    checksum = _checksum(pseudo_header + struct.pack("!BBH", kind, 0, 0) + body)
    header = struct.pack("!IHBB", 6 << 28, length, ICMPV6, 255) + addresses
    return header + struct.pack("!BBH", kind, 0, checksum) + body


def _checksum(data: bytes) -> int:
    total: int = sum(struct.unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def tcp_frame(src: Host, dst: Host, dst_port: int, src_port: int = 40_000) -> bytes:
    """The headers of a SYN, without checksums: enough for a switch or a controller to act on."""
    macs = bytes.fromhex((dst.mac + src.mac).replace(":", ""))
    ips = bytes(map(int, f"{src.ip}.{dst.ip}".split(".")))
    ip = struct.pack("!BBHHHBBH", 0x45, 0, 40, 0, 0, 64, TCP, 0) + ips
    tcp = struct.pack("!HHIIBBHHH", src_port, dst_port, 0, 0, 0x50, 0x02, 1024, 0, 0)
    return macs + IPV4.to_bytes(2, "big") + ip + tcp
