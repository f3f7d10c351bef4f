"""The packets of a trace, as the fields that rules match."""

import struct
from dataclasses import dataclass
from typing import Literal

from ryu_bft.client.tracing.endpoints import IpAddress, TracedHost
from ryu_bft.common import packets
from ryu_bft.common.openflow.contents import VLAN_PRESENT
from ryu_bft.common.openflow.rules import ARP, ICMPV6, IPV4, IPV6, TCP, UDP
from ryu_bft.routing.frames import tagged

# By OpenFlow's names. A field that is missing is one that cannot be known.
Headers = dict[str, int]

EVERYONE = 2**48 - 1
_ICMP, _SYN, _ACK = 1, 0x02, 0x10
_ECHO_TYPES = {"icmpv4_type": (8, 0), "icmpv6_type": (128, 129)}
_SOLICITED_NODES, _IPV6_GROUPS = 0xFF02 << 112 | 0x01FF << 24, 0x3333FF << 24
_PLAIN = {"vlan_pcp": 0, "ip_dscp": 0, "ip_ecn": 0, "ip_frag": 0, "ip_ttl": 64}


@dataclass(frozen=True)
class TracedTraffic:
    protocol: Literal["icmp", "tcp", "udp"] = "icmp"
    port: int = 80
    source_port: int = 49152

    def __str__(self) -> str:
        return "ping" if self.protocol == "icmp" else f"{self.protocol}/{self.port}"


def ip_version(headers: Headers) -> int:
    return 6 if headers.get("eth_type") == IPV6 else 4


def first_packet(
    src: TracedHost, own: IpAddress, target: IpAddress, to: int | None, traffic: TracedTraffic
) -> Headers:
    headers = _ip(src, to, own, int(target))
    if traffic.protocol == "icmp":
        kind = f"icmpv{own.version}"
        headers |= {"ip_proto": _ICMP if own.version == 4 else ICMPV6, f"{kind}_code": 0}
        return headers | {f"{kind}_type": _ECHO_TYPES[f"{kind}_type"][0]}
    name = traffic.protocol
    headers |= {"ip_proto": TCP, "tcp_flags": _SYN} if name == "tcp" else {"ip_proto": UDP}
    return headers | {f"{name}_src": traffic.source_port, f"{name}_dst": traffic.port}


def reply_to(arrived: Headers) -> Headers:
    """From the IP header on."""
    turned = {"src": "dst", "dst": "src"}
    headers = {name[:-3] + turned.get(name[-3:], name[-3:]): n for name, n in arrived.items()}
    headers |= {name: kinds[1] for name, kinds in _ECHO_TYPES.items() if name in arrived}
    return headers | _PLAIN | ({"tcp_flags": _SYN | _ACK} if "tcp_flags" in arrived else {})


def sent_by(host: TracedHost, to: int | None, headers: Headers) -> Headers:
    ethernet = {
        "eth_src": host.mac,
        "eth_dst": to,
        "vlan_vid": host.vlan and host.vlan | VLAN_PRESENT,
    }
    return {name: n for name, n in (headers | ethernet).items() if n is not None}


def question(src: TracedHost, own: IpAddress, wanted: IpAddress) -> Headers:
    """ARP, or neighbour discovery."""
    if own.version == 4:
        return _arp(src, 1, own, wanted, None)
    tail = int(wanted) & 0xFFFFFF
    headers = _ip(src, _IPV6_GROUPS | tail, own, _SOLICITED_NODES | tail)
    return headers | _discovery(packets.SOLICITATION, wanted)


def answer(owner: TracedHost, own: IpAddress, asker: TracedHost, asked_by: IpAddress) -> Headers:
    if own.version == 4:
        return _arp(owner, 2, own, asked_by, asker)
    return _ip(owner, asker.mac, own, int(asked_by)) | _discovery(packets.ADVERTISEMENT, own)


def sought_address(headers: Headers) -> int | None:
    """The IP address that a host must have, to take the packet."""
    if headers.get("icmpv6_type") == packets.SOLICITATION:
        return headers.get("ipv6_nd_target")
    return headers.get("arp_tpa" if "arp_op" in headers else f"ipv{ip_version(headers)}_dst")


def frame_of(headers: Headers) -> bytes:
    """As a guard would pass it on. Raises `KeyError` for want of a field."""

    def field(name: str, size: int) -> bytes:
        return (headers[name] % (1 << 8 * size)).to_bytes(size, "big")

    ethernet = field("eth_dst", 6) + field("eth_src", 6) + field("eth_type", 2)
    if headers["eth_type"] == ARP:
        body = b"\0\1\x08\0\6\4" + field("arp_op", 2) + field("arp_sha", 6) + field("arp_spa", 4)
        body += field("arp_tha", 6) + field("arp_tpa", 4)
    elif "ipv6_nd_target" in headers:
        kind = headers["icmpv6_type"]
        option = bytes((1 if kind == packets.SOLICITATION else 2, 1)) + field("eth_src", 6)
        claim = bytes(4) + field("ipv6_nd_target", 16) + option
        body = packets.icmpv6(kind, field("ipv6_src", 16), field("ipv6_dst", 16), claim)
    else:
        version, proto = ip_version(headers), headers["ip_proto"]
        if name := {TCP: "tcp", UDP: "udp"}.get(proto):
            segment = field(f"{name}_src", 2) + field(f"{name}_dst", 2)
            segment += struct.pack("!8xBB6x", 0x50, headers.get("tcp_flags", 0) & 0xFF)
        else:
            segment = field(f"icmpv{version}_type", 1).ljust(20, b"\0")
        if version == 4:
            body = struct.pack("!BxH4xBB2x", 0x45, 40, 64, proto)
            body += field("ipv4_src", 4) + field("ipv4_dst", 4) + segment
        else:
            body = struct.pack("!IHBB", 6 << 28, 20, proto, 64)
            body += field("ipv6_src", 16) + field("ipv6_dst", 16) + segment
    tag = headers["vlan_vid"]
    return tagged(ethernet + body, tag & 0xFFF if tag else None)


def _ip(src: TracedHost, to: int | None, own: IpAddress, target: int) -> Headers:
    ip = f"ipv{own.version}"
    addresses = {f"{ip}_src": int(own), f"{ip}_dst": target}
    return sent_by(src, to, {"eth_type": IPV4 if own.version == 4 else IPV6, **addresses, **_PLAIN})


def _arp(
    src: TracedHost, operation: int, own: IpAddress, other: IpAddress, asker: TracedHost | None
) -> Headers:
    headers = {"eth_type": ARP, "arp_op": operation, "arp_spa": int(own), "arp_tpa": int(other)}
    macs = {"arp_sha": src.mac, "arp_tha": asker.mac if asker else 0}
    headers |= {name: mac for name, mac in macs.items() if mac is not None}
    return sent_by(src, asker.mac if asker else EVERYONE, headers | {"vlan_pcp": 0})


def _discovery(kind: int, target: IpAddress) -> Headers:
    fields = {"icmpv6_type": kind, "icmpv6_code": 0, "ipv6_nd_target": int(target)}
    return fields | {"ip_proto": ICMPV6, "ip_ttl": 255}
