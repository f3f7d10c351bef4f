"""A higher f needs a larger witness for a checkpoint, and only a quorum is sure to have it."""

from hashlib import sha256

import pytest

from ryu_bft.client.amending import steps_of
from ryu_bft.common import levels
from ryu_bft.common.messages.catchup import CheckpointId, Chunk, FetchChunk, Progress
from ryu_bft.common.messages.charter import Configure
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.lab.simulation.history import Violation
from tests.consensus.charters import Changing
from tests.rig import Loopback, ryu_bft

AHEAD, LIARS = ("c1", "c2", "c3"), ("c4", "c5", "c6")
BEHIND = "c7", "c8", "c9", "c10"
TO_THREE = Configure(0, max_byzantine=3, max_crashed=0)


def with_four_of_ten_far_behind(level):
    stage = Changing("obft", n=10, f=1, a=3, level=level, checkpoint_bytes=1)
    stage.cut_off(*BEHIND)
    for _ in range(30):
        stage.close_epoch(AHEAD)
    assert stage.node("c1").consensus.history.oldest_closed(0) > 0
    return stage


def turn_as_many_as_the_new_f_allows(stage):
    stage.until(lambda: stage.committee.number == 1)
    for name in LIARS[: stage.committee.quorums.f]:
        stage.hijack(name)
    stage.tell("c1", BEHIND, stage.node("c1").charter_history.successions[0])
    stage.heal()


def test_a_leap_can_strand_the_replicas_that_lag_so_it_is_refused():
    stage = with_four_of_ten_far_behind(levels.STEPWISE_F.since - 1)
    assert stage.ask(TO_THREE).status == "done"
    turn_as_many_as_the_new_f_allows(stage)
    with pytest.raises(Violation, match="liveness"):
        stage.settle(3)
    assert b"one at a time" in Changing("obft", n=10).ask(TO_THREE).payload


@pytest.mark.parametrize("level", [levels.CHARTERS.since, levels.HIGHEST])
def test_the_commands_steps_strand_nobody(level):
    stage = with_four_of_ten_far_behind(level)
    first, second = steps_of(TO_THREE, stage.committee.charter)
    assert stage.ask(first).status == "done"
    turn_as_many_as_the_new_f_allows(stage)
    stage.settle()
    stage.amend(second)
    stage.hijack(LIARS[-1])
    stage.reserve()
    stage.settle()
    assert stage.committee.quorums == Quorums(10, 3, 0)


def test_after_one_step_any_old_quorum_holds_a_new_witness_of_correct_replicas():
    for n in range(1, 41):
        faults = [(f, a) for f in range(14) for a in range(20) if 3 * f + 2 * a < n]
        for old, new in ((Quorums(n, *x), Quorums(n, *y)) for x in faults for y in faults):
            assert new.f > old.f + 1 or old.quorum - new.f - new.a >= new.witness


def test_a_transfer_that_began_on_too_few_words_for_the_new_f_is_dropped():
    stage = Changing("obft", n=7, f=1, a=1)
    stage.cut_off("c7")
    stage.configure(max_byzantine=2, max_crashed=0)
    forgery = stage.new_machine().snapshot()
    offer = CheckpointId(10**6, sha256(forgery).digest(), len(forgery))
    for liar in ("c5", "c6"):
        stage.tell(liar, ["c7"], Progress(10**6, 0, 0, offer, 10**6, (), False))
    stage.until(lambda: stage.sent(FetchChunk, by="c7", to="c5"))
    stage.tell("c1", ["c7"], stage.node("c1").charter_history.successions[0])
    stage.tell("c5", ["c7"], Chunk(offer, 0, forgery))
    assert stage.epoch("c7").number == 0


@pytest.mark.slow
def test_one_command_raises_f_by_two_on_real_replicas(tmp_path):
    with Loopback(tmp_path, "--max-byzantine=0", replicas=7) as cluster:
        ryu_bft("config", "set", "f=2", "protocol=sbft", "--dir", cluster.directory)
        with cluster.client() as client:
            status = client.status()
    assert (status.charter, status.max_byzantine, status.protocol) == (2, 2, "sbft")
