"""The flows, indexed for searching, and what they book on each link."""

import ipaddress
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from ryu_bft.client.client import Flow, KnownHost
from ryu_bft.common.messages.routing import LinkDown
from ryu_bft.common.topology.model import Topology

PAGE_FLOWS = 50
FILTER_WORDS = 8
_SERVICE = re.compile(r"(tcp|udp)/\d+")
_MAC = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}")

# A link's place in the topology, and 0 for the way from `a` to `b` or 1 for the way back.
Way = tuple[int, int]


@dataclass(frozen=True)
class Page:
    total: int
    matching: int
    start: int
    size: int
    flows: list[Flow]
    chosen: Flow | None
    chosen_ways: list[Way]


class FlowIndex:
    """Never changed once built, so any number of viewers can read it."""

    def __init__(
        self,
        topology: Topology,
        flows: Iterable[Flow] = (),
        down: Iterable[LinkDown] = (),
        hosts: Iterable[KnownHost] = (),
        earlier: "FlowIndex | None" = None,
    ) -> None:
        self._ways: dict[tuple[str, int], Way] = {}
        for number, link in enumerate(topology.links):
            self._ways[link.a, link.a_port] = number, 0
            self._ways[link.b, link.b_port] = number, 1
        ends = ((link.a, link.a_port) for link in down)
        self.down = sorted(self._ways[end][0] for end in ends if end in self._ways)

        places = {name: place for place, name in enumerate(earlier.flows if earlier else ())}

        def stranded_then_newest(flow: Flow) -> tuple[bool, int, int]:
            return bool(flow.path), places.get(flow.id, -1), -flow.bandwidth_bps

        self.flows: dict[str, Flow] = {
            flow.id: flow for flow in sorted(flows, key=stranded_then_newest)
        }
        self.booked_bps = [[0, 0] for _ in topology.links]
        for flow in self.flows.values():
            for number, direction in self.ways_of(flow):
                self.booked_bps[number][direction] += flow.bandwidth_bps

        labels = {switch.name: switch.label for switch in topology.switches}
        self._addresses: defaultdict[str, set[str]] = defaultdict(set)
        for declared in topology.hosts:
            spelled = map(_address, (declared.mac, declared.ip, declared.ip6))
            self._addresses[declared.name].update(filter(None, spelled))
        for host in hosts:
            self._addresses[host.name] |= {host.mac, *host.addresses}
        self._names = {name.casefold() for name in (*labels, *self._addresses)}
        self._names |= {str(flow.port) for flow in self.flows.values() if flow.port}
        self._texts = [(_searchable(flow, labels), flow) for flow in self.flows.values()]

    def ways_of(self, flow: Flow) -> list[Way]:
        exits = zip(flow.path, flow.out_ports, strict=True)
        return [self._ways[end] for end in exits if end in self._ways]

    def page(self, wanted: str = "", start: int = 0, chosen_id: str = "") -> Page:
        """Every word of `wanted` must match."""
        tests = [self._test_for(word) for word in wanted.casefold().split()[:FILTER_WORDS]]
        found = [flow for text, flow in self._texts if all(test(text, flow) for test in tests)]
        start = max(0, min(start, len(found) - 1)) // PAGE_FLOWS * PAGE_FLOWS
        chosen = self.flows.get(chosen_id)
        return Page(
            total=len(self.flows),
            matching=len(found),
            start=start,
            size=PAGE_FLOWS,
            flows=found[start : start + PAGE_FLOWS],
            chosen=chosen,
            chosen_ways=self.ways_of(chosen) if chosen else [],
        )

    def _test_for(self, word: str) -> Callable[[str, Flow], bool]:
        """What is complete matches whole: h1 does not find h12, nor 10.0.0.1 find 10.0.0.12."""
        if word in self._names or _SERVICE.fullmatch(word):
            return lambda text, _: f" {word} " in text
        if address := _address(word):
            hosts = {name for name, its in self._addresses.items() if address in its}
            return lambda _, flow: flow.src in hosts or flow.dst in hosts
        is_part = "." in word or ":" in word
        hosts = {n for n, its in self._addresses.items() if is_part and any(word in a for a in its)}
        return lambda text, flow: word in text or flow.src in hosts or flow.dst in hosts


def _address(word: str) -> str | None:
    """A MAC or IP address, in the one way that the router spells it."""
    if _MAC.fullmatch(word):
        return word.replace("-", ":")
    with suppress(ValueError):
        return str(ipaddress.ip_address(word))
    return None


def _searchable(flow: Flow, labels: dict[str, str]) -> str:
    words = [flow.id, flow.src, flow.dst, flow.kind, flow.status, *flow.path]
    words += [labels.get(switch, "") for switch in flow.path]
    service = [str(part) for part in (flow.protocol, flow.port) if part]
    words += [*service, "/".join(service)]
    return f" {' '.join(words)} ".casefold()
