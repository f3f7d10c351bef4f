"""Request counters when the clock steps back, with the real cores in the simulator."""

import pytest

from ryu_bft.common import limits
from ryu_bft.common.messages.service import Briefing, Command, PortsUp, Request
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.simulation.checks.audit import settle
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing.paths import fabric
from ryu_bft.state.transaction import View

LATE, EARLY = 10**18, 10**15


@pytest.fixture(params=[1, 2])
def world(request):
    world = World(load_topology("ring:3"), Settings(), level=request.param)
    settle(world)
    return world


def ports_up(world):
    machine = world.replicas["c1"].node.machine
    return set(fabric.ports_up(View(machine.partitions), "s1"))


@pytest.mark.parametrize("reports", [1, limits.RECEIPTS_PER_REQUESTER + 1])
def test_a_guard_that_starts_with_its_clock_behind_is_still_heard(world, reports):
    guard = world.guards["s1"]
    guard.serial = lambda: LATE
    for _ in range(reports):
        guard.ports([1, 2, 3])
        world.network.run(0.01)
    settle(world)
    guard.serial = lambda: EARLY
    guard.restart()
    # At once, before any replica has told it anything.
    guard.ports([1, 2])
    world.network.run(5)
    assert ports_up(world) == {1, 2}


def briefed(world, **spent):
    requester = Requester(world.cluster, "client1", world.seed_of("client1"), Clock())
    for name, counter in spent.items():
        requester.receive(name, Briefing(world.cluster.replicas, 0, (), spent=counter))
    return requester


def test_one_liar_cannot_raise_a_counter(world):
    assert briefed(world, c1=LATE, c2=5, c3=5).submit(Command(b""), EARLY).counter == EARLY


def test_one_liar_cannot_hold_a_counter_down(world):
    assert briefed(world, c1=0, c2=LATE).may_be_behind(EARLY)
    requester = briefed(world, c1=0, c2=LATE, c3=LATE)
    assert not requester.may_be_behind(EARLY)
    assert requester.submit(Command(b""), EARLY).counter > LATE


def test_a_thief_who_spent_the_last_counter_does_not_make_the_next_overflow(world):
    requester = briefed(world, c1=2**63 - 1, c2=2**63 - 1)
    assert requester.submit(Command(b""), LATE).counter == LATE


@pytest.mark.parametrize("last", [2**63 - 1, limits.FREE_COUNTERS], ids=["last", "last free"])
def test_a_thief_cannot_use_up_the_counters_that_the_next_key_needs(last):
    world = World(load_topology("ring:3"), Settings())
    settle(world)
    guard = world.guards["s1"]
    for counter in range(last - limits.RECEIPTS_PER_REQUESTER, last + 1):
        request = guard.requester.keys.sign(Request(counter, PortsUp((1, 2, 3))))
        world.network.send(guard, [(tuple(world.replicas), request)])
        world.network.run(0.01)
    guard.restart()
    guard.ports([1, 2])
    world.network.run(5)
    assert ports_up(world) == {1, 2}
