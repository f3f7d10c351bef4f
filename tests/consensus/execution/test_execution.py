"""All replicas order a request. Only its group executes it, and only once."""

import sys

import pytest

from ryu_bft import Application
from ryu_bft.common import limits
from ryu_bft.common.messages.catchup import Parts
from ryu_bft.common.messages.service import Command
from ryu_bft.common.messages.voting import Commit
from ryu_bft.lab.faults.kinds import FAULTS
from ryu_bft.lab.simulation.network import Costs
from tests.consensus.applications import Fickle, Ledger
from tests.consensus.harness import (
    CORRECT,
    DEFAULT_TIMERS,
    P0,
    P1,
    TIMEOUT,
    B,
    Stage,
    every_protocol,
    with_groups,
)

GROUPS = {"client1": ("c1", "c2", "c3"), "client2": ("c4", "c5", "c6")}


def two_groups(protocol, **options):
    stage = Stage(protocol, n=7, application=Ledger, **DEFAULT_TIMERS | options)
    stage.regroup(**GROUPS)
    return stage


def backlog(protocol, commands=(b"a a", b"b b"), outstanding=12, **options):
    """Every replica manages 20 executions a second, with no bursts."""
    stage = two_groups(protocol, **options)
    stage.network.costs, stage.budget = Costs(execution=0.05), 1
    loops = [
        stage.keep_asking(c, outstanding, Command(p)) for c, p in zip(GROUPS, commands, strict=True)
    ]
    stage.run(12)
    stage.finish()
    served = sum(map(len, loops))
    return stage, served, served / stage.network.now


@with_groups
@pytest.mark.parametrize("paper", [False, True])
def test_under_backlog_two_groups_serve_twice_what_mpbft_does(protocol, paper):
    stage, served, rate = backlog(protocol, paper=paper)
    assert rate > 1.8 * backlog("mpbft", paper=paper)[2]
    assert stage.count("executed") < (3.4 if paper else 2.4) * served
    assert stage.count("took_over") == stage.count("view_changed") == 0


def test_under_mpbft_everyone_executes():
    stage, served, _ = backlog("mpbft")
    assert stage.count("executed") == 7 * served


@with_groups
def test_groups_that_read_each_others_writes_get_the_serial_outcome_and_waste_little(protocol):
    stage, served, _ = backlog(protocol, commands=(b"b a", b"a b"), outstanding=4)
    assert stage.count("executed_in_vain")
    assert stage.count("executed") < 3.6 * served


@with_groups
@pytest.mark.parametrize("fault", ["silent", "wrong-path", "false-word", "withhold"])
def test_a_faulty_member_in_each_group_stops_no_request(protocol, fault):
    stage = Stage(protocol, n=10, f=2, topology="linear:4")
    names = list(stage.replicas)
    stage.regroup(client1=names[:5], client2=names[5:])
    for name in (names[0], names[5]):
        stage.replicas[name].turn(FAULTS[fault])
    loops = [stage.keep_asking(client, 12, stage.reservation(percent=0.01)) for client in GROUPS]
    stage.run(0.05)
    stage.finish()
    assert all(len(answers) > 12 for answers in loops)
    assert stage.count("took_over") == 0


def test_a_large_outcome_is_sent_once_and_fetched_if_that_copy_is_lost():
    stage = Stage("obft")
    stage.regroup(client1=CORRECT)
    for is_lost in (False, True):
        stage.forget()
        stage.lose = lambda *link, lost=is_lost: (
            lost and link[1] == B and stage.sent(Parts, to=B) == [link[2]]
        )
        for _ in range(30):
            stage.reserve()
        stage.run(TIMEOUT / 2)
        assert len(stage.sent(Parts, to=B)) == 1 + is_lost
        assert not any(commit.outcome for commit in stage.sent(Commit))
        assert stage.flows(B) == stage.flows()
        assert stage.replicas[B].events["executed"] == 0


@with_groups
def test_a_group_that_never_delivers_is_replaced_and_not_waited_for_again(protocol):
    stage = Stage(protocol)
    stage.regroup(client1=(P0, B))
    stage.replicas[B].turn(FAULTS["withhold"])
    delays = stage.keep_asking("client1", 8, Command(b""))
    stage.run(20 * TIMEOUT)
    stage.finish()
    assert stage.count("took_over")
    assert len(delays) > 100


def fill(stage, requests):
    for batch in range(0, requests, 250):
        for number in range(batch, min(batch + 250, requests)):
            stage.clients["client1"].submit(Command(b"%d" % number))
        while stage.clients["client1"].requester.pending:
            stage.run(0.005)
    # And one by a run, in an epoch that is still open.
    for _ in range(3):
        stage.clients["client1"].submit(Command(b"last"))
        stage.run(0.02)


@pytest.mark.parametrize(
    ("protocol", "requests"), [("sbft", 10_000), ("mpbft", 300), ("obft", 300)]
)
def test_a_restart_executes_nothing_that_had_an_outcome(protocol, requests):
    stage = Stage(protocol, application=Fickle, checkpoint_bytes=10**9)
    fill(stage, requests)
    before = stage.node(P0).machine.snapshot()
    stage.application.mood, stage.application.executions = b"second", 0
    for replica in stage.replicas.values():
        replica.restart()
    stage.run(1)
    assert stage.application.executions == 0
    assert {stage.node(name).machine.snapshot() for name in stage.replicas} == {before}


@every_protocol
def test_catching_up_executes_nothing(protocol):
    stage = Stage(protocol, application=Fickle, checkpoint_bytes=10**9)
    stage.regroup(client1=(P0, P1, B))
    stage.replicas[B].crash()
    fill(stage, 600)
    stage.application.mood, stage.application.executions = b"second", 0
    stage.replicas[B].restart()
    stage.run(1)
    assert stage.application.executions == 0
    assert stage.node(B).machine.snapshot() == stage.node(P0).machine.snapshot()


@pytest.mark.parametrize("protocol", ["mpbft", "sbft"])
@pytest.mark.parametrize("outstanding", [1, 8])
def test_a_replica_that_computed_something_else_repairs_itself(protocol, outstanding):
    stage = Stage(protocol, application=Ledger)
    stage.regroup(client1=(P0, P1, B))
    stage.replicas[P1].slip()
    stage.keep_asking("client1", outstanding, Command(b"a a"))
    stage.run(0.1)
    stage.finish()
    events = stage.replicas[P1].events
    assert events["diverged"] == events["repaired"] == 1
    stage.replicas[P1].restart()
    stage.settle()
    assert stage.node(P1).machine.snapshot() == stage.node(P0).machine.snapshot()


class Deep(Application):
    def on_command(self, tx, payload):
        def depth(rest):
            return 1 + depth(rest[1:]) if rest else 0

        return b"%d" % depth(payload)


def test_no_command_is_deep_enough_to_exhaust_the_stack_wherever_the_caller_stands():
    stage = Stage("mpbft", application=Deep)
    machine, limit = stage.node(P0).machine, sys.getrecursionlimit()
    request = stage.clients["client1"].submit(Command(bytes(limits.COMMAND_BYTES)))

    def from_depth(frames):
        return from_depth(frames - 1) if frames else machine.execute([request])

    assert {from_depth(frames).results[0].payload for frames in (0, 700)} == {b"4096"}
    assert sys.getrecursionlimit() == limit


@every_protocol
@pytest.mark.parametrize("error", [MemoryError, RecursionError])
def test_running_out_of_a_resource_is_no_outcome(protocol, error):
    class Frail(Ledger):
        errors = 0

        def on_command(self, tx, payload):
            if not self.errors:
                self.errors += 1
                raise error
            return super().on_command(tx, payload)

    stage = Stage(protocol, application=Frail)
    request = stage.clients["client1"].submit(Command(b"a a"))
    stage.settle()
    assert stage.count("exhausted") == 1
    assert stage.answer(request).payload == b"1"
