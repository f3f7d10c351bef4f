"""Clearing away the state and rules that only level 1 has."""

from ryu_bft.common.topology.model import Topology
from ryu_bft.level1.routing.hosts import PARTITION
from ryu_bft.level1.routing.router import OF_INTEREST
from ryu_bft.state.transaction import Transaction


def clear(tx: Transaction, topology: Topology) -> None:
    """What level 2 keeps in another form."""
    for switch in topology.switches:
        tx.delete(switch.name, "load")
        for priority, match in enumerate(OF_INTEREST, start=1):
            tx.uninstall(switch.name, priority, match)
    for partition, fragment in (
        (PARTITION, "port/"),
        ("#stranded", ""),
        ("#stranded/overflow", ""),
    ):
        for key in tx.keys_with(partition, fragment):
            tx.delete(partition, key)
