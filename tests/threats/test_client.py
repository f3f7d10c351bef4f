"""What a client cannot do."""

import pytest
from msgspec.structs import replace

from ryu_bft import RefusedError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Pin, Release, SetQuota
from ryu_bft.common.messages.service import (
    Answer,
    BarReassigner,
    Capacity,
    Command,
    Enrol,
    Installed,
    PortsUp,
    Request,
)
from ryu_bft.common.messages.voting import Forward
from tests.consensus.harness import CORRECT, P0, P1, P2, B, Stage, every_protocol
from tests.routing.harness import Bed, line


def test_releasing_its_own_share_of_a_lane_leaves_the_others_share():
    bed = Bed(line(3))
    theirs = bed.reserve("h1", "h3", 10, caller="client1")
    bed.send("h3", "h2")
    flows, rules, meters = bed.flows(), bed.flow_rules("s1"), bed.meters("s1")
    own = bed.reserve("h1", "h3", 20, caller="client2")
    bed.release(own, "client2")
    for flow in (own, *flows.values()):
        with pytest.raises(RefusedError):
            bed.release(flow, "client2")
    assert theirs.id in flows and bed.flows() == flows
    assert (bed.flow_rules("s1"), bed.meters("s1")) == (rules, meters)


@every_protocol
def test_it_does_not_borrow_the_rights_of_an_administrator_in_the_same_batch(protocol):
    stage = Stage(protocol)
    stage.regroup(admin=CORRECT, client1=CORRECT, client2=CORRECT)
    stage.reserve("client1")
    stage.settle()
    (flow,) = stage.flows()
    attacker, roster = stage.clients["client2"], dict(stage.node(P0).machine.roster)
    commands = Release(flow.id), SetQuota("client1", 0, 0), Pin("h1", True)
    bodies = [
        *(Command(encode(command)) for command in commands),
        Enrol(replace(roster["client2"], role="admin")),
        BarReassigner(True),
        PortsUp(()),
        Capacity(0, 0),
    ]
    for _ in range(6):
        stage.reserve("admin")
    requests = [stage.sign("client2", Request(n, body)) for n, body in enumerate(bodies)]
    attacker.send([(CORRECT, request) for request in requests])
    stage.run(0.1)
    assert stage.count("batched")
    answers = {(answer.counter, answer.status) for answer in stage.sent(Answer, to="client2")}
    assert answers == {(request.counter, "refused") for request in requests}
    assert flow in stage.flows() and stage.node(P0).machine.roster == roster


def test_it_cannot_confirm_for_a_switch():
    stage = Stage("obft")
    stage.cut_off("s1")
    request = stage.reserve()
    stage.run(0.02)
    table = stage.node(P0).machine.table("s1")
    stage.tell("liar", stage.replicas, Installed(table.version, table.digest(), False))
    stage.run(2)
    assert stage.answer(request).unconfirmed == ("s1",)


@every_protocol
def test_one_number_is_executed_once_across_signatures_groups_and_restarts(protocol):
    stage = Stage(protocol, checkpoint_bytes=1)
    request = stage.request(7)
    variants = request, replace(request, signature=b""), stage.request(7, percent=2)
    stage.history.submitted(variants[1])
    for group in ([P0, P1, P2], [P1, P2, B], [P0, P2, B]):
        for variant, recipients in zip(variants, ([P0], [P1, P2], [B]), strict=True):
            stage.tell("liar", recipients, variant)
        stage.regroup(liar=group)
        stage.tell(B, CORRECT, Forward(request))
        stage.close_epoch()
        for replica in stage.replicas.values():
            replica.restart()
        stage.settle()
    assert stage.node(P0).machine.windows["liar"].total == len(stage.flows()) == 1
