"""Checks that no mix of the rules that switches hold, or may come to hold, loops a broadcast.

Each switch may be at any version from the one that it has installed to the latest that is decided.
The check reads only the rules, and shares no logic with the router.
"""

from collections.abc import Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

from ryu_bft.common import packets
from ryu_bft.common.messages.service import Update
from ryu_bft.common.openflow.rules import CONTROLLER, Rule
from ryu_bft.common.openflow.table import Table
from ryu_bft.common.topology.model import End, Topology
from ryu_bft.lab.simulation import pipeline
from ryu_bft.lab.simulation.history import Violation

_SENDER = bytes.fromhex("02ffffffffff")
_QUESTION = packets.arp_question(_SENDER, bytes([10, 0, 0, 1]))
# A broadcast, ARP for all, and ARP for a host that no switch knows.
_FRAMES = (packets.BROADCAST + _SENDER + b"\x88\xb5", _QUESTION, b"\x02" + _QUESTION[1:])


@lru_cache(maxsize=4096)
def _rule_for_anyone(raw: bytes) -> list[Rule]:
    return [rule for rule in pipeline.rules_in([raw]) if rule.match.eth_src is None]


class LoopWatch:
    def __init__(self, topology: Topology, genesis: Mapping[str, Table]) -> None:
        self._beyond = topology.far_ends()
        self._tables = {name: Table(t.version, t.contents()) for name, t in genesis.items()}
        self._installed = dict.fromkeys(genesis, 0)
        # For each switch and each version from which they hold: where a broadcast goes on to.
        self._steps = {name: {t.version: self._survey(name)} for name, t in self._tables.items()}
        self._check()

    def decided(self, update: Update) -> None:
        table = self._tables[update.switch]
        if update.version != table.version + 1:
            return
        table.advance(update.openflow)
        if any(map(_rule_for_anyone, update.openflow)):
            self._steps[update.switch][table.version] = self._survey(update.switch)
            self._check()

    def installed(self, switch: str, version: int) -> None:
        self._installed[switch] = version

    def reached_from(self, switch: str) -> set[str]:
        """The switches that get its broadcast, by the latest rules."""
        arrivals, reached = [(switch, CONTROLLER)], {switch}
        while arrivals:
            name, port = arrivals.pop()
            for out in pipeline.outputs(self._rules(name), port, _FRAMES[0]):
                if (far := self._beyond.get((name, out))) and far[0] not in reached:
                    reached.add(far[0])
                    arrivals.append(far)
        return reached

    def _rules(self, switch: str) -> list[Rule]:
        rules = [r for raw in self._tables[switch].entries.values() for r in _rule_for_anyone(raw)]
        return sorted(rules, key=lambda rule: -rule.priority)

    def _survey(self, switch: str) -> set[tuple[End, End]]:
        rules, links = self._rules(switch), [at for at in self._beyond if at[0] == switch]
        return {
            (at, self._beyond[switch, out])
            for at in links
            for frame in _FRAMES
            for out in pipeline.outputs(rules, at[1], frame)
            if (switch, out) in self._beyond
        }

    def _check(self) -> None:
        graph: TopologicalSorter[End] = TopologicalSorter()
        for switch, versions in self._steps.items():
            oldest = max((v for v in versions if v <= self._installed[switch]), default=0)
            for steps in (steps for version, steps in versions.items() if version >= oldest):
                for at, onward in steps:
                    graph.add(onward, at)
        try:
            graph.prepare()
        except CycleError as error:
            ring = " > ".join(switch for switch, _ in error.args[1])
            raise Violation("broadcast loop", f"a broadcast can go round {ring}") from None
