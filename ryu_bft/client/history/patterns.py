"""Finding a rule by words: as the history prints it, or as `ovs-ofctl dump-flows` does."""

import re

_OVS_NAMES = {
    "dl_src": ("eth_src",),
    "dl_dst": ("eth_dst",),
    "dl_type": ("eth_type",),
    "nw_src": ("ipv4_src",),
    "nw_dst": ("ipv4_dst",),
    "nw_proto": ("ip_proto",),
    "icmp_type": ("icmpv4_type", "icmpv6_type"),
    "nd_target": ("ipv6_nd_target",),
    "tp_src": ("tcp_src", "udp_src", "sctp_src"),
    "tp_dst": ("tcp_dst", "udp_dst", "sctp_dst"),
}
_OVS_SHORTHANDS = {"arp": "eth_type=0x0806", "ip": "eth_type=0x0800", "ipv6": "eth_type=0x86dd"}
for _name, _number in {"icmp": 1, "tcp": 6, "udp": 17, "sctp": 132}.items():
    _OVS_SHORTHANDS[_name] = f"eth_type=0x0800 ip_proto={_number}"
    _OVS_SHORTHANDS[f"{_name}6"] = f"eth_type=0x86dd ip_proto={58 if _number == 1 else _number}"
# They do not tell one rule of a switch from another, or are spelt in too many ways.
_IGNORED = re.compile(
    r"(cookie|duration|n_packets|n_bytes|(idle|hard)_(age|timeout)|vlan_tci)=.*"
    r"|send_flow_rem|check_overlap|reset_counts"
)


class RulePattern:
    """A rule matches if it has every word. A word is `field=value`, a field, or a value."""

    def __init__(self, text: str) -> None:
        text = text.lower().strip()
        # A deletion has no actions, and is a change to the same rule.
        words = re.split(r"[\s,]+", text.partition("actions=")[0].strip() or text)
        spelt_out = " ".join(_OVS_SHORTHANDS.get(word, word) for word in words).split()
        telling = [word for word in spelt_out if not _IGNORED.fullmatch(word)]
        self._words = list(map(_spellings, telling or spelt_out))

    def matches(self, rule: str) -> bool:
        held = set(re.split(r"[\s,]+", rule))
        held |= {part for word in held for part in word.split("=")}
        held |= {word.partition("/")[0] for word in held}
        return all(not held.isdisjoint(spellings) for spellings in self._words)


def _spellings(word: str) -> set[str]:
    name, is_field, value = word.partition("=")
    if name == "cookie" and re.fullmatch(r"0x[0-9a-f]{1,16}", value):
        return {word, f"cookie={int(value, 16)}"}
    if name == "dl_vlan" and value.isdecimal() and len(value) < 5:
        return {f"vlan_vid={0x1000 | int(value):#06x}", f"vlan_vid={0x1000 | int(value)}"}
    address, _, prefix = value.partition("/")
    if "." in address and prefix.isdecimal() and len(prefix) < 3 and int(prefix) <= 32:
        mask = (2**32 - 2 ** (32 - int(prefix))).to_bytes(4, "big")
        value = f"{address}/{'.'.join(map(str, mask))}"
    return {f"{each}{is_field}{value}" for each in _OVS_NAMES.get(name, (name,))}
