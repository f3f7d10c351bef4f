"""What the demo does and says. Every line reports something that was just observed."""

from collections.abc import Sequence
from typing import Protocol

from rich.console import Console
from rich.markup import escape

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.model import Host, Topology
from ryu_bft.lab.faults.data_plane import WRONG_PORT

Pair = tuple[Host, Host]
PAIRS_PER_ROUND = 8


class Stage(Protocol):
    """A running cluster, on real or simulated switches."""

    def reached(self, pairs: Sequence[Pair]) -> int:
        """How many of the pairs got through."""

    def serving_replica(self, switch: str) -> str: ...

    def corrupt(self, replica: str, kind: str) -> None: ...

    def refusals(self, replica: str) -> int:
        """Waits for the guards to refuse its commands, and counts the switches that did."""

    def charge(self, replica: str) -> str | None:
        """Waits for its conviction."""

    def bad_rules(self) -> int:
        """How many of the attacker's rules the switches hold."""


def tell(stage: Stage, topology: Topology, console: Console) -> None:
    def say(mark: str, text: str) -> None:
        console.print(f"{mark} {escape(text)}")

    def expect(holds: bool, text: str) -> None:
        say("[green]ok[/]  " if holds else "[red]FAIL[/]", text)
        if not holds:
            raise RyuBftError("the demo did not go as it should")

    def ping(pairs: Sequence[Pair], when: str) -> None:
        with console.status("pinging"):
            count = stage.reached(pairs)
        expect(count == len(pairs), f"{count} of {len(pairs)} {when}")

    first, second, third = _rounds(topology.hosts)
    ping(first, "host pairs ping, on paths that the replicas agreed on")

    attacker = stage.serving_replica(second[0][0].switch)
    say("[yellow]!![/]  ", f"{attacker} turns malicious: it points new flows at port {WRONG_PORT}")
    stage.corrupt(attacker, "wrong-path")
    ping(second, "more host pairs ping: each guard obeys only f + 1 matching replicas")
    with console.status("collecting evidence"):
        charge = stage.charge(attacker)
    expect(charge is not None, f"convicted, by a proof that anyone can check: {charge}")

    say("[yellow]!![/]  ", f"{attacker} sends a drop-all rule, a table wipe and a packet-out")
    stage.corrupt(attacker, "rogue-flow")
    with console.status("watching the guards"):
        refusals, switches = stage.refusals(attacker), len(topology.switches)
    expect(refusals == switches, f"{refusals} of {switches} guards refused: one word is not enough")
    bad_rules = stage.bad_rules()
    expect(bad_rules == 0, f"{bad_rules} of its rules are in the switches' tables")
    ping([*first, *third], "host pairs still ping, old flows and new")


def _rounds(hosts: Sequence[Host]) -> tuple[list[Pair], list[Pair], list[Pair]]:
    """Three sets of pairs, none of which has a flow before its round. Distant ones come first."""
    pairs = [
        (hosts[start], hosts[start + gap])
        for gap in range(len(hosts) - 1, 0, -1)
        for start in range(len(hosts) - gap)
    ]
    size = min(PAIRS_PER_ROUND, len(pairs) // 3)
    return pairs[:size], pairs[size : 2 * size], pairs[2 * size : 3 * size]
