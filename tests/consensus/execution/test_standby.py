"""Only f + 1 of a group execute. A liar among them gains next to nothing by that."""

from statistics import mean

import pytest

from ryu_bft.common.messages.catchup import Parts
from ryu_bft.common.messages.records import Voted
from ryu_bft.common.messages.service import Command, Outcome
from ryu_bft.common.messages.voting import Commit, OptimisticCommit, Output, PreReply, Run
from ryu_bft.consensus.execution.standby import Standby
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.simulation.network import Costs
from tests.consensus.applications import Ledger
from tests.consensus.harness import CORRECT, DEFAULT_TIMERS, P0, P1, P2, B, Stage, with_groups

OUTCOMES = OptimisticCommit | Commit | Parts


class KeepsItsOutcomes(Fault):
    def rewrite(self, recipients, message):
        return () if isinstance(message, OUTCOMES) else ((recipients, message),)


class TellsOnlyTheStandby(Fault):
    def rewrite(self, recipients, message):
        return (((P2,) if isinstance(message, OUTCOMES) else recipients, message),)


class HelpsHalfTheTime(KeepsItsOutcomes):
    def rewrite(self, recipients, message):
        is_helpful = self.random.random() < 0.5
        return ((recipients, message),) if is_helpful else super().rewrite(recipients, message)


def served(protocol, outstanding, fault=Fault, seconds=0.1, **options):
    stage = Stage(protocol, application=Ledger, **DEFAULT_TIMERS | options)
    stage.regroup(client1=CORRECT)
    stage.network.costs = Costs(execution=0.0005)
    if fault is not Fault:
        stage.replicas[P1].turn(fault)
    delays = stage.keep_asking("client1", outstanding, Command(b"a a"))
    stage.run(seconds)
    stage.finish()
    return stage, delays


@pytest.mark.parametrize(("protocol", "outstanding"), [("obft", 1), ("obft", 60), ("sbft", 60)])
def test_without_faults_the_rest_of_the_group_executes_nothing(protocol, outstanding):
    stage, delays = served(protocol, outstanding)
    executed = [replica.events["executed"] for replica in stage.replicas.values()]
    assert executed == [len(delays), len(delays), 0, 0]


@with_groups
@pytest.mark.parametrize("options", [{"level": 2}, {"paper": True}], ids=["level 2", "paper"])
def test_the_whole_group_executes_at_level_2_and_in_paper_mode(protocol, options):
    stage, _ = served(protocol, 12, seconds=0.05, **options)
    assert stage.replicas[P2].events["executed"] == stage.replicas[P0].events["executed"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("outstanding", "seconds"), [(1, 0.6), (10, 0.4)])
@pytest.mark.parametrize("fault", [KeepsItsOutcomes, TellsOnlyTheStandby, HelpsHalfTheTime])
def test_a_liar_costs_about_what_it_would_with_nobody_standing_by(
    fault, outstanding, seconds, monkeypatch
):
    _, delays = served("obft", outstanding, fault, seconds=seconds)
    monkeypatch.setattr(Standby, "is_allowed", False)
    _, usual = served("obft", outstanding, fault, seconds=seconds)
    assert mean(delays) < 1.05 * mean(usual)


def test_a_wrong_outcome_is_outvoted_and_convicts_within_that_request():
    stage = Stage("obft", **DEFAULT_TIMERS)
    stage.regroup(client1=CORRECT)
    stage.replicas[P1].slip()
    request = stage.reserve()
    stage.run(3 * DEFAULT_TIMERS["grace"])
    assert stage.answer(request).status == "done"
    assert stage.replicas[P2].events["stepped_in"] == 1
    assert list(stage.node(P0).ctx.evidence_pool.convictions) == [P1]


def test_a_proposal_does_not_wait_for_the_sync_of_its_own_vote():
    stage = Stage("obft", **DEFAULT_TIMERS)
    stage.regroup(client1=CORRECT)
    stage.lose = lambda source, target, message: target == P1
    request = stage.reserve()
    stage.run(0.0015)
    node, now = stage.node(P1), stage.network.now
    node.receive("client1", request, now)
    node.receive(P0, stage.sent(OptimisticCommit, by=P0)[0], now)
    first = node.step(now)
    assert not first.records
    assert any(isinstance(message, OptimisticCommit) for _, message in first.messages)
    assert node.alarm == now
    assert [type(record) for record in node.step(now).records] == [Voted]


def test_a_liars_proposal_and_its_own_vote_make_no_witness():
    stage = Stage("obft", **DEFAULT_TIMERS)
    stage.hijack(B)
    request, outcome = stage.request(1), Outcome((), ())
    run = Run(0, request, outcome=outcome)
    stage.history.proposed(run)
    output = stage.sign(B, Output(0, request.digest, bytes(32), outcome.digest))
    stage.tell(B, CORRECT, OptimisticCommit(0, run, output))
    stage.tell(B, CORRECT, PreReply(0, *stage.votes(run, [B])))
    stage.run(0.01)
    assert not stage.sent(PreReply)
    stage.tell(P0, [P1], PreReply(0, *stage.votes(run, [P0])))
    assert stage.sent(PreReply, by=P1)
