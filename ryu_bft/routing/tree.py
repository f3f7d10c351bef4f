"""The tree that broadcasts follow.

Switches take updates at different times, and one may stay behind for good. So a link that leaves
the tree is only *retiring* until a switch at either end confirms that it has shut it. The links of
the tree and the retiring ones never form a ring, and every other link is shut at one end at least.
So no mix of versions has a loop.
"""

from collections.abc import Iterable
from contextlib import suppress

import msgspec
from msgspec import Struct

from ryu_bft.common.messages.base import encode
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.openflow.table import FLOOD_TABLE
from ryu_bft.common.packets import BROADCAST
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.routing import flooding, priorities
from ryu_bft.routing.paths.fabric import Fabric, Port, is_up, ports_up
from ryu_bft.routing.rerouting import handovers
from ryu_bft.state import blueprint
from ryu_bft.state.transaction import Refusal, Transaction, View

_PARTITION, _LINKS, _PORTS = "#tree", "links", "tree-ports"
_Ends = tuple[Port, Port]


class _Links(Struct, array_like=True):
    active: list[_Ends] = []
    # Each with the number of its retirement, so that an old confirmation cannot count for it.
    retiring: list[tuple[_Ends, int]] = []
    retirements: int = 0


_decode = msgspec.msgpack.Decoder(_Links).decode
_decode_ports = msgspec.msgpack.Decoder(list[int]).decode


def _reminder(port: int, retirement: int) -> Rule:
    match = Match(in_port=port, eth_dst=retirement.to_bytes(6, "big"), eth_src=BROADCAST)
    return Rule(priorities.REMINDER, match, idle_seconds=1)


def _tree_ports(view: View, switch: str) -> list[int]:
    raw = view.peek(switch, _PORTS)
    return _decode_ports(raw) if raw else []


class _Forest:
    """Which switches are joined. A removed switch still joins those that were linked to it."""

    def __init__(self, links: Iterable[_Ends] = ()) -> None:
        self._parents: dict[str, str] = {}
        for ends in links:
            self.join(ends)

    def is_joined(self, ends: _Ends) -> bool:
        return self._root(ends[0][0]) == self._root(ends[1][0])

    def join(self, ends: _Ends) -> None:
        self._parents[self._root(ends[0][0])] = self._root(ends[1][0])

    def _root(self, switch: str) -> str:
        parents = self._parents
        while (parent := parents.get(switch, switch)) != switch:
            parents[switch] = parents.get(parent, parent)
            switch = parents[switch]
        return switch


class Tree:
    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        best_first = sorted(fabric.topology.links, key=lambda k: (-k.capacity_bps, k.delay_ms))
        self._links = {ends_of(link): link for link in best_first}

    def mend(self, tx: Transaction) -> None:
        """Retire the links that should not be used, and join what can safely be joined."""
        state, usable = self._load(tx), self._usable(tx)
        if handovers.are_under_way(tx):
            # A flow that keeps to a drained link needs ARP, and the way round may not work yet.
            usable |= {
                e: None for e in state.active if e in self._links and is_up(tx, self._links[e])
            }
        for ends in [ends for ends in state.active if ends not in usable]:
            state.active.remove(ends)
            state.retirements += 1
            state.retiring.append((ends, state.retirements))
            for switch, port in self._present(ends):
                self._set(tx, switch, port, is_open=False)
                tx.install(switch, _reminder(port, state.retirements))
        self._grow(tx, state)

    def follow(self, tx: Transaction) -> None:
        """After a change to the network. A switch that is back has lost its reminders."""
        for ends, retirement in self._load(tx).retiring:
            for switch, port in self._present(ends):
                tx.install(switch, _reminder(port, retirement))
        self.mend(tx)

    def leave_drains(self, tx: Transaction) -> None:
        """Once the flows have."""
        if blueprint.drains(tx) != blueprint.Drains() and not handovers.are_under_way(tx):
            self.mend(tx)

    def on_reminder(self, tx: Transaction, switch: str, rule: Rule) -> None:
        """A guard sends it once its switch holds the update that brought it."""
        state = self._load(tx)
        for ends, retirement in list(state.retiring):
            reminders = [(name, _reminder(port, retirement)) for name, port in self._present(ends)]
            if (switch, rule) in reminders:
                state.retiring.remove((ends, retirement))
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

    def renew(self, tx: Transaction, switch: str) -> None:
        """Give the switch's links the rules of the present level."""
        for port in _tree_ports(tx, switch):
            self._set(tx, switch, port, is_open=True)

    def _usable(self, view: View) -> dict[_Ends, None]:
        """The links that are up, the best first. A drained one only where there is no other way."""
        usable = {ends: None for ends, link in self._links.items() if is_up(view, link)}
        drains = blueprint.drains(view)
        drained = [
            ends
            for ends in usable
            if ends in drains.links or any(switch in drains.switches for switch, _ in ends)
        ]
        for ends in drained:
            del usable[ends]
        forest = _Forest(usable if drained else ())
        for ends in sorted(drained, key=lambda ends: ends in drains.links):
            if not forest.is_joined(ends):
                forest.join(ends)
                usable[ends] = None
        return usable

    def _grow(self, tx: Transaction, state: _Links) -> None:
        """Kruskal's algorithm, starting from the links that may still carry broadcasts."""
        if not any(len(self._present(ends)) == 1 for ends, _ in state.retiring):
            # Removed switches are shut out by now, so what joins them no longer matters.
            state.retiring = [each for each in state.retiring if self._present(each[0])]
        forest = _Forest((*state.active, *(ends for ends, _ in state.retiring)))
        for ends in self._usable(tx):
            if not forest.is_joined(ends):
                # A switch with no room for the link's rules must not undo the report of a failure.
                with suppress(Refusal), tx.attempt():
                    for switch, port in ends:
                        self._set(tx, switch, port, is_open=True)
                    forest.join(ends)
                    state.active.append(ends)
        if (raw := encode(state)) != tx.get(_PARTITION, _LINKS):
            tx.put(_PARTITION, _LINKS, raw)

    def _set(self, tx: Transaction, switch: str, port: int, is_open: bool) -> None:
        ports = set(_tree_ports(tx, switch)) - {port}
        tx.put(switch, _PORTS, encode(sorted(ports | {port} if is_open else ports)))
        for rule in flooding.from_tree_link(port, tx.level):
            (tx.install if is_open else tx.withdraw)(switch, rule)
        self.flood(tx, switch)

    def _present(self, ends: _Ends) -> list[Port]:
        return [end for end in ends if end[0] in self._fabric.exits]

    @staticmethod
    def _load(tx: Transaction) -> _Links:
        raw = tx.get(_PARTITION, _LINKS)
        return _decode(raw) if raw else _Links()
