"""Raising the level of a cluster that serves."""

import pytest
from msgspec.structs import replace

from ryu_bft.common.levels import HIGHEST, LOWEST
from ryu_bft.common.messages.catchup import Parts
from ryu_bft.common.messages.closing import Handover, Outline, Proposal, Report
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.records import Applied
from ryu_bft.common.messages.service import Answer, BarReassigner, Briefing, Busy, Request, Upgrade
from ryu_bft.common.messages.voting import Run
from tests.consensus.harness import CORRECT, P0, P1, B, Stage, every_protocol


def levels(stage):
    return {stage.node(name).machine.level for name in stage.replicas}


@every_protocol
def test_the_level_rises_under_load_and_a_replica_that_was_away_follows(protocol):
    stage = Stage(protocol, level=1)
    stage.use_real_bytes()
    answers = stage.keep_asking("client1", 4, stage.reservation(percent=0.01))
    stage.run(0.05)
    assert not any(isinstance(record, Applied | Outline) for record in stage.replicas[P0].disk)
    stage.replicas[B].crash()
    stage.clients["admin"].submit(Upgrade(2))
    stage.run(0.3)
    stage.replicas[B].restart()
    stage.finish()
    assert levels(stage) == {2} == {each.requester.level for each in stage.requesters()}
    assert len(stage.flows(B)) == len(answers)
    assert not any(isinstance(record, Report) for record in stage.replicas[P0].disk)


def test_a_laggard_and_a_liar_cannot_refuse_what_the_others_carry_out():
    stage = Stage("obft", level=1)
    stage.cut_off(P0)
    admin = stage.clients["admin"]
    admin.submit(Upgrade(2))
    stage.run(1)
    request = admin.submit(BarReassigner(True))
    stage.tell("admin", [P0], request)
    assert stage.sent(Busy, by=P0) and not stage.sent(Answer, by=P0)


def test_only_an_administrator_raises_it():
    stage = Stage("obft", level=1)
    stage.hijack(B)
    stage.tell("liar", CORRECT, stage.sign("liar", Request(1, Upgrade(2))))
    stage.close_epoch()
    assert levels(stage) == {1}


@pytest.mark.parametrize("body", [Upgrade(2), BarReassigner(True)])
def test_a_liar_cannot_make_a_replica_pass_on_what_release_1_cannot_read(body):
    stage = Stage("obft", level=1)
    stage.hijack(B)
    request = stage.sign("liar", Request(1, body))
    runs = [Run(0, request, 1), Run(0, request, 2)]
    for contents in ({"waiting": [request]}, {"voted": runs[:1]}, {"voted": runs}):
        stage.tell(B, [P0], Handover(0, stage.report(B, **contents)))
    stage.tell(B, [P1], Proof(stage.report(B, voted=runs)))
    stage.close_epoch()
    assert B not in {report.signer for report in stage.sent(Proposal)[0].value.reports}
    assert not stage.sent(Proof)


@pytest.mark.parametrize("signer", ["liar", "admin"])
@pytest.mark.parametrize("is_enclosed", [True, False])
def test_nor_what_release_2_cannot_read(signer, is_enclosed):
    stage = Stage("obft", level=2)
    stage.hijack(B)
    request = replace(stage.sign("liar", Request(1, Upgrade(3))), signer=signer)
    report = stage.report(B, waiting=[request])
    stage.tell(B, [P0], Handover(0, report, requests=(request,) * is_enclosed))
    stage.complain()
    stage.tell(B, [P0], Parts(0, (request.raw,)))
    stage.run(0.01)
    assert {each.signer for each in stage.sent(Proposal)[0].value.reports} == set(CORRECT)


def test_a_badly_signed_upgrade_gets_into_no_report_that_peers_would_refuse():
    stage = Stage("obft", level=2)
    forged = replace(stage.sign("liar", Request(1, Upgrade(3))), signer="admin")
    stage.tell("admin", [P0, P1], forged)
    stage.close_epoch()
    assert stage.epoch().number == 1 and levels(stage) == {2}
    assert not any(handover.report.waiting for handover in stage.sent(Handover))


def test_a_member_that_missed_a_new_level_learns_of_it_without_asking():
    stage = Stage("sbft", level=LOWEST)
    stage.cut_off("client1", "s1")
    stage.clients["admin"].submit(Upgrade(HIGHEST))
    stage.run(2)
    assert stage.clients["client1"].requester.level == LOWEST
    stage.heal()
    stage.run(4)
    assert {each.requester.level for each in stage.requesters()} == {HIGHEST}
    stage.forget()
    stage.run(30)
    assert len(stage.sent(Briefing, by="c1", to="s1")) <= 3
