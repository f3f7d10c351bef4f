"""What the REASSIGNER cannot do."""

from random import Random

from ryu_bft.common import limits
from ryu_bft.common.messages.service import Assignment, BarReassigner, Request
from tests.consensus.harness import P0, B, Stage, with_groups


def any_groups(stage, random):
    names = [*stage.replicas, "s1", "reassigner", "nobody"]
    requesters = [*stage.clients, *stage.guards, "reassigner", P0]
    return {name: random.choices(names, k=random.randint(0, 4)) for name in requesters}


@with_groups
def test_new_nonsense_in_every_epoch_changes_no_answer(protocol):
    stage, random = Stage(protocol), Random(0)
    requests = []
    for _ in range(12):
        stage.assign(any_groups(stage, random))
        requests += [stage.reserve(client, 5) for client in stage.clients]
        stage.run(random.choice([0.002, 0.02]))
    stage.settle(within=5)
    assert stage.node(P0).ctx.groups.number == 12
    assert [stage.answer(request).status for request in requests].count("done") == 20


@with_groups
def test_making_a_silent_replica_every_group_stops_no_request(protocol):
    stage = Stage(protocol)
    stage.regroup(**dict.fromkeys([*stage.clients, *stage.guards], (B,)))
    stage.hijack(B)
    requests = [stage.reserve() for _ in range(10)]
    stage.settle(within=2)
    assert len(stage.flows()) == len(requests)


def test_a_backlog_of_the_largest_assignments_keeps_nobody_out_of_the_reports():
    stage = Stage("obft")
    stage.use_real_bytes()
    groups = tuple((f"{number:064}", (B,)) for number in range(2700))
    for counter in range(1, 7):
        request = stage.sign("reassigner", Request(counter, Assignment(counter, groups)))
        assert 0.9 * limits.REQUEST_BYTES < request.size <= limits.REQUEST_BYTES
        stage.reassigner.send([(stage.cluster.replicas, request)])
    requests = stage.reserve(), stage.clients["admin"].submit(BarReassigner(True))
    stage.settle(within=5)
    assert [stage.answer(request).status for request in requests] == ["done", "done"]
    assert stage.node(P0).ctx.groups.assignment.groups == ()
    assert stage.node(P0).ctx.groups.number < 4
