"""The quick way to install a learned flow gives the bytes of its rules."""

import pytest

from ryu_bft.common.messages.routing import FlowRecord, Hop
from ryu_bft.routing.flows import best_effort
from ryu_bft.routing.paths.fabric import Book, save_book
from ryu_bft.state.partitions import Partitions
from ryu_bft.state.transaction import Batch


@pytest.mark.parametrize("tag", [None, 0, 7])
def test_installing_a_learned_flow_installs_each_of_its_rules(tag):
    hops = Hop("s1", 300, 2), Hop("s2", 1, 65_000)
    flow = FlowRecord("id", "s1", "a", "b", b"source", b"target", 1, False, hops=hops, tag=tag)
    quick, plain = (Batch(Partitions(), {"s1", "s2"}) for _ in range(2))
    for tx in (quick, plain):
        tx.set_meter("s1", 9, 1000)
        save_book(tx, "s1", 2, Book(reserved_bps=1, best_effort_meter=9))
    best_effort.install_learned(quick, flow, 60)
    for hop in hops:
        plain.install(hop.switch, best_effort.learned_rule(plain, flow, hop, 60))
    assert quick.changes() == plain.changes()
    assert quick.rule_using("s1", 9) == plain.rule_using("s1", 9) is not None
