"""What one flow costs. A change that raises one of these counts must be worth it."""

from dataclasses import astuple

import pytest

from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.bench.tools import counts

# Turns, messages, signatures, verifications, syncs and executions: at once, and later.
ROUTED = {
    "mpbft": ((28, 72, 29, 0, 13, 4), (0, 0, 0, 0, 0, 0)),
    "sbft": ((30, 68, 23, 0, 13, 3), (0, 0, 0, 0, 0, 0)),
    "obft": ((27, 59, 22, 0, 9, 2), (4, 0, 0, 0, 4, 0)),
}

HOSTED = (21, 28, 5, 0, 4, 4), (14, 13, 4, 0, 4, 0)


@pytest.mark.parametrize("protocol", ROUTED)
def test_the_cost_of_a_flow_over_five_switches(protocol):
    assert astuple(counts.routed(Settings(protocol))) == ROUTED[protocol]


@pytest.mark.parametrize("protocol", ROUTED)
def test_the_cost_of_a_hosted_packet(protocol):
    assert astuple(counts.hosted(Settings(protocol))) == HOSTED
