"""Reports name runs and requests by digest, and a replica fetches what it lacks."""

import pytest

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import Parts, Want
from ryu_bft.common.messages.closing import (
    Closed,
    Endorsement,
    Handover,
    Outline,
    Proposal,
    Ratification,
    Report,
    ReportSet,
)
from ryu_bft.common.messages.service import Change, Outcome
from ryu_bft.common.messages.voting import Run
from ryu_bft.consensus.closing.reports import carried_runs
from tests.consensus.harness import CORRECT, P0, P1, P2, TIMEOUT, B, Stage, every_protocol


def proposal_after_a_full_epoch(level):
    stage = Stage("obft", n=10, level=level, topology="linear:5")
    while stage.epoch().number == 0:
        request = stage.reserve(percent=0.01)
        while not stage.answer(request):
            stage.run(0.002)
    return len(encode(stage.sent(Proposal)[0]))


def test_a_proposal_after_a_full_epoch_is_small():
    assert 10 * proposal_after_a_full_epoch(2) < min(proposal_after_a_full_epoch(1), 1_400_000)


@every_protocol
def test_a_replica_that_missed_a_run_fetches_it_for_the_closing(protocol):
    stage = Stage(protocol)
    stage.regroup(client1=CORRECT)
    stage.cut_off(B)
    stage.reserve()
    stage.run(0.03)
    stage.heal()
    stage.close_epoch(list(stage.replicas))
    assert stage.replicas[B].events["parts_fetched"] == 1
    assert stage.flows(B) == stage.flows() != []


def test_what_only_a_liar_voted_for_is_never_fetched():
    stage = Stage("obft")
    stage.hijack(B)
    junk = Run(0, stage.request(1), outcome=Outcome((), (Change("", 0, (), ()),) * 1000))
    stage.tell(B, [P0], stage.handover(B, voted=[junk, junk]))
    stage.close_epoch()
    assert B in {report.signer for report in stage.sent(Proposal)[0].value.reports}
    assert not stage.sent(Want)


@pytest.mark.parametrize("field", ["certified", "waiting"])
def test_a_report_that_names_what_nobody_has_is_left_out_at_no_cost(field):
    stage = Stage("obft")
    stage.hijack(B)
    lists = {"voted": (), "certified": (), "waiting": (), field: (bytes(32),)}
    stage.tell(B, [P0], Handover(0, stage.sign(B, Outline(0, **lists))))
    stage.complain()
    stage.run(0.01)
    assert stage.epoch().number == 1
    assert {report.signer for report in stage.sent(Proposal)[0].value.reports} == set(CORRECT)


def test_a_proposal_is_not_endorsed_until_its_requests_are_at_hand():
    stage = Stage("obft")
    for _ in range(3):
        stage.close_epoch()
    stage.hijack(B)
    stage.forget()
    stage.complain()
    stage.run(0.005)
    request = stage.request(1)
    reports = [handover.report for handover in stage.sent(Handover, to=B)[:2]]
    value = ReportSet((stage.report(B, 3, waiting=[request]), *reports))
    stage.tell(B, CORRECT, Proposal(3, 0, value))
    stage.tell(B, CORRECT, Parts(3, (stage.request(2).raw,)))
    assert not stage.sent(Endorsement)
    stage.tell(B, CORRECT, Parts(3, (request.raw,)))
    stage.settle()
    assert [flow.id for flow in stage.flows()] == ["liar-1"]


def test_a_locked_value_can_be_carried_out_after_a_power_cut():
    """Only a liar's report names the request, so nobody would send it again."""
    stage = Stage("obft")
    stage.hijack(B)
    stage.tell(B, [P0], stage.handover(B, waiting=[stage.request(1)]))
    stage.lose = lambda source, target, message: isinstance(message, Ratification | Closed)
    stage.complain()
    stage.run(0.02)
    for name in CORRECT:
        stage.replicas[name].restart()
    stage.heal()
    stage.close_epoch()
    stage.settle()
    assert [flow.id for flow in stage.flows(P2)] == ["liar-1"]


def test_two_popular_runs_that_conflict_are_both_dropped():
    stage = Stage("mpbft")
    first, rival, other = (
        Run(0, stage.request(c), number) for c, number in ((1, 1), (2, 1), (3, 2))
    )
    assert carried_runs([], [first, rival, other]) == [other]
    assert carried_runs([rival], [first, rival, other]) == [rival, other]


def test_a_report_in_the_form_of_level_1_mutes_its_sender():
    stage = Stage("obft")
    stage.hijack(B)
    stage.tell(B, [P0], Handover(0, stage.sign(B, Report(0, (), (), ()))))
    assert stage.node(P0).ctx.scores.is_muted(B)


def test_a_flood_of_questions_gets_a_bounded_answer(monkeypatch):
    monkeypatch.setattr(limits, "PART_BYTES_PER_SECOND", 100_000)
    stage = Stage("obft")
    stage.hijack(B)
    for _ in range(30):
        stage.reserve()
    stage.run(TIMEOUT)
    want = Want(0, tuple(stage.node(P1).consensus.history.closed_epoch(0).parts))
    stage.forget()
    for _ in range(500):
        stage.replicas[P1].receive(B, want)
    stage.tell(B, [P1], want)
    assert 0 < len(encode(stage.sent(Parts, by=P1, to=B))) < 200_000
