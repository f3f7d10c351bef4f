"""What up to f replicas cannot do."""

from msgspec.structs import replace

from ryu_bft.common.messages.base import digest_of, encode
from ryu_bft.common.messages.catchup import Parts, Word
from ryu_bft.common.messages.evidence import Proof, Seal, SealedUpdate
from ryu_bft.common.messages.service import (
    Answer,
    Briefing,
    Change,
    Outcome,
    Result,
    Update,
    Verdict,
)
from ryu_bft.common.messages.voting import (
    Commit,
    Confirm,
    Confirming,
    Decision,
    OptimisticCommit,
    Output,
    PreReply,
    Run,
    Vote,
)
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.packets import tcp_frame
from tests.consensus.harness import CORRECT, P0, P1, P2, B, Stage, every_protocol, with_groups

ROGUE = Rule(60_000, Match(), 2).add()


def sealed(stage, name, update):
    return SealedUpdate(stage.sign(name, Seal.of(update)), update)


def invented(stage, request):
    """An outcome that fits the state, and that the application would never give."""
    result = Result(*request.id, request.digest, "done", b"yes", ("s1",))
    version = stage.node(P0).machine.version("s1")
    return Outcome((result,), (Change("s1", version, (), (ROGUE,)),))


def test_two_of_seven_change_no_rule_by_mixing_steps_and_whole_configurations():
    stage = Stage("obft", n=7, f=2)
    guard = stage.guards["s1"]
    before = guard.guard.table.contents()
    for name in ("c6", "c7"):
        stage.hijack(name)
        for is_full in (False, True):
            for ahead in (0, 1, 2):
                update = Update("s1", guard.version + ahead, is_full, (ROGUE,))
                stage.tell(name, ["s1"], sealed(stage, name, update))
                guard.guard.connected(name)
                stage.tell(name, ["s1"], sealed(stage, name, update))
    stage.settle()
    assert guard.guard.table.contents() == before


@with_groups
def test_an_invented_outcome_that_comes_before_the_true_one_changes_no_rule(protocol):
    stage = Stage(protocol)
    stage.regroup(client1=[P0, P1, B])
    stage.hijack(B)
    epoch = stage.epoch().number
    requests = [stage.reserve() for _ in range(8)]
    lie = invented(stage, requests[0])
    output = stage.sign(B, Output(epoch, requests[0].digest, bytes(32), lie.digest))
    works = [digest_of([each.digest for each in requests]), Run(epoch, requests[0], 1).digest]
    stage.tell(B, CORRECT, Word(epoch, tuple((work, lie.digest) for work in works)))
    stage.tell(B, CORRECT, Parts(epoch, (lie.raw,)))
    for signer in stage.replicas:
        forged = replace(output, signer=signer)
        stage.tell(B, CORRECT, OptimisticCommit(epoch, Run(epoch, requests[0], 0, lie), forged))
        for work in works:
            stage.tell(B, CORRECT, Commit(epoch, work, forged, lie))
    stage.settle()
    assert stage.epoch(P2).number > epoch
    assert len(stage.flows(P2)) == 8
    assert ROGUE not in stage.guards["s1"].guard.table.contents()


def test_no_packet_is_emitted_on_the_word_of_one():
    stage = Stage("obft")
    stage.hijack(B)
    guard, frame = stage.guards["s1"], tcp_frame(*stage.topology.hosts, 80)
    stage.cut_off("s1")
    guard.packet(stage.topology.hosts[0].port, frame)
    (request,) = (pending.request for pending in guard.requester.pending.values())
    forged = b"\xee" * 60
    verdict = encode(Verdict(forward=True, reply=forged))
    update = Update("s1", guard.version + 1, False, (wire.packet_out(1, forged),))
    for _ in range(2):
        stage.tell(B, ["s1"], Answer(request.counter, request.digest, "done", verdict))
        stage.tell(B, ["s1"], sealed(stage, B, update))
    assert not guard.packet_outs
    stage.heal()
    stage.settle()
    assert [wire.parse_packet_out(raw)[1] for raw in guard.packet_outs] == [frame]


def test_voting_for_both_of_two_rival_reservations_overbooks_no_link():
    stage = Stage("obft")
    stage.regroup(client1=[P0, P1, B], client2=[P1, P2, B])
    stage.hijack(B)
    stage.lose = lambda source, target, _: {source, target} == {P0, P2}
    requests = stage.reserve("client1", 60), stage.reserve("client2", 60)
    epoch, machine = stage.epoch().number, stage.node(P0).machine
    runs = [Run(epoch, request, 0, machine.execute([request])) for request in requests]
    for run, side in zip(runs, ([P0, P1], [P2, P1]), strict=True):
        output = Output(epoch, run.request.digest, machine.digest(), run.outcome.digest)
        stage.tell(B, side, OptimisticCommit(epoch, run, stage.sign(B, output)))
        stage.tell(B, side, PreReply(epoch, stage.sign(B, Vote(epoch, run.digest))))
        stage.tell(B, side, Confirming(epoch, stage.sign(B, Confirm(epoch, run.digest))))
        stage.tell(B, side, Decision(epoch, run))
    stage.run(0.1)
    stage.heal()
    stage.settle()
    assert sorted(stage.answer(request).status for request in requests) == ["done", "refused"]


def test_a_liar_that_names_itself_the_whole_group_and_roster_is_not_believed():
    stage = Stage("obft", shrink=True)
    stage.hijack(B)
    requester = stage.clients["client1"].requester
    roster, own_key = dict(requester.roster), requester.roster[B].key
    stolen = tuple(replace(roster[name], key=own_key) for name in stage.replicas)
    stage.tell(B, ["client1"], Briefing((B,), 99, stolen, 2))
    # With `shrink`, one conviction would make the liar a witness.
    said, other = (Output(0, bytes(32), bytes(32), mark * 32) for mark in (b"a", b"b"))
    accused = replace(stage.sign(B, said), signer=P0)
    witnesses = tuple(replace(stage.sign(B, other), signer=name) for name in (B, P1))
    stage.tell(B, ["client1"], Proof(accused, witnesses))
    request = stage.reserve(percent=200)
    stage.tell(B, ["client1"], Answer(request.counter, request.digest, "done", b""))
    stage.settle()
    assert requester.roster == roster
    assert stage.answer(request).status == "refused"


@every_protocol
def test_a_liar_that_speaks_to_one_peer_only_keeps_no_request_from_being_served(protocol):
    stage = Stage(protocol)
    stage.replicas[B].is_correct = False
    stage.lose = lambda source, target, _: source == B and target != P1
    requests = []
    for burst in (1, 8, 1, 8):
        requests += [stage.reserve(client) for client in stage.clients for _ in range(burst)]
        stage.settle(within=10)
    assert {stage.answer(request).status for request in requests} == {"done"}


@with_groups
def test_no_selection_of_true_statements_convicts_a_correct_replica(protocol):
    stage = Stage(protocol)
    for burst in (1, 8, 1):
        for client in ("client1", "client2") * burst:
            stage.reserve(client)
        stage.settle()
    outputs = [message.output for message in stage.sent(Commit | OptimisticCommit)]
    statements = list({*outputs, *(message.seal for message in stage.sent(SealedUpdate))})
    assert {type(each) for each in statements} == {Output, Seal}
    evidence_pool = stage.node(P0).ctx.evidence_pool
    for accused in (each for each in statements if each.signer != B):
        field = "outcome" if isinstance(accused, Output) else "update"
        for other in (each for each in statements if type(each) is type(accused)):
            lie = stage.sign(B, replace(accused, **{field: getattr(other, field)}))
            assert evidence_pool.judge(Proof(accused, (lie, other))) is None
