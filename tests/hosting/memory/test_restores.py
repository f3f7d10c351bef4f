"""Simulated replicas restart and lose their copies. The world checks that nothing is lost."""

from random import Random

import pytest

from ryu_bft.common import limits
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.faults.hosting import hosting_liar
from ryu_bft.lab.simulation.hosted.aftermath import check_aftermath
from ryu_bft.lab.simulation.hosted.world import HostedWorld
from ryu_bft.lab.simulation.options import ring


def started(journal_bytes=limits.MIB, is_kept=True):
    settings = Settings("obft", max_byzantine=1)
    world = HostedWorld(
        ring(3), settings, 4, Random(1), slot_seconds=0.2, journal_bytes=journal_bytes
    )
    if not is_kept:
        world.stop_keeping()
    world.network.run(3)
    return world, list(world.hosting_replicas.values())


def cut_the_journal(world, replica):
    first = replica.hosting.head.last
    while replica.hosting.head.first <= first:
        world.relays["s1"].packet(padding=300)
        world.network.run(0.5)


def test_a_restarted_replica_is_not_ready_or_counted_until_its_copy_is_back():
    world, (c1, c2, *_) = started(limits.KIB)
    cut_the_journal(world, c2)
    assert (c1.node.why_not_ready(), c2.node.vitals().fault_budget) == (None, 1)
    c1.restart()
    budgets = set()
    while c1.node.why_not_ready():
        budgets.add(c2.node.vitals().fault_budget)
        world.network.run(0.1)
        assert world.network.now < 30
    assert c1.copy and c1.hosting.health().state == "running" and min(budgets) <= 0
    world.network.run(2)
    assert c2.node.vitals().fault_budget == 1 and world.app_history.generation == 1
    assert not any(guard.endings for guard in world.relays.values())


def test_after_a_power_cut_a_switch_gets_just_the_answers_that_it_lacks_in_the_same_session():
    world, replicas = started(limits.KIB)
    cut_the_journal(world, replicas[0])
    guard = world.relays["s2"]
    serials = [guard.packet()]
    world.network.run(0.2)
    for replica in replicas:
        replica.delay_copy(1)
    serials.append(guard.packet())
    world.network.run(0.3)
    assert [each in guard.answered for each in serials] == [True, False]
    for replica in replicas:
        replica.restart()
    world.network.run(6)
    assert guard.answered >= set(serials) and not guard.endings


def test_a_copy_that_is_killed_while_idle_comes_back_every_time():
    world, (c1, *_) = started()
    for _ in range(20):
        c1.end_copy(c1.copy, "crashed")
        world.network.run(0.1)
        assert c1.hosting.health().state == "running"


@pytest.mark.parametrize("is_true", [True, False])
def test_a_long_replay_is_waited_for_but_not_for_ever(is_true):
    world, (c1, c2, c3, c4) = started(is_kept=False)
    for replica in (c1, c2, c3, c4):
        replica.hosting.pulses.slot_seconds = 0.5
    world.network.run(5)
    if is_true:
        for replica in (c3, c4):
            replica.delay_copy(40)
            replica.restart()
    else:
        c3.spoil_copy()
        c4.turn(hosting_liar(("withhold-vouches", "never-replayed")))
    world.network.run(1)
    world.relays["s1"].packet()
    world.network.run(42 if is_true else 80)
    assert world.app_history.run.number == (1 if is_true else 2)
    check_aftermath(world)
