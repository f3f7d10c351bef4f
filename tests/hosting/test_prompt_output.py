"""A copy's output goes to the guard before it is compared, and is signed only after."""

import pytest

from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.hosting import Vouch
from ryu_bft.common.messages.service import Request, Upgrade
from ryu_bft.common.messages.voting import Commit, OptimisticCommit, PrePrepare
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.faults.hosting import hosting_liar
from ryu_bft.lab.simulation.hosted.world import HostedWorld
from tests.consensus.harness import every_protocol


def started(settings=None, lost=(), **options):
    """Also gives the messages that are sent from now on. Those of the `lost` kinds never arrive."""
    world, sent = HostedWorld(load_topology("linear:1"), settings or Settings(), **options), []
    world.network.run(1.03)

    def fate(source, target, message):
        sent.append(message)
        return () if isinstance(message, lost) else (0.0002,)

    world.network.fate = fate
    return world, world.relays["s1"], sent


def is_answered(world, guard, seconds):
    serial = guard.packet()
    world.network.run(seconds)
    return serial in guard.answered


def test_without_the_comparison_a_packet_is_answered_and_nothing_is_signed():
    world, guard, sent = started(lost=Vouch)
    assert is_answered(world, guard, 1)
    assert not any(isinstance(each, Seal | SealedUpdate) for each in sent)


def test_at_level_2_it_waits_for_that_and_goes_when_the_level_is_raised():
    world, guard, _ = started(lost=Vouch, level=2)
    assert not is_answered(world, guard, 1)
    world.clients["admin"].submit(Upgrade(3))
    world.network.run(1)
    assert max(guard.answered) > 0


def test_one_copy_that_differs_reaches_no_switch_and_is_not_convicted():
    world, guard, _ = started()
    world.hosting_replicas["c1"].spoil_copy()
    assert all(is_answered(world, guard, 0.2) for _ in range(3))
    assert world.hosting_replicas["c1"].hosting.health().state == "differs"
    assert not guard.requester.evidence_pool.convictions


def test_f_plus_one_copies_that_differ_alike_are_heard_until_they_are_compared():
    world, guard, _ = started(Settings(max_byzantine=1), replicas=7)
    world.hosting_replicas["c1"].spoil_copy()
    world.hosting_replicas["c2"].spoil_copy()
    for name in ("c3", "c4", "c5", "c6", "c7"):
        world.hosting_replicas[name].delay_copy(0.05)
    assert is_answered(world, guard, 0.02)
    world.network.run(0.3)
    states = [each.hosting.health().state for each in world.hosting_replicas.values()]
    assert states == 2 * ["differs"] + 5 * ["running"]
    assert is_answered(world, guard, 0.02) and not guard.requester.evidence_pool.convictions


@pytest.mark.parametrize(
    ("tactic", "convicted"), [("alter-outputs", ["c1"]), ("alter-unsigned", [])]
)
def test_a_liar_is_outvoted_and_named_and_convicted_if_it_signs(tactic, convicted):
    world, guard, _ = started()
    world.replicas["c1"].turn(hosting_liar([tactic]))
    outvoted, step = set(), guard.relay.step

    def watched(*arguments):
        orders = step(*arguments)
        outvoted.update(orders.outvoted)
        return orders

    guard.relay.step = watched
    assert is_answered(world, guard, 0.5)
    assert (outvoted, list(guard.requester.evidence_pool.convictions)) == ({"c1"}, convicted)


def test_a_liar_among_the_first_copies_costs_only_the_others_short_wait():
    world, guard, _ = started()
    assert is_answered(world, guard, 0.0015)
    world.network.run(0.01)
    world.replicas["c1"].turn(hosting_liar(["withhold-outputs"]))
    assert not is_answered(world, guard, 0.0015)
    world.network.run(0.01)
    assert is_answered(world, guard, 0.0035)


def test_while_the_copies_are_busy_a_guard_gathers_its_packets_but_is_not_kept_waiting_long():
    world, guard, sent = started()
    for replica in world.hosting_replicas.values():
        replica.delay_copy(1)
    for _ in range(100):
        serial = guard.packet()
        world.network.run(0.005)
    assert 4 <= len({each.id for each in sent if isinstance(each, Request)}) <= 6
    world.network.run(1)
    assert serial in guard.answered


def test_a_seal_speaks_only_for_its_sender():
    """Or a liar's forgery would take the place of a correct replica's seal, and spoil the proof."""
    world, guard, _ = started()
    world.replicas["c1"].turn(hosting_liar(["alter-outputs"]))
    version = world.hosting_replicas["c2"].hosting.head.last + 1
    for name in ("c2", "c3", "c4"):
        guard.receive("c1", Seal("s1", version, False, bytes(32), signer=name))
    assert is_answered(world, guard, 0.5)
    assert list(guard.requester.evidence_pool.convictions) == ["c1"]


@every_protocol
@pytest.mark.parametrize("paper", [False, True])
def test_only_paper_mode_has_more_than_one_round(protocol, paper):
    world, guard, sent = started(Settings(protocol, paper=paper))
    assert is_answered(world, guard, 0.01)
    assert any(isinstance(each, Commit | OptimisticCommit | PrePrepare) for each in sent) == paper
