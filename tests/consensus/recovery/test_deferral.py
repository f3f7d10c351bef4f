"""Which records wait for a later sync. Crashes in the simulator really lose them."""

from typing import get_args

import pytest

from ryu_bft.common.messages.records import Record, Voted
from ryu_bft.common.messages.voting import Decision
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.protocols.protocol import Protocol
from ryu_bft.consensus.recovery.deferral import LONGEST_WAIT_SECONDS, Deferral


def some(kind):
    return kind(*[None] * sum(f not in ("signer", "signature") for f in kind.__struct_fields__))


@pytest.mark.parametrize(
    "kind", [k for k in get_args(Record) if k is not Decision], ids=lambda k: k.__name__
)
def test_a_promise_is_stored_at_once_behind_all_that_came_before(kind):
    deferral, knowledge = Deferral(Clock()), [some(Decision), some(Decision)]
    assert deferral.due(knowledge, Protocol.deferred_records) == []
    assert deferral.due([some(kind)], Protocol.deferred_records) == [*knowledge, some(kind)]
    assert deferral.held == []


def test_knowledge_waits_only_so_long_however_much_follows():
    clock = Clock()
    deferral = Deferral(clock)
    deferral.due([some(Voted)], Protocol.deferred_records)
    clock.set(5)
    assert deferral.due([some(Decision)], Protocol.deferred_records) == []
    assert clock.alarm == 5 + LONGEST_WAIT_SECONDS
    clock.set(clock.alarm)
    assert deferral.due([some(Decision)], Protocol.deferred_records) == [
        some(Decision),
        some(Decision),
    ]
