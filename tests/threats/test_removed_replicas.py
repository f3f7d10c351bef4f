"""Every replica that was ever removed, all in one hand."""

from random import Random

import pytest

from ryu_bft.common.messages.charter import Knows, RemoveReplica, Succession
from ryu_bft.common.messages.evidence import Proof, Seal, SealedUpdate
from ryu_bft.common.messages.service import Update
from ryu_bft.common.messages.voting import Output
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.lab.simulation.actors.removed_replicas import RemovedReplicas
from ryu_bft.lab.simulation.history import Violation
from tests.consensus.charters import Changing

FOUNDERS = ("c1", "c2", "c3", "c4")


def replace_the_founders(stage, names=FOUNDERS):
    removed = RemovedReplicas(stage, Random(0))
    for name in names:
        stage.add()
        stage.remove(name)
        removed.add(name, stage.committee.number)
    return removed


def framing(stage, victim, witnesses):
    def output(name, outcome):
        return stage.sign(name, Output(0, bytes(32), bytes(32), outcome))

    return Proof(output(victim, bytes(32)), tuple(output(name, b"x" * 32) for name in witnesses))


def test_they_fool_no_guard_client_or_replica_that_knows():
    stage = Changing("obft")
    removed = replace_the_founders(stage)
    stage.guards["s1"].restart()
    request = stage.reserve()
    for target in (*stage.requesters(), *stage.correct_replicas()):
        for _ in range(3):
            removed.attack(target)
            stage.tell("c6", [target.name], framing(stage, "c5", FOUNDERS))
            stage.run(0.05)
    stage.settle()
    assert stage.answer(request).status == "done"


def test_nor_a_replica_that_knows_and_whose_state_is_still_from_their_time():
    stage = Changing("obft", n=6, a=1)
    stage.cut_off("c6")
    removed = replace_the_founders(stage, (*FOUNDERS, "c5"))
    stage.lose = lambda source, target, m: target == "c6" and not isinstance(m, Succession | Knows)
    stage.until(lambda: stage.node("c6").charter_history.number == stage.committee.number)
    stage.replicas["c6"].restart()
    assert stage.node("c6").machine.charter.number == 0
    for _ in range(10):
        removed.attack(stage.replicas["c6"])
        stage.tell("c7", ["c6"], framing(stage, "c6", FOUNDERS))
        stage.run(0.05)
    assert stage.epoch("c6").number == 0
    stage.heal()
    stage.settle()


def test_a_leaver_makes_no_witness_with_a_liar_even_in_its_last_epoch():
    stage = Changing("obft", n=5)
    stage.lose = lambda source, target, m: target == "c1" and not isinstance(m, Succession)
    stage.amend(RemoveReplica(0, "c5"))
    node = stage.node("c1")
    assert (node.machine.charter.number, node.charter_history.number) == (0, 1)
    assert not node.ctx.evidence_pool.is_witness(
        ["c4", "c5"]
    ) and node.ctx.evidence_pool.is_witness(["c3", "c4"])
    stage.tell("c4", ["c1"], framing(stage, "c2", ("c4", "c5")))
    assert not node.ctx.evidence_pool.convictions


def test_what_an_old_key_offered_is_void_however_the_guard_learns_of_the_new_one():
    stage = Changing("obft")
    stage.cut_off("s1")
    guard = stage.guards["s1"]
    update = Update("s1", guard.version + 1, False, (Rule(1, Match()).add(),))
    offers = {n: SealedUpdate(stage.sign(n, Seal.of(update)), update) for n in ("c3", "c4")}
    stage.tell("c4", ["s1"], offers["c4"])
    stage.replace_key("c4")
    stage.until(lambda: stage.committee.number)
    # As from a file.
    assert guard.requester.learn(stage.node("c1").charter_history.successions[0])
    stage.tell("c3", ["s1"], offers["c3"])
    stage.run(0.1)
    assert guard.version < update.version


def test_a_guard_that_has_not_learned_is_at_their_mercy():
    """The threat model says so."""
    stage = Changing("obft")
    stage.cut_off("s1")
    replace_the_founders(stage, FOUNDERS[:2])
    removed = RemovedReplicas(stage, Random(0))
    for name in FOUNDERS[:2]:
        removed.add(name, removed_by=0)
    removed.attack(stage.guards["s1"])
    assert stage.guards["s1"].requester.committee.quorums.f == 0
    with pytest.raises(Violation, match="decided updates"):
        stage.run(0.01)
