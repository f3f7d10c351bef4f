"""The flows, indexed for searching, and what they book on each link."""

from collections.abc import Iterable
from dataclasses import dataclass

from ryu_bft.client.client import Flow
from ryu_bft.common.messages.routing import LinkDown
from ryu_bft.common.topology.model import Topology

PAGE_FLOWS = 50
FILTER_WORDS = 8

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
        self._names = {name.casefold() for name in (*labels, *(h.name for h in topology.hosts))}
        self._texts = [(_searchable(flow, labels), flow) for flow in self.flows.values()]

    def ways_of(self, flow: Flow) -> list[Way]:
        exits = zip(flow.path, flow.out_ports, strict=True)
        return [self._ways[end] for end in exits if end in self._ways]

    def page(self, wanted: str = "", start: int = 0, chosen_id: str = "") -> Page:
        """Every word of `wanted` must occur. A name must occur whole, so h1 does not find h12."""
        words = wanted.casefold().split()[:FILTER_WORDS]
        needles = [f" {word} " if word in self._names else word for word in words]
        found = [flow for text, flow in self._texts if all(needle in text for needle in needles)]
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


def _searchable(flow: Flow, labels: dict[str, str]) -> str:
    words = [flow.id, flow.src, flow.dst, flow.kind, flow.status, *flow.path]
    words += [labels.get(switch, "") for switch in flow.path]
    words.append("/".join(str(part) for part in (flow.protocol, flow.port) if part))
    return f" {' '.join(words)} ".casefold()
