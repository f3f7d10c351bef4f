"""A REASSIGNER can cost speed, but neither safety nor progress."""

import pytest

from ryu_bft.common.messages.service import Assignment, BarReassigner, Request
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.lab.faults.data_plane import WrongPath
from tests.consensus.harness import CORRECT, P0, P1, P2, TIMEOUT, B, Stage, with_groups


def is_served(stage):
    request = stage.reserve()
    stage.settle(within=5)
    return stage.answer(request).status == "done"


@with_groups
def test_with_the_reassigner_dead_a_group_that_has_lost_a_member_goes_on(protocol):
    stage = Stage(protocol)
    stage.assign({"client1": (P0, P1, B)})
    stage.run(0.01)
    stage.reassigner.is_up = False
    stage.replicas[B].crash()
    stage.replicas[P0].restart()
    assert stage.node(P0).ctx.groups.of("client1") == (P0, P1, B)
    assert is_served(stage)


@with_groups
@pytest.mark.parametrize("group", [(), (B,), (P0,), (B, B, B), ("nobody", "s1")])
def test_a_useless_group_costs_only_time(protocol, group):
    stage = Stage(protocol)
    stage.hijack(B)
    stage.assign({"client1": group})
    stage.run(0.01)
    assert stage.count("reassigned") == 3
    assert is_served(stage)


@with_groups
def test_a_reassigner_that_tells_each_replica_something_else_costs_only_time(protocol):
    stage = Stage(protocol, level=1)
    for name, group in zip(stage.replicas, (P1, P2, B, P0), strict=True):
        assignment = stage.sign("reassigner", Assignment(1, (("client1", (group,)),)))
        stage.tell("reassigner", [name], assignment)
    assert len({stage.node(name).ctx.groups.of("client1") for name in stage.replicas}) == 4
    assert is_served(stage)


def test_at_level_1_only_the_reassigner_assigns_and_only_forwards():
    stage = Stage("obft", level=1)
    stage.tell(B, [P0], stage.sign("reassigner", Assignment(2, ())))
    stage.tell(B, [P0], stage.sign("reassigner", Assignment(1, ())))
    stage.tell(B, [P0], stage.sign(B, Assignment(3, ())))
    assert stage.node(P0).ctx.groups.number == 2


def test_a_reassigner_that_tells_each_replica_something_else_is_obeyed_alike():
    stage = Stage("obft")
    for name, group in zip(stage.replicas, (P1, P2, B, P0), strict=True):
        request = stage.sign("reassigner", Request(1, Assignment(1, (("client1", (group,)),))))
        stage.history.submitted(request)
        stage.tell("reassigner", [name], request)
    assert is_served(stage)
    assert len({stage.node(name).ctx.groups.of("client1") for name in stage.replicas}) == 1
    assert stage.node(P0).ctx.groups.number == 1


@pytest.mark.parametrize("who", ["client1", "admin", "s1", B])
def test_nobody_else_assigns(who):
    stage = Stage("obft")
    assignment = Assignment(1, (("client1", (B,)),))
    stage.tell(who, CORRECT, stage.sign(who, Request(1, assignment)))
    stage.tell(B, CORRECT, stage.sign("reassigner", assignment))
    stage.close_epoch()
    assert stage.node(P0).ctx.groups.number == 0


def test_an_administrator_undoes_a_lying_reassigner_and_keeps_it_out():
    stage = Stage("obft")
    founding, admin = stage.node(P0).ctx.groups.of("client1"), stage.clients["admin"]
    lie = Request(2**62, Assignment(2**63 - 1, (("client1", (B,)),)))
    stage.reassigner.send([(CORRECT, stage.sign("reassigner", lie))])
    stage.settle()
    assert stage.clients["client1"].requester.group == (B,)

    stage.tell("liar", CORRECT, stage.sign("liar", Request(1, BarReassigner(True))))
    stage.close_epoch()
    assert not stage.node(P0).machine.is_reassigner_barred
    admin.submit(BarReassigner(True))
    stage.settle()
    stage.assign({"client1": (B,)})
    stage.settle()
    stage.replicas[P0].restart()
    assert stage.node(P0).ctx.groups.of("client1") == founding
    assert stage.clients["client1"].requester.group == founding

    admin.submit(BarReassigner(False))
    stage.settle()
    stage.regroup(client1=CORRECT)
    assert stage.clients["client1"].requester.group == CORRECT


@with_groups
@pytest.mark.parametrize("milliseconds", range(5))
def test_reassigning_in_the_middle_of_a_run(protocol, milliseconds):
    stage = Stage(protocol, n=7)
    first = stage.reserve()
    stage.run(milliseconds / 1000)
    spares = [
        name for name in stage.replicas if name not in stage.node(P0).ctx.groups.of("client1")
    ]
    stage.assign({"client1": spares[:3]})
    stage.settle(within=5)
    assert stage.answer(first).status == "done"
    before = {name: replica.events["executed"] for name, replica in stage.replicas.items()}
    assert is_served(stage)
    busy = [name for name, r in stage.replicas.items() if r.events["executed"] > before[name]]
    assert busy == spares[: 2 if protocol == "obft" else 3]


@with_groups
@pytest.mark.parametrize("shrink", [True, False])
def test_after_a_conviction_a_group_of_one_is_enough_only_with_shrink(protocol, shrink):
    stage = Stage(protocol, shrink=shrink)
    stage.replicas[B].turn(WrongPath)
    assert is_served(stage)
    stage.run(2 * TIMEOUT)
    assert stage.cluster.quorums.shrunk_group(convicted=1, crashed=0) == 1
    stage.assign({"client1": (P0,)})
    stage.run(0.01)
    request = stage.reserve()
    stage.run(TIMEOUT / 3)
    assert (stage.answer(request) is not None) == shrink
    stage.settle()


@pytest.mark.parametrize("protocol", PROTOCOL_NAMES)
def test_a_stopped_replica_is_suspected_until_it_has_caught_up(protocol):
    stage = Stage(protocol)
    stage.replicas[B].crash()
    assert is_served(stage)
    stage.run(0.6)
    assert all(stage.node(name).standing().silent == (B,) for name in CORRECT)
    stage.replicas[B].restart()
    stage.settle()
    assert not any(stage.node(name).standing().silent for name in CORRECT)
