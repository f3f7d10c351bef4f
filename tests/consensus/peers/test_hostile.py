"""Well-typed messages that are meant to exhaust, stall or mislead a correct replica."""

import pytest
from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import Chunk, FetchChunk
from ryu_bft.common.messages.closing import Complaint, Complaints, Handover, Proposal, ReportSet
from ryu_bft.common.messages.evidence import Proof, Seal, SealedUpdate
from ryu_bft.common.messages.service import Answer, Assignment, Busy, Installed, Update
from ryu_bft.common.messages.voting import Confirm, Confirming, Decision, Forward, Output, Run
from tests.consensus.harness import CORRECT, P0, P1, P2, TIMEOUT, B, Stage

at_level_1 = pytest.mark.parametrize("stage", [1], indirect=True)


@pytest.fixture(params=[1, 2], ids=["level1", "level2"])
def stage(request):
    stage = Stage("mpbft", checkpoint_bytes=1, level=request.param)
    stage.hijack(B)
    return stage


def flood(stage, sender, messages):
    """All in one read, before the replica gets to step."""
    for message in messages:
        stage.replicas[P0].receive(sender, message)
    stage.replicas[P0].wake(stage.network.now)
    stage.run(0.001)


def test_a_flood_of_small_questions_gets_one_chunk_of_state(stage):
    while stage.node(P0).consensus.history.checkpoint is None:
        stage.close_epoch()
    flood(stage, B, [FetchChunk(stage.node(P0).consensus.history.checkpoint, 0)] * 100)
    assert len(stage.sent(Chunk, by=P0)) == 1


def test_a_flood_of_confirms_gets_the_decision_once(stage):
    run = Run(0, stage.request(1), 1)
    stage.tell(P1, [P0], stage.decision(run))
    flood(stage, B, [Confirming(0, stage.sign(B, Confirm(0, run.digest)))] * 100)
    assert len(stage.sent(Decision, by=P0, to=B)) == 1


@at_level_1
def test_a_report_that_contradicts_itself_convicts(stage):
    runs = [Run(0, stage.request(counter), 1) for counter in (1, 2)]
    stage.tell(B, [P0], Handover(0, stage.report(B, voted=runs)))
    stage.run(0.01)
    assert all(B in stage.node(name).ctx.evidence_pool.convictions for name in CORRECT)


@at_level_1
def test_a_huge_confession_is_neither_stored_nor_passed_on(stage):
    request = stage.request(1)
    heavy = replace(request, body=replace(request.body, payload=bytes(limits.COMMAND_BYTES)))
    report = stage.report(B, voted=[Run(0, heavy, 1)] * 128, waiting=[heavy] * 256)
    stage.tell(B, [P0], Handover(0, report))
    stage.tell(B, [P1], Proof(report))
    assert not stage.sent(Proof)


def test_a_handover_with_a_value_that_no_lock_names_is_not_kept(stage):
    ballast = ReportSet((stage.report(B),) * limits.REPLICAS)
    stage.tell(B, [P0], Handover(0, stage.report(B), locked=ballast))
    stage.close_epoch()
    (proposal, *_) = stage.sent(Proposal, by=P0)
    assert {report.signer for report in proposal.value.reports} == set(CORRECT)


@at_level_1
def test_a_lying_reassigner_cannot_fill_the_disk(stage):
    groups = tuple((f"{number:064}", CORRECT) for number in range(limits.MEMBERS))
    stage.cut_off(P0)
    for number in range(1, 31):
        stage.tell("reassigner", [P0], stage.sign("reassigner", Assignment(number, groups)))
        if number % 10 == 5:
            stage.replicas[P0].restart()
    assert stage.node(P0).ctx.groups.number == 30
    assert len(encode(stage.replicas[P0].disk)) < 3 * limits.REASSIGNER_FRAME_BYTES


def test_invented_runs_use_up_only_their_senders_share(stage):
    forged = replace(stage.request(1), signature=b"")
    runs = (Run(0, forged, number) for number in range(2 * limits.RUNS_HEARD_PER_PEER))
    flood(stage, B, (stage.prepare(B, run) for run in runs))
    assert len(stage.epoch().ledger.entries) == limits.RUNS_HEARD_PER_PEER
    request = stage.reserve()
    stage.settle()
    assert stage.answer(request).status == "done"
    assert len(stage.flows()) == 1


def test_a_client_with_too_many_requests_waiting_is_turned_away(stage):
    stage.cut_off(P0)
    flood(stage, "liar", map(stage.request, range(limits.REQUESTS_IN_FLIGHT + 5)))
    assert len(stage.sent(Busy)) == 5
    assert len(stage.node(P0).ctx.pool) == limits.REQUESTS_IN_FLIGHT


def test_one_replica_cannot_close_an_epoch(stage):
    own = stage.sign(B, Complaint(0))
    client = stage.sign("liar", Complaint(0))
    stage.tell(B, CORRECT, Complaints(0, (own, own, replace(own, signer=P1), client)))
    stage.run(0.5)
    assert not stage.sent(Handover)


def test_one_replica_cannot_decide_a_run(stage):
    run = Run(0, stage.request(1), 1)
    (vote,) = stage.votes(run, [B])
    for votes in ((vote,) * 4, tuple(replace(vote, signer=name) for name in stage.replicas)):
        stage.tell(B, [P0], Decision(0, run, votes))
    assert not stage.epoch().ledger.decided


def test_a_forged_request_is_ignored_wherever_it_is_shown(stage):
    forged = replace(stage.request(1, signer=B), signer="client1")
    stage.tell(B, CORRECT, Forward(forged))
    stage.tell(B, [P0], stage.handover(B, waiting=[forged, forged]))
    stage.close_epoch()
    assert B in {report.signer for report in stage.sent(Proposal)[0].value.reports}
    assert not stage.flows()


def test_false_witnesses_convict_nobody(stage):
    truth = stage.sign(P0, Output(0, bytes(32), bytes(32), b"t" * 32))
    lie = stage.sign(B, replace(truth, outcome=b"l" * 32))
    other_state = stage.sign(P1, replace(lie, state=b"s" * 32))
    for second in (lie, replace(lie, signer=P1), stage.sign("liar", lie), other_state):
        stage.tell(B, [P2], Proof(truth, (lie, second)))
    assert not stage.node(P2).ctx.evidence_pool.convictions
    stage.tell(P0, [P2], Proof(lie, (truth, stage.sign(P1, truth))))
    assert list(stage.node(P2).ctx.evidence_pool.convictions) == [B]


def test_saying_it_twice_does_not_make_a_witness(stage):
    stage.cut_off("client1")
    request, version = stage.reserve(), stage.guards["s1"].version
    update = Update("s1", version + 1, False, ())
    for signer in (B, B, P0):
        stage.tell(B, ["s1"], SealedUpdate(stage.sign(signer, Seal.of(update)), update))
        stage.tell(B, ["client1"], Answer(request.counter, request.digest, "done", b""))
    assert stage.guards["s1"].version == version
    assert stage.answer(request) is None


@pytest.mark.parametrize("protocol", ["mpbft", "sbft", "obft"])
def test_replaying_every_message_ever_sent_changes_nothing(protocol):
    stage = Stage(protocol)
    first = stage.reserve()
    stage.settle()
    stage.close_epoch()
    stage.release(first)
    stage.settle()
    before = stage.node(P0).machine.snapshot(), stage.guards["s1"].version
    for source, target, message in list(stage.wire):
        stage.tell(source, [target], message)
    stage.run(0.5)
    stage.settle()
    assert (stage.node(P0).machine.snapshot(), stage.guards["s1"].version) == before


def test_a_guard_that_keeps_asking_for_everything_is_served_once_a_timeout(stage):
    stage.cut_off("s1")
    stage.run(TIMEOUT)
    for wants_full in (True, False) * 20:
        stage.tell("s1", [P0], Installed(0, bytes(32), wants_full))
    assert len(stage.sent(SealedUpdate, by=P0)) == 1
