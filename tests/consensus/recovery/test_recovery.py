"""Restarts, lost disks, new keys, and the bounds of an epoch and of the receipts."""

from random import Random

import pytest

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import Chunk, Progress
from ryu_bft.common.messages.closing import Closed, Handover, Ratification
from ryu_bft.common.messages.codec import from_peer
from ryu_bft.common.messages.service import Answer, Enrol, Member
from ryu_bft.common.messages.voting import Prepare, PreReply, Run
from ryu_bft.consensus.recovery.history import History
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.lab.faults.agreement import FalseState
from ryu_bft.lab.faults.data_plane import WrongPath
from tests.consensus.harness import CORRECT, P0, P1, P2, B, Stage, both_levels, every_protocol


def enrol(stage, name, role):
    request = stage.clients["admin"].submit(Enrol(Member(name, role, b"k" * 32)))
    stage.run(0.05)
    assert stage.answer(request).status == "done"


@pytest.fixture
def checkpoint_always(monkeypatch):
    monkeypatch.setattr(History, "is_checkpoint_due", True)


@pytest.mark.parametrize("epoch", [0, 1])
def test_the_only_replica_to_close_an_epoch_can_prove_it_after_a_restart(epoch, checkpoint_always):
    stage = Stage("obft")
    for _ in range(epoch):
        stage.close_epoch()
    stage.hijack(B)
    stage.lose = lambda source, _, message: source == P0 and type(message) in (Ratification, Closed)
    stage.complain()
    stage.run(0.02)
    assert [stage.epoch(name).number for name in CORRECT] == [epoch + 1, epoch, epoch]
    stage.replicas[P0].restart()
    stage.heal()
    request = stage.reserve()
    stage.settle(within=5)
    assert stage.answer(request).status == "done"


def test_fetched_state_never_lies_beyond_an_epoch_that_still_needs_the_fetcher(checkpoint_always):
    stage = Stage("obft", n=6, f=1, a=1)
    liar, laggard, others = "c5", "c6", ("c1", "c2", "c3", "c4")
    stage.hijack(liar)
    stage.cut_off(laggard)
    for _ in range(12):
        stage.close_epoch(others)

    def all_but_the_state(source, target, message):
        if laggard in (source, target):
            return P0 not in (source, target) or isinstance(message, Closed)
        return source == P0 and isinstance(message, Ratification | Closed | Progress)

    stage.complain(others)
    stage.lose = all_but_the_state
    stage.run(0.2)
    assert [stage.epoch(name).number for name in others] == [13, 12, 12, 12]
    stage.tell(liar, [laggard], stage.sent(Progress, by=P0)[-1])
    stage.run(0.2)
    assert stage.replicas[laggard].events["state_fetched"]
    stage.replicas[P0].crash()
    stage.heal()
    request = stage.reserve()
    stage.settle(within=10)
    assert stage.answer(request).status == "done"


@pytest.mark.parametrize("victims", [[P0], [P1], CORRECT], ids=["coordinator", "other", "all"])
@pytest.mark.parametrize("milliseconds", range(8))
@both_levels
def test_restarts_at_every_point_of_closing(victims, milliseconds, level):
    stage = Stage(PROTOCOL_NAMES[milliseconds % 3], checkpoint_bytes=1, level=level)
    stage.hijack(B)
    request = stage.reserve()
    stage.run(0.0045)
    stage.complain()
    stage.run(milliseconds / 1000)
    stage.cut_off(*victims)
    for name in victims:
        stage.replicas[name].crash()
    stage.run(0.005)
    stage.heal()
    for name in victims:
        stage.replicas[name].restart()
    later = stage.reserve()
    stage.settle(within=10)
    assert stage.answer(request).status == stage.answer(later).status == "done"
    assert len(stage.flows()) == 2


@every_protocol
def test_a_wiped_replica_rejoins_while_a_peer_offers_false_state(protocol):
    stage = Stage(protocol, n=7, f=2, checkpoint_bytes=1)
    stage.replicas[P0].turn(FalseState)
    stage.reserve()
    while stage.node(P1).consensus.history.oldest_closed(0) == 0:
        stage.reserve()
        stage.close_epoch((P1, P2, "c4"))
    stage.settle()
    wiped, lost_in = stage.replicas["c7"], stage.epoch("c7").number
    stage.wire.clear()
    # At first the liar is the only one to hand out state.
    stage.lose = lambda source, _, message: isinstance(message, Chunk) and source != P0
    wiped.lose_disk()
    stage.reserve()
    stage.run(4)
    assert wiped.events["state_refused"] and not wiped.events["state_fetched"]
    stage.heal()
    stage.settle()
    stage.reserve()
    stage.settle()
    assert wiped.events["state_fetched"]
    assert stage.flows("c7") == stage.flows(P1)
    assert min(vote.epoch for vote in stage.sent(Prepare | PreReply, by="c7")) > lost_in


@every_protocol
def test_a_convicted_replica_is_readmitted_with_a_new_key(protocol):
    stage = Stage(protocol, shrink=True)
    stage.replicas[B].turn(WrongPath)
    stage.reserve()
    stage.settle()
    stage.run(0.5)
    pools = [stage.node(P0).ctx.evidence_pool, stage.guards["s1"].requester.evidence_pool]
    assert all(B in pool.convictions for pool in pools)
    stage.replace_key(B)
    stage.settle()
    stage.replicas[P0].restart()
    assert not stage.node(P0).ctx.evidence_pool.convictions and not pools[1].convictions
    stage.replicas[P2].crash()
    request = stage.reserve()
    stage.settle()
    assert stage.answer(request).status == "done"


def test_what_an_old_key_said_of_a_later_epoch_does_not_count_for_the_new_key():
    stage = Stage("mpbft")
    run = Run(3, stage.request(1), 1)
    stage.tell(B, [P0], stage.prepare(B, run))
    enrol(stage, B, "replica")
    assert stage.epoch().number == 3
    assert run.digest not in stage.epoch().ledger.entries


def test_an_answer_given_under_an_old_key_does_not_count_for_the_new_key():
    stage = Stage("mpbft")
    stage.lose = lambda source, target, message: source == "client1"
    request = stage.reserve()
    lie = Answer(request.counter, request.digest, "done", b"a lie")
    stage.tell(B, ["client1"], lie)
    enrol(stage, B, "replica")
    stage.tell(P2, ["client1"], lie)
    assert stage.answer(request) is None


def test_a_replica_whose_key_was_replaced_stops_voting():
    stage = Stage("mpbft", batch_threshold=100)
    enrol(stage, B, "replica")
    stage.wire.clear()
    stage.reserve()
    stage.run(0.05)
    assert stage.sent(Prepare, by=P0) and not stage.sent(Prepare, by=B)


def test_waiting_requests_go_with_the_key_that_signed_them():
    stage = Stage("obft")
    stage.clients["admin"].submit(Enrol(Member("liar", "client", b"k" * 32)))
    stage.run(0.0035)
    assert all(stage.epoch(name).voting.reported for name in CORRECT)
    stage.tell("liar", stage.replicas, stage.request(1))
    stage.run(0.5)
    assert stage.node(P0).machine.roster["liar"].key == b"k" * 32
    assert not stage.flows()


@every_protocol
@both_levels
def test_a_full_epoch_closes_with_reports_that_peers_accept(protocol, level):
    stage = Stage(protocol, grace=0.001, level=level)
    stage.use_real_bytes()
    stage.hijack(B)
    for _ in range(limits.EPOCH_RUNS + 2):
        request = stage.reserve(percent=60)
        while not stage.answer(request):
            stage.run(0.005)
    stage.settle()
    assert stage.epoch().number == 1
    handover = stage.sent(Handover)[0]
    report = handover.report
    if level == 1:
        assert len(report.voted) == len(report.certificates) == limits.EPOCH_RUNS
    else:
        assert len(report.certified) == limits.EPOCH_RUNS
    assert from_peer(encode(handover)) == handover


@every_protocol
def test_a_request_older_than_the_receipts_expires_and_is_not_run_again(protocol, monkeypatch):
    monkeypatch.setattr(limits, "RECEIPTS_PER_REQUESTER", 4)
    stage = Stage(protocol)
    requests = [stage.request(counter) for counter in range(7)]
    for request in Random(0).sample(requests[1:4], 3) + requests[4:]:
        stage.tell("liar", stage.replicas, request)
        stage.run(0.01)
    stage.close_epoch()
    stage.wire.clear()
    for request in (requests[0], requests[1], requests[6]):
        stage.tell("liar", stage.replicas, request)
    stage.settle()
    assert [answer.status for answer in stage.sent(Answer, by=P0)] == ["expired", "expired", "done"]
    assert len(stage.flows()) == 6


@pytest.mark.parametrize("start", ["restart", "lose_disk"])
def test_a_replica_is_ready_only_once_its_peers_count_on_it(start):
    stage = Stage("sbft")
    stage.close_epoch()
    stage.replicas[P0].crash()
    stage.run(3)
    getattr(stage.replicas[P0], start)()
    stage.lose = lambda source, _, message: (
        source == P0 and isinstance(message, Progress) and not message.abstains
    )
    stage.run(5)
    assert all(P0 in stage.node(name).silent for name in (P1, P2, B))
    assert stage.node(P0).why_not_ready() == "its peers still find it silent or behind"
    # One peer's word is not enough, as it may be a liar's.
    stage.lose = lambda source, target, message: (source, target) == (P0, B)
    stage.run(1)
    assert P0 in stage.node(B).silent and stage.node(P0).why_not_ready() is None
