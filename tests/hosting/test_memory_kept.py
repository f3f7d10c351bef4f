"""Liars, slow machines and outages, none of which may cost the app its memory."""

from random import Random

import pytest

from ryu_bft.common.messages.hosting import Hangup
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.faults.hosting import hosting_liar
from ryu_bft.lab.simulation.hosted.aftermath import check_aftermath
from ryu_bft.lab.simulation.hosted.app import CopyFailedError
from ryu_bft.lab.simulation.hosted.world import HostedWorld
from ryu_bft.lab.simulation.options import ring


def started(n=4, lies=()):
    """With `lies`, the last f replicas tell them. The world checks that no memory is lost."""
    f = (n - 1) // 3
    world = HostedWorld(ring(3), Settings("obft", max_byzantine=f), n, Random(1), slot_seconds=0.2)
    for replica in list(world.replicas.values())[-f:] if lies else ():
        replica.turn(hosting_liar(lies))
    world.network.run(3)
    assert world.relays["s1"].is_greeted
    return world


def make_slow(replica):
    """Its present copy runs out of time on an input that the others just manage."""
    app = replica.copy.app
    obey = app._obey

    def obey_or_hang(entry, verb, serial):
        if verb == "costly":
            raise CopyFailedError("hang")
        obey(entry, verb, serial)

    app._obey = obey_or_hang


@pytest.mark.parametrize(("n", "slow"), [(4, 2), (4, 3), (7, 3)])
def test_an_input_that_only_some_copies_finish_in_time_is_skipped_by_all(n, slow):
    world = started(n)
    world.app_history.harmful.add(("s1", 9))
    for replica in list(world.hosting_replicas.values())[:slow]:
        make_slow(replica)
    world.relays["s1"].packet("costly", port=9)
    world.network.run(0.05)
    world.relays["s2"].packet()
    world.network.run(3)
    healths = [each.hosting.health() for each in world.hosting_replicas.values()]
    assert {(each.state, each.behind) for each in healths} == {("running", 0)}
    check_aftermath(world)
    assert world.app_history.run.number == 1


def test_a_skip_costs_another_switch_neither_its_answer_nor_its_session():
    """Nothing further is written to it, and the liar does not help."""
    world = started()
    world.network.fate = lambda source, target, message: (
        () if source.name == "c4" and isinstance(message, Hangup) else (0.001,)
    )
    world.app_history.harmful.add(("s1", 9))
    for name in ("c3", "c4"):
        make_slow(world.hosting_replicas[name])
    world.relays["s1"].packet("costly", port=9)
    world.network.run(0.05)
    serial = world.relays["s2"].packet()
    world.network.run(8)
    assert serial in world.relays["s2"].answered
    check_aftermath(world)
    assert not world.relays["s2"].endings


def test_an_input_that_is_skipped_after_its_output_reached_the_switch_convicts_nobody():
    """The liar vouches for it and then blames it, before the journal hears that it is settled."""
    world = started(lies=("none-settled",))
    world.app_history.harmful.add(("s1", 9))
    make_slow(world.hosting_replicas["c3"])
    quick = [world.hosting_replicas[name].hosting.pulses for name in ("c1", "c2")]
    for pulses in quick:
        pulses.is_due = lambda: False
    serial = world.relays["s1"].packet("costly", port=9)
    world.network.run(0.05)
    liar = world.hosting_replicas["c4"]
    liar.hosting._supervisor.give_up("hung", "s1", liar.copy.app.suspect)
    liar.copy = None
    world.network.run(2)
    assert serial in world.relays["s1"].answered
    assert world.hosting_replicas["c1"].node.events["input_skipped"] == 1
    for pulses in quick:
        del pulses.is_due
    check_aftermath(world)
    assert world.app_history.run.number == 1


def test_a_liar_that_gives_up_leaves_a_restarting_replica_its_time():
    world = started(lies=("cry-forgotten", "withhold-vouches"))
    world.replicas["c3"].crash()
    world.relays["s1"].packet()
    world.network.run(8)
    world.replicas["c3"].restart()
    check_aftermath(world)
    assert world.app_history.run.number == 1


def test_the_time_without_consensus_does_not_count_as_a_stall():
    """Two replicas are down for long. Their copies then need a moment to replay."""
    world = started()
    gone = [world.hosting_replicas[name] for name in ("c3", "c4")]
    for replica in gone:
        replica.delay_copy(104)
    world.relays["s1"].packet()
    world.network.run(0.5)
    for replica in gone:
        replica.crash()
    world.network.run(99)
    for replica in gone:
        replica.restart()
    check_aftermath(world)
    assert world.app_history.run.number == 1


def lose_copy(world, name):
    world.stop_keeping()
    world.hosting_replicas[name].spoil_copy()
    world.relays["s1"].packet()


def test_a_liar_that_always_has_only_replayed_cannot_keep_the_app_down():
    """With a copy lost, it is needed for the quorum. A restore brings that copy back."""
    world = started(lies=("only-replayed",))
    lose_copy(world, "c3")
    for _ in range(15):
        serial = world.relays["s1"].packet()
        world.network.run(6)
        assert serial in world.relays["s1"].answered
    check_aftermath(world)
    assert (world.app_history.run.number, world.app_history.generation) == (1, 1)


def test_but_a_replica_that_is_needed_may_restart_now_and_then():
    world = started()
    lose_copy(world, "c3")
    for pause in (12, 125, 12):
        world.replicas["c4"].crash()
        for _ in range(4):
            world.relays["s1"].packet()
            world.network.run(6)
        world.replicas["c4"].restart()
        world.network.run(pause)
    check_aftermath(world)
    assert world.app_history.run.number == 1
