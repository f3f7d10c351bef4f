"""Changing the replicas, f, a and the protocol."""

import pytest
from msgspec.structs import replace

from ryu_bft.common.messages.catchup import AskEpoch, Chunk, Progress, TellEpoch
from ryu_bft.common.messages.charter import (
    AddReplica,
    Configure,
    Consent,
    LearnerReady,
    ListedReplica,
    RemoveReplica,
    Succession,
)
from ryu_bft.common.messages.closing import Complaints, Handover
from ryu_bft.common.messages.service import Answer, Enrol, Member, Request
from ryu_bft.common.messages.voting import Forward, PreReply, Vote
from ryu_bft.consensus.membership.charter_history import CharterHistory
from tests.consensus.charters import Changing
from tests.consensus.harness import P0, P1, B, every_protocol


@every_protocol
def test_four_grow_to_seven_are_all_replaced_and_shrink_to_four(protocol):
    stage = Changing(protocol)
    first = stage.reserve()
    for _ in range(3):
        stage.add()
    stage.configure(max_byzantine=2)
    for name in ("c1", "c2", "c3", "c4"):
        stage.add()
        stage.remove(name)
    stage.configure(protocol="sbft" if protocol == "obft" else "obft", max_byzantine=1)
    for name in ("c5", "c6", "c7"):
        stage.remove(name)
    stage.settle()
    assert stage.committee.replicas == ("c8", "c9", "c10", "c11")
    assert stage.answer(first).status == "done" and stage.flows("c11")
    assert all(stage.answer(each).status == "done" for each in stage.meanwhile)


def test_a_cluster_can_shrink_to_one_replica_and_grow_again():
    stage = Changing("sbft")
    stage.configure(max_byzantine=0)
    for name in (P0, P1, B):
        stage.remove(name)
    for _ in range(3):
        stage.add()
    stage.configure(max_byzantine=1)
    stage.settle()
    assert stage.committee.replicas == ("c3", "c5", "c6", "c7")


def test_a_joiner_counts_only_once_it_has_the_state():
    stage = Changing("obft")
    stage.lose = lambda source, target, message: isinstance(message, Chunk)
    joiner = stage.prepare_replica().name
    stage.ask(AddReplica(0, stage.listing(joiner)))
    request = stage.reserve()
    stage.run(2)
    assert stage.answer(request) and stage.committee.quorums.n == 4
    assert [each.name for each in stage.committee.charter.learners] == [joiner]
    stage.heal()
    stage.settle()
    assert stage.committee.replicas[-1] == joiner and len(stage.flows(joiner)) == 1


def test_a_learner_that_is_far_behind_does_not_ask_to_count():
    stage = Changing("obft")
    joiner = stage.prepare_replica().name
    stage.lose = lambda source, target, message: source == joiner and isinstance(message, Forward)
    stage.ask(AddReplica(0, stage.listing(joiner)))
    stage.run(1)
    assert stage.node(joiner).ctx.membership.is_learner
    stage.lose = lambda source, target, message: (
        (target == joiner and not isinstance(message, Progress))
        or (source == joiner and isinstance(message, Forward))
    )
    stage.close_epoch()
    stage.run(1)
    stage.forget()
    stage.run(1)
    assert not stage.sent(Forward, by=joiner)


def test_a_joiner_is_missed_when_it_stops_and_a_leaver_is_not():
    stage = Changing("obft")
    joiner = stage.add()
    stage.remove(B)
    stage.replicas[joiner].crash()
    stage.run(1)
    assert stage.node(P0).ctx.trust.avoided() == {joiner}


def test_a_learners_vote_is_not_counted():
    stage = Changing("obft")
    joiner = stage.prepare_replica().name
    stage.hijack(joiner)
    stage.ask(AddReplica(0, stage.listing(joiner)))
    stage.run(0.1)
    number = stage.epoch().number
    stage.tell(joiner, [P0], PreReply(number, stage.sign(joiner, Vote(number, bytes(32)))))
    assert not stage.epoch().ledger.tally(bytes(32), P1).votes


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (RemoveReplica(0, B), "3 replicas cannot bear 1 Byzantine"),
        (Configure(0, max_byzantine=2), "use at least 7"),
        (Configure(0, max_crashed=1, figures=(("default_load", "5"),)), "use at least 6"),
        (Configure(0, "sbft", figures=(("capacity.s1", "5"),)), "no member that has a capacity"),
        (Configure(0, figures=(("default_load", "nan"),)), "not a number"),
        (Configure(0, figures=(("location.c1", "h1"),)), "no switch"),
        (Configure(1, "sbft"), "has changed meanwhile"),
        (RemoveReplica(0, "s1"), "no replica 's1'"),
        (AddReplica(0, ListedReplica("client1", bytes(32))), "new name"),
        (Enrol(Member(B, "revoked", bytes(32))), "member remove"),
    ],
)
def test_a_change_that_is_refused_changes_nothing(change, reason):
    stage = Changing("obft")
    answer = stage.ask(change)
    stage.settle()
    assert answer.status == "refused" and reason in answer.payload.decode()
    assert stage.committee.number == 0 and not stage.node(P0).machine.figures


def test_of_two_changes_at_once_one_is_made():
    stage = Changing("obft", n=5)
    admin = stage.clients["admin"]
    requests = [admin.submit(RemoveReplica(0, name)) for name in ("c4", "c5")]
    stage.settle()
    assert sorted(stage.answer(each).status for each in requests) == ["done", "refused"]
    assert stage.committee.quorums.n == 4


def test_only_an_administrator_may_change_the_cluster():
    stage = Changing("obft", n=5)
    stage.tell("liar", [P0], stage.sign("liar", Request(1, RemoveReplica(0, "c5"))))
    assert b"may not ask" in stage.sent(Answer, to="liar")[0].payload


def test_a_replicas_own_requests_cannot_keep_epochs_closing():
    stage = Changing("obft")
    stage.hijack(B)
    for body in (LearnerReady(), Consent(bytes(32)), RemoveReplica(0, P0)):
        stage.tell(B, [P0, P1], Forward(stage.sign(B, Request(0, body))))
    stage.run(0.1)
    assert not stage.node(P0).ctx.pool and stage.epoch().number == 0


@pytest.mark.parametrize("moment", range(1, 40, 3))
def test_a_power_cut_in_the_middle_leaves_one_charter_or_the_other(moment):
    stage = Changing("obft", n=5)
    stage.clients["admin"].submit(RemoveReplica(0, "c5"))
    stage.run(moment / 2000)
    stage.clients["admin"].requester.pending.clear()
    for replica in stage.replicas.values():
        replica.crash()
    stage.run(0.01)
    for replica in stage.replicas.values():
        replica.restart()
    request = stage.reserve()
    stage.settle()
    assert stage.answer(request).status == "done"
    assert len({each.node.machine.charter for each in stage.correct_replicas()}) == 1


@pytest.mark.parametrize("away", ["s1", "client2", "c1"])
def test_a_member_that_missed_every_change_follows(away):
    stage = Changing("sbft", n=6, a=1)
    stage.cut_off(away)
    for name in {"c1", "c2", "c3", "c4", "c5", "c6"}.difference([away]):
        stage.add()
        stage.remove(name)
    stage.heal()
    request = stage.reserve("client2")
    stage.settle()
    assert stage.answer(request).status == "done"
    assert stage.clients["client2"].requester.replicas == stage.committee.replicas


def test_a_charter_needs_a_witness_of_the_one_before_it():
    stage = Changing("obft")
    charter_history = CharterHistory(stage.cluster)
    charter = replace(charter_history.first, number=1, protocol="sbft")

    def signed_by(*names, charter=charter):
        consents = [stage.sign(name, Request(0, Consent(charter.digest))) for name in names]
        return Succession(charter, tuple((c.signer, c.counter, c.signature) for c in consents))

    for names in ((B,), (B, B), (B, "admin")):
        assert not charter_history.learn(signed_by(*names))
    assert not charter_history.learn(
        replace(signed_by(B, P0), charter=replace(charter, max_byzantine=0))
    )
    assert not charter_history.learn(signed_by(B, P0, charter=replace(charter, number=2)))
    assert charter_history.learn(signed_by(B, P0))
    assert not charter_history.learn(signed_by(B, P0, charter=replace(charter, protocol="mpbft")))


def test_a_replica_without_a_disk_does_not_take_an_old_committees_word_for_the_epoch():
    stage = Changing("obft", n=7)
    stage.replicas[P0].lose_disk()
    asking = AskEpoch | TellEpoch
    stage.lose = lambda s, t, m: isinstance(m, asking) or (isinstance(m, Handover) and m.epoch)
    stage.ask(Configure(0, max_byzantine=2))
    stage.until(lambda: stage.epoch().number == 1)
    membership, rejoin = stage.node(P0).ctx.membership, stage.node(P0).consensus._rejoin
    for peer in membership.peers[: membership.committee.quorums.rejoin]:
        stage.tell(peer, [P0], TellEpoch(rejoin._nonce, 1))
    stage.until(lambda: membership.first_voting_epoch == 3)
    stage.lose = lambda source, target, message: isinstance(message, asking)
    stage.until(lambda: membership.committee.number == 1)
    stage.run(0.5)
    assert membership.first_voting_epoch is None
    stage.heal()
    stage.settle()


def test_nor_does_it_vote_in_a_charters_first_epoch_on_the_word_of_laggards():
    stage = Changing("obft")
    stage.configure(protocol="sbft")
    stage.lose = lambda source, target, message: isinstance(message, AskEpoch | Complaints)
    stage.replicas[P0].lose_disk()
    stage.until(lambda: stage.node(P0).machine.charter.number)
    membership, rejoin = stage.node(P0).ctx.membership, stage.node(P0).consensus._rejoin
    for peer in membership.peers:
        stage.tell(peer, [P0], TellEpoch(rejoin._nonce, 0))
    stage.until(lambda: membership.first_voting_epoch)
    assert membership.first_voting_epoch > stage.epoch().number


def test_the_replicas_can_change_after_an_upgrade_and_keys_replaced_before_it():
    stage = Changing("obft", level=1)
    stage.replace_key(B)
    stage.settle()
    assert not stage.node(P0).machine.permits(stage.sign("admin", Request(1, Configure(0, "sbft"))))
    stage.upgrade()
    stage.add()
    stage.hijack(P1)
    stage.remove(P0)
    stage.settle()
    assert stage.guards["s1"].requester.replicas == ("c2", "c3", "c4", "c5")


def test_a_thief_cannot_use_up_the_numbers_under_which_the_next_key_consents():
    stage = Changing("obft")
    for thief, protocol in ((B, "sbft"), (P1, "obft")):
        stage.lose = lambda source, target, message: (
            isinstance(message, Complaints) and stage.node(source).machine.proposed_charter
        )
        stage.clients["admin"].submit(Configure(stage.committee.number, protocol))
        stage.until(lambda: all(stage.node(n).machine.proposed_charter for n in stage.replicas))
        last = Request(2**63 - 1, Consent(stage.node(P0).machine.proposed_charter.digest))
        others = [name for name in stage.replicas if name != thief]
        stage.tell(thief, others, Forward(stage.sign(thief, last)))
        stage.heal()
        stage.settle()
        stage.replace_key(thief)
        stage.settle()
    stage.hijack("c3")
    stage.configure(protocol="mpbft")
