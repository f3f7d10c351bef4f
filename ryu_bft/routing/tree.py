"""The tree that broadcasts follow.

Switches take updates at different times, and one may stay behind for good. So a link that leaves
the tree is only *retiring* until a switch at either end confirms that it has shut it. The links of
the tree and the retiring ones never form a ring, and every other link is shut at one end at least.
So no mix of versions has a loop.
"""

from contextlib import suppress

import msgspec
from msgspec import Struct

from ryu_bft.common.messages.base import encode
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.openflow.table import FLOOD_TABLE
from ryu_bft.common.packets import BROADCAST
from ryu_bft.routing import flooding, priorities
from ryu_bft.routing.fabric import Fabric, Port, is_up, ports_up
from ryu_bft.state.transaction import Refusal, Transaction, View

_PARTITION, _LINKS, _PORTS = "#tree", "links", "tree-ports"


class _Links(Struct, array_like=True):
    """By their place in the topology."""

    active: list[int] = []
    # Each with the number of its retirement, so that an old confirmation cannot count for it.
    retiring: list[tuple[int, int]] = []
    retirements: int = 0


_decode = msgspec.msgpack.Decoder(_Links).decode
_decode_ports = msgspec.msgpack.Decoder(list[int]).decode


def _reminder(port: int, retirement: int) -> Rule:
    match = Match(in_port=port, eth_dst=retirement.to_bytes(6, "big"), eth_src=BROADCAST)
    return Rule(priorities.REMINDER, match, idle_seconds=1)


def _tree_ports(view: View, switch: str) -> list[int]:
    raw = view.peek(switch, _PORTS)
    return _decode_ports(raw) if raw else []


class Tree:
    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._links = links = fabric.topology.links
        self._best_first = sorted(
            range(len(links)), key=lambda n: (-links[n].capacity_bps, links[n].delay_ms, n)
        )

    def mend(self, tx: Transaction) -> None:
        """Retire the links that are down, and join what can safely be joined."""
        state = self._load(tx)
        for number in [n for n in state.active if not is_up(tx, self._links[n])]:
            state.active.remove(number)
            state.retirements += 1
            state.retiring.append((number, state.retirements))
            for switch, port in self._ends(number):
                self._set(tx, switch, port, is_open=False)
                tx.install(switch, _reminder(port, state.retirements))
        self._grow(tx, state)

    def on_reminder(self, tx: Transaction, switch: str, rule: Rule) -> None:
        """A guard sends it once its switch holds the update that brought it."""
        state = self._load(tx)
        for number, retirement in list(state.retiring):
            reminders = [(name, _reminder(port, retirement)) for name, port in self._ends(number)]
            if (switch, rule) in reminders:
                state.retiring.remove((number, retirement))
                for reminder in reminders:
                    tx.withdraw(*reminder)
        self._grow(tx, state)

    def flood(self, tx: Transaction, switch: str) -> None:
        """Unicast that is for no host here goes on along the tree; the rest to hosts as well."""
        links = _tree_ports(tx, switch)
        edges = sorted(ports_up(tx, switch).difference(self._fabric.exits[switch]))
        for priority, match, ports in (
            (2, Match(unicast=True), links),
            (1, Match(), links + edges),
        ):
            first = ports[0] if ports else None
            tx.install(
                switch, Rule(priority, match, first, copies=(*ports[1:],), table=FLOOD_TABLE)
            )

    def _grow(self, tx: Transaction, state: _Links) -> None:
        """Kruskal's algorithm, starting from the links that may still carry broadcasts."""
        parents = {switch: switch for switch in self._fabric.exits}

        def root(switch: str) -> str:
            while parents[switch] != switch:
                parents[switch] = parents[parents[switch]]
                switch = parents[switch]
            return switch

        for number in (*state.active, *(number for number, _ in state.retiring)):
            link = self._links[number]
            parents[root(link.a)] = root(link.b)
        for number in self._best_first:
            link = self._links[number]
            if root(link.a) != root(link.b) and is_up(tx, link):
                # A switch with no room for the link's rules must not undo the report of a failure.
                with suppress(Refusal), tx.attempt():
                    for switch, port in self._ends(number):
                        self._set(tx, switch, port, is_open=True)
                    parents[root(link.a)] = root(link.b)
                    state.active.append(number)
        if (raw := encode(state)) != tx.get(_PARTITION, _LINKS):
            tx.put(_PARTITION, _LINKS, raw)

    def _set(self, tx: Transaction, switch: str, port: int, is_open: bool) -> None:
        ports = set(_tree_ports(tx, switch)) - {port}
        tx.put(switch, _PORTS, encode(sorted(ports | {port} if is_open else ports)))
        for rule in flooding.from_tree_link(port):
            (tx.install if is_open else tx.withdraw)(switch, rule)
        self.flood(tx, switch)

    def _ends(self, number: int) -> tuple[Port, Port]:
        link = self._links[number]
        return (link.a, link.a_port), (link.b, link.b_port)

    @staticmethod
    def _load(tx: Transaction) -> _Links:
        raw = tx.get(_PARTITION, _LINKS)
        return _decode(raw) if raw else _Links()
