"""What a switch would do with a frame. For tests and the simulator, which have no real one."""

from collections.abc import Iterable
from functools import lru_cache

from ryu_bft.common import packets
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.rules import ARP, GROUP_BIT, ICMPV6, IPV4, IPV6, TCP, UDP, Match, Rule

_Facts = dict[str, object]
_EXACT = tuple(set(Match.__struct_fields__) - {"eth_dst", "eth_dst_mask"})
_decode = lru_cache(maxsize=8192)(Rule.decode)


def rules_in(entries: Iterable[bytes]) -> list[Rule]:
    """Highest priority first."""
    rules = [_decode(raw) for raw in entries if raw[1] == wire.Type.FLOW_MOD]
    return sorted(rules, key=lambda rule: rule.priority)[::-1]


def outputs(rules: list[Rule], port: int, frame: bytes) -> list[int]:
    facts, table = _facts(port, frame), 0
    ports: list[int] = []
    while rule := next(
        (r for r in rules if r.table == table and _fits(r.match, facts, frame)), None
    ):
        ports += [] if rule.output is None else [rule.output, *rule.copies]
        if not rule.goto:
            break
        table = rule.goto
    return [other for other in ports if other != port]


def _fits(match: Match, facts: _Facts, frame: bytes) -> bool:
    if match.eth_dst is not None:
        masked = zip(frame, match.eth_dst_mask or b"\xff" * 6, strict=False)
        if bytes(byte & mask for byte, mask in masked) != match.eth_dst:
            return False
    for name in _EXACT:
        wanted = getattr(match, name)
        if wanted is not None and wanted is not False and facts.get(name) != wanted:
            return False
    return True


def _facts(port: int, frame: bytes) -> _Facts:
    is_tagged = frame[12:14] in (b"\x81\x00", b"\x88\xa8")
    facts: _Facts = {"in_port": port, "eth_src": frame[6:12], "tagged": is_tagged}
    facts |= {"untagged": not is_tagged, "unicast": not frame[0] & GROUP_BIT[0]}
    if is_tagged:
        facts["vlan"] = int.from_bytes(frame[14:16], "big") & 0xFFF
        frame = frame[:12] + frame[16:]
    kind = facts["eth_type"] = int.from_bytes(frame[12:14], "big")
    if kind == ARP:
        is_read = frame[14:20] == b"\x00\x01\x08\x00\x06\x04"
        facts["arp_sender"] = frame[28:32] if is_read else bytes(4)
        facts["arp_op"] = int.from_bytes(frame[20:22], "big") if is_read else 0
    elif kind == IPV6 and len(frame) > 54 and frame[20] == ICMPV6:
        facts |= {"ip_proto": ICMPV6, "icmpv6_type": frame[54]}
        facts |= {"ipv6_src": frame[22:38], "nd_target": frame[62:78]}
    elif packet := packets.parse(frame):
        facts["ip_proto"] = packet.ip_proto
        is_fragment = kind == IPV4 and bool(frame[20] & 0x3F or frame[21])
        if packet.ip_proto in (TCP, UDP):
            ports = (0, 0) if is_fragment else (packet.src_port, packet.dst_port)
            facts["src_port"], facts["dst_port"] = ports
        if kind == IPV4:
            facts |= {"ipv4_src": packet.ip_src, "ipv4_dst": packet.ip_dst}
        else:
            facts["ipv6_src"] = packet.ip_src
    return facts
