"""The holes in the paper, and other schedules that once looked dangerous.

n = 4 and f = 1. P0, P1 and P2 are correct, and B is Byzantine. `settle` runs every checker.
"""

import pytest
from msgspec.structs import replace

from ryu_bft.common.messages.catchup import Parts
from ryu_bft.common.messages.closing import Endorsement, Handover, Proposal, ReportSet
from ryu_bft.common.messages.evidence import Proof, SealedUpdate
from ryu_bft.common.messages.service import Answer, Request
from ryu_bft.common.messages.voting import (
    Commit,
    Confirm,
    Confirming,
    Decision,
    Forward,
    OptimisticCommit,
    Prepare,
    PrePrepare,
    PreReply,
    Run,
)
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.faults.data_plane import RogueFlow
from tests.consensus.harness import (
    CORRECT,
    P0,
    P1,
    P2,
    TIMEOUT,
    B,
    Stage,
    both_levels,
    every_protocol,
)


def contend(stage, requests):
    """Each replica hears of the requests in an order of its own."""
    for turn, replica in enumerate(stage.replicas.values()):
        for request in requests[turn:] + requests[:turn]:
            replica.receive(request.signer, request)
        replica.wake(stage.network.now)


def applied_order(stage):
    return [counter for _, counter in stage.history.results]


def test_hole_1_three_matching_votes_do_not_commit_while_the_others_see_a_split():
    stage = Stage("mpbft")
    stage.hijack(B)
    r, s = stage.request(1, percent=60), stage.request(2, percent=60)
    stage.lose = lambda source, target, message: isinstance(message, Confirming)
    stage.tell("liar", [P0, P1], r)
    stage.tell("liar", [P2], s)
    stage.tell(B, [P0], stage.prepare(B, Run(0, r, 1)))
    stage.tell(B, [P1, P2], stage.prepare(B, Run(0, s, 1)))
    stage.run(0.005)
    assert stage.epoch(P0).ledger.entries[Run(0, r, 1).digest].tally.votes.keys() == {P0, P1, B}
    assert not stage.flows(P0)
    stage.run(TIMEOUT)
    stage.settle()
    assert stage.epoch().number == 1
    assert [[flow.id for flow in stage.flows(name)] for name in CORRECT] == [["liar-1"]] * 3


def test_hole_2_concurrent_obft_runs_on_one_version_do_not_both_get_a_vote():
    stage = Stage("obft", paper=True)
    requests = [stage.reserve(client, percent=60) for client in ("client1", "client2")]
    stage.run(0.0025)
    assert len({commit.run.digest for commit in stage.sent(OptimisticCommit)}) == 2
    for name in stage.replicas:
        assert len({ballot.vote.run for ballot in stage.sent(PreReply, by=name)}) == 1
    stage.settle()
    assert sorted(stage.answer(request).status for request in requests) == ["done", "refused"]


@pytest.mark.parametrize("protocol", ["sbft", "obft"])
def test_hole_3_a_silent_member_does_not_stop_its_group(protocol):
    stage = Stage(protocol)
    stage.regroup(client1=(P0, P1, B))
    stage.hijack(B)
    request = stage.reserve()
    stage.run(TIMEOUT / 3)
    assert stage.answer(request).status == "done"
    assert stage.count("complained") == 0


@every_protocol
@pytest.mark.parametrize("level", [2, 3])
def test_hole_4_contention_ends_in_an_ordered_batch_and_not_in_livelock(protocol, level):
    stage = Stage(protocol, batch_threshold=100, level=level)
    contend(stage, [stage.request(counter) for counter in range(4)])
    stage.run(2 * TIMEOUT)
    assert len(stage.flows()) == 4
    # With fewer proposers at level 3, OBFT gets through these without a split.
    assert stage.count("batched") or (protocol, level) == ("obft", 3)
    stage.settle()


def test_hole_5_one_replica_cannot_rewrite_a_switch():
    stage = Stage("obft")
    guard = stage.guards["s1"]
    before = guard.guard.table.contents()
    stage.replicas[B].turn(RogueFlow)
    stage.run(3 * TIMEOUT)
    assert len(stage.sent(SealedUpdate, by=B, to="s1")) > 1
    assert guard.guard.table.contents() == before
    assert not guard.packet_outs


def test_2_a_replica_executes_in_the_decided_order_and_not_in_the_order_it_voted():
    stage = Stage("mpbft")
    stage.cut_off(*stage.replicas)
    r, s = stage.request(1, percent=60), stage.request(2, percent=60)
    stage.tell("liar", [P0], r)
    assert stage.sent(Prepare, by=P0)[0].run == Run(0, r, 1)
    for run in (Run(0, r, 2), Run(0, s, 1)):
        assert not applied_order(stage)
        confirms = tuple(stage.sign(name, Confirm(0, run.digest)) for name in (P1, P2, B))
        stage.tell(P1, [P0], Decision(0, run, confirms=confirms))
    assert applied_order(stage) == [2, 1]
    assert [flow.id for flow in stage.flows()] == ["liar-2"]


@every_protocol
def test_3_a_request_executed_at_a_close_and_replayed_is_reserved_once(protocol):
    stage = Stage(protocol)
    stage.hijack(B)
    stage.lose = lambda source, target, message: isinstance(message, Prepare | PreReply)
    r = stage.request(1)
    stage.tell("liar", CORRECT, r)
    stage.run(2 * TIMEOUT)
    assert stage.count("batched") + stage.count("carried") == 3
    stage.heal()
    stage.wire.clear()
    run = Run(1, r, 1)
    for message in (Forward(r), PrePrepare(1, run), stage.prepare(B, run)):
        stage.tell(B, CORRECT, message)
    stage.tell(B, [P1], stage.handover(B, 1, voted=[run], waiting=[r]))
    stage.close_epoch()
    assert B in {report.signer for report in stage.sent(Proposal)[0].value.reports}
    assert not stage.sent(Prepare | PreReply)
    assert stage.node(P0).machine.windows["liar"].total == len(stage.flows()) == 1


@pytest.mark.parametrize("reports", [True, False], ids=["reported", "control"])
def test_4_a_replica_that_reported_and_restarted_does_not_vote_in_that_epoch(reports):
    stage = Stage("mpbft")
    if reports:
        stage.lose = lambda source, target, message: isinstance(message, Handover)
        stage.complain()
        stage.run(0.005)
    stage.cut_off(P0)
    stage.replicas[P0].restart()
    run = Run(0, stage.request(1), 1)
    confirm = stage.sign(B, Confirm(0, run.digest))
    stage.tell(B, [P0], stage.prepare(B, run))
    stage.tell(B, [P0], Confirming(0, confirm, stage.certificate(run, [P1, P2, B])))
    assert bool(stage.sent(Prepare, by=P0)) == bool(stage.sent(Confirming, by=P0)) == (not reports)


def test_5_voting_again_after_a_run_died_does_not_convict():
    stage = Stage("mpbft", level=1)
    stage.hijack(B)
    stage.cut_off(P0)
    r, s = stage.request(1), stage.request(2)
    stage.tell("liar", [P0], r)
    winner = Run(0, s, 1)
    stage.tell("liar", [P1, P2], s)
    stage.tell(B, [P1, P2], stage.prepare(B, winner))
    stage.tell(B, [P1, P2], Confirming(0, stage.sign(B, Confirm(0, winner.digest))))
    stage.run(0.02)
    stage.tell(B, [P0], stage.epoch(P1).ledger.decided[0].decision)
    x, y = stage.sent(Prepare, by=P0, to=P1)
    assert (x.run, y.run) == (Run(0, r, 1), Run(0, r, 2))

    # No proof has room for a vote, so B can only pass them on, or dress them up as a report.
    stage.complain([P0, P1])
    stage.heal()
    stage.run(TIMEOUT + 0.1)
    (report,) = (r for r in stage.sent(Proposal)[0].value.reports if r.signer == P0)
    assert report.voted == (y.run,)
    for message in (x, y, Proof(report), Proof(replace(report, voted=(x.run, y.run)))):
        stage.tell(B, [P1, P2], message)
    assert not any(stage.node(name).ctx.evidence_pool.convictions for name in CORRECT)


@both_levels
def test_6_a_certificate_of_an_earlier_epoch_is_not_confirmed_or_carried(level):
    stage = Stage("mpbft", level=level)
    stage.hijack(B)
    stage.reserve()
    stage.settle()
    old = stage.sent(Confirming)[0].certificate
    stage.close_epoch()
    stage.wire.clear()
    redated = replace(old, run=replace(old.run, epoch=1))
    for certificate in (old, redated):
        confirm = stage.sign(B, Confirm(1, certificate.run.digest))
        stage.tell(B, CORRECT, Confirming(1, confirm, certificate))
        stage.tell(B, [P1], stage.handover(B, 1, certificates=[certificate]))
    stage.complain()
    for _ in range(40):
        for certificate in (old, redated):
            stage.tell(B, [P1], Parts(1, (certificate.run.raw,), (certificate.votes,)))
    stage.run(0.02)
    assert not stage.sent(Confirming)
    assert B not in {report.signer for report in stage.sent(Proposal)[0].value.reports}


@pytest.mark.parametrize("twice", [True, False], ids=["twice", "control"])
def test_6_a_coordinator_that_lists_its_own_report_twice_is_not_endorsed(twice):
    stage = Stage("mpbft")
    for _ in range(3):
        stage.close_epoch()
    stage.hijack(B)
    stage.wire.clear()
    stage.complain()
    stage.run(0.005)
    first, second, *_ = (handover.report for handover in stage.sent(Handover, to=B))
    own = stage.report(B, 3)
    stage.tell(B, CORRECT, Proposal(3, 0, ReportSet((own, own if twice else second, first))))
    assert bool(stage.sent(Endorsement)) == (not twice)
    stage.close_epoch()


def test_7_a_run_computed_before_a_reserve_and_its_release_is_stale():
    stage = Stage("obft")
    stage.hijack(B)
    machine, table = stage.node(P0).machine, stage.node(P0).machine.table("s1")
    rules = table.contents()
    request = stage.request(1)
    outcome = machine.execute([request])
    reservation = stage.reserve()
    stage.settle()
    stage.release(reservation)
    stage.settle()
    # With the claims of that epoch gone, only the versions stand in the way.
    stage.close_epoch()
    assert table.contents() == rules
    stage.wire.clear()
    output = stage.node(B).ctx.executor.attest(1, request, outcome)
    for proposer in (B, P2):
        stage.tell(proposer, [P0, P1], OptimisticCommit(1, Run(1, request, 0, outcome), output))
    assert len(stage.epoch().ledger.open) == 1
    stage.run(0.05)
    assert not stage.sent(PreReply)


class Censor(Fault):
    """As coordinator, it proposes its own empty report and the two that list the least."""

    def __init__(self, node, random):
        super().__init__(node, random)
        self.reports = {}

    def overhear(self, sender, message):
        if isinstance(message, Handover):
            self.reports[sender] = message.report

    def rewrite(self, recipients, message):
        if isinstance(message, Proposal):
            empty = self.ctx.keys.sign(replace(message.value.reports[0], voted=(), waiting=()))
            others = sorted(self.reports.values(), key=lambda report: len(report.waiting))
            message = replace(message, value=ReportSet((empty, *others[:2])))
        return ((recipients, message),)


@every_protocol
def test_8_requests_that_the_coordinator_leaves_out_are_still_served(protocol):
    stage = Stage(protocol)
    for _ in range(3):
        stage.close_epoch()
    stage.replicas[B].turn(Censor)
    stage.wire.clear()
    contend(stage, [stage.request(counter) for counter in range(8)])
    stage.run(TIMEOUT / 2)
    assert not stage.sent(Proposal, by=B)[0].value.reports[0].waiting
    assert stage.count("view_changed") == 0
    assert len(stage.flows()) == 8
    stage.settle()


@every_protocol
def test_9_a_replica_that_is_denied_a_vote_still_decides(protocol):
    stage = Stage(protocol)
    stage.regroup(client1=CORRECT)
    withheld = Prepare | PreReply | Confirming | Commit | Decision
    stage.lose = lambda *link: link[:2] == (B, P2) and isinstance(link[2], withheld)
    stage.reserve()
    stage.run(TIMEOUT / 3)
    assert stage.replicas[P0].events["decided_fast"] == 1
    assert stage.replicas[P2].events["decided_by_word"] == 1
    assert len(stage.flows(P2)) == 1
    assert stage.count("complained") == 0


@every_protocol
def test_10_a_switch_is_updated_although_its_group_answers_only_the_client(protocol):
    stage = Stage(protocol)
    stage.assign({"client1": (B, P0)})
    stage.run(0.01)
    stage.lose = lambda source, _, message: source == B and isinstance(message, SealedUpdate)
    version = stage.guards["s1"].version
    request = stage.reserve()
    stage.run(0.02)
    # B says at once what a correct replica would say only after the switches confirm.
    receipt = stage.node(B).machine.receipt(request.id)
    stage.tell(B, ["client1"], Answer(request.counter, request.digest, "done", receipt.payload))
    # The client never asks again, so the replicas must see to it themselves.
    stage.lose = lambda source, _, message: source == B or isinstance(message, Request)
    stage.run(2 * TIMEOUT)
    assert [guard.version for guard in stage.guards.values()] == [version + 1] * 2
