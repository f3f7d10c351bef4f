"""A replica that lies about nothing and is never silent must still not slow the others."""

from statistics import median

import pytest
from msgspec.structs import replace

from ryu_bft.common.messages.catchup import Chunk, Progress
from ryu_bft.common.messages.service import Command
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.faults.kinds import FAULTS
from tests.consensus.harness import CORRECT, DEFAULT_TIMERS, P0, B, Stage, every_protocol

pytestmark = pytest.mark.slow


def loaded(protocol, fault, outstanding):
    """The delays of the answers in the time after the fault has had a chance to be noticed."""
    stage = Stage(protocol, **DEFAULT_TIMERS)
    stage.regroup(client1=(P0, "c2", B))
    stage.replicas[B].turn(FAULTS[fault])
    delays = stage.keep_asking("client1", outstanding, Command(b""))
    stage.run(0.05 if fault == "none" else 0.7)
    delays.clear()
    stage.run(0.25)
    return stage, list(delays)


@every_protocol
@pytest.mark.parametrize(
    ("fault", "outstanding"),
    [("withhold", 1), ("spoil-vote", 1), ("mute-coordinator", 8), ("slow", 8)],
)
def test_it_is_soon_not_waited_for(protocol, fault, outstanding):
    _, usual = loaded(protocol, "none", outstanding)
    stage, delays = loaded(protocol, fault, outstanding)
    assert median(delays) <= 1.5 * median(usual)
    assert len(delays) >= 0.7 * len(usual)
    named = [tuple(stage.node(name).ctx.trust.avoided()) for name in CORRECT]
    assert set(named) <= {(B,), ()}
    assert named.count((B,)) >= 2


@pytest.mark.parametrize("outstanding", [1, 8])
def test_behaving_just_long_enough_to_be_forgiven_gains_little(outstanding):
    stage, _ = loaded("obft", "cunning", outstanding)
    delays = stage.keep_asking("client2", 1, Command(b""))
    stage.run(2)
    assert sum(delay for delay in delays if delay > DEFAULT_TIMERS["grace"]) < 0.4


@every_protocol
@pytest.mark.parametrize("fault", ["phantom", "equivocate", "garble", "bad-coordinator"])
def test_a_liar_gets_no_correct_replica_passed_over(protocol, fault):
    stage = Stage(protocol, **DEFAULT_TIMERS)
    stage.replicas[B].turn(FAULTS[fault])
    stage.keep_asking("client1", 4, Command(b""))
    for _ in range(20):
        stage.run(0.02)
        assert all(stage.node(name).ctx.trust.avoided() <= {B} for name in CORRECT)
    stage.finish()


def test_a_liar_cannot_stretch_the_timers_and_a_slow_network_does():
    class Laggard(Fault):
        def rewrite(self, recipients, message):
            if isinstance(message, Progress):
                message = replace(message, echoes=(1,) * 4)
            return ((recipients, message),)

    stage = Stage("obft", **DEFAULT_TIMERS)
    stage.replicas[B].turn(Laggard)
    stage.run(5)
    assert stage.node(P0).ctx.timers.stretch == 1
    stage.delay = lambda message: 0.4
    stage.run(3)
    stage.forget()
    request = stage.reserve()
    stage.settle()
    assert stage.answer(request).status == "done"
    assert stage.count("complained") == stage.count("view_changed") == 0
    stage.delay = lambda message: 0.001
    stage.run(10)
    assert stage.node(P0).ctx.timers.stretch == 1


@pytest.mark.parametrize("protocol", ["obft", "mpbft"])
def test_repeating_a_crashed_replicas_last_heartbeat_pins_nobody(protocol):
    crashed, liar, laggard = "c1", "c5", "c6"
    stage = Stage(protocol, n=6, f=1, a=1, checkpoint_bytes=1, **DEFAULT_TIMERS)
    history = stage.node("c2").consensus.history

    def advance(names, until):
        while not until():
            stage.reserve()
            stage.run(0.05)
            stage.close_epoch(names)

    stage.cut_off(laggard)
    advance(("c1", "c2", "c3", "c4"), lambda: history.oldest_closed(0) > 0)
    stage.lose = lambda s, t, message: laggard in (s, t) and not isinstance(message, Progress)
    stage.run(0.5)
    old = history.checkpoint
    stage.replicas[crashed].crash()
    stage.cut_off(laggard)
    advance(("c2", "c3", "c4"), lambda: history.checkpoint != old)

    class Repeat(Fault):
        def rewrite(self, to, message):
            return (
                ((to, replace(message, checkpoint=old)),) if isinstance(message, Progress) else ()
            )

    stage.replicas[liar].turn(Repeat)
    stage.heal()
    request = stage.reserve()
    stage.settle(within=20)
    assert stage.answer(request).status == "done"
    assert stage.sent(Chunk, to=laggard)
