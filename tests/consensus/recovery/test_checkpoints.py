"""Whoever causes a checkpoint pays for it, and no checkpoint ends the transfer of another."""

import pytest
from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.catchup import Chunk, FetchChunk, Progress
from ryu_bft.common.messages.service import Command
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.faults.checkpoints import Beggar
from tests.consensus.charters import Changing
from tests.consensus.harness import DEFAULT_TIMERS, P0, P1, P2, TIMEOUT, B, Stage


class SteadyBeggar(Fault):
    def rewrite(self, recipients, message):
        is_heartbeat = isinstance(message, Progress)
        return [(recipients, replace(message, wants_state=True) if is_heartbeat else message)]


def with_p2_far_behind(fault, **settings):
    stage = Stage("obft", **settings)
    stage.replicas[P2].crash()
    stage.replicas[B].turn(fault)
    for _ in range(12):
        stage.close_epoch([P0, P1])
    stage.run(25 * TIMEOUT)
    return stage


def cut_the_state_into(pieces, stage, patch):
    size = stage.node(P0).consensus.history.checkpoint.size
    patch.setattr(limits, "SNAPSHOT_CHUNK_BYTES", max(1, size // pieces))


@pytest.mark.parametrize("fault", [SteadyBeggar, Beggar])
def test_a_liar_gets_ever_fewer_checkpoints_and_a_peer_still_catches_up(fault, monkeypatch):
    stage = with_p2_far_behind(fault)
    # At 20 pieces in a timeout.
    cut_the_state_into(600, stage, monkeypatch)
    stage.replicas[P2].restart()
    stage.run(200 * TIMEOUT)
    # After 0, 20, 60 and 140 timeouts.
    assert stage.replicas[P0].events["checkpointed"] == 4
    assert stage.replicas[P2].events["state_fetched"]
    assert stage.epoch(P2).number == stage.epoch(P0).number


@pytest.mark.parametrize("delay", [0.001, 0.01])
def test_a_transfer_finishes_while_every_closing_makes_a_checkpoint(delay, monkeypatch):
    monkeypatch.setattr("ryu_bft.consensus.recovery.history.History.is_checkpoint_due", True)
    stage = with_p2_far_behind(Fault)
    cut_the_state_into(20, stage, monkeypatch)
    stage.delay = lambda m: delay if isinstance(m, Progress | FetchChunk | Chunk) else 0.001
    # So that no two heartbeats leave together.
    for name in (P0, P1, P2):
        stage.replicas[name].restart()
        stage.run(0.033)
    stage.forget()
    for _ in range(100):
        stage.close_epoch([P0, P1])
    assert stage.replicas[P0].events["checkpointed"] >= 99
    assert stage.replicas[P2].events["state_fetched"]


def test_a_replaced_checkpoint_is_kept_only_while_it_is_being_fetched(monkeypatch):
    monkeypatch.setattr("ryu_bft.consensus.recovery.history.History.is_checkpoint_due", True)
    stage = with_p2_far_behind(Fault)
    cut_the_state_into(2, stage, monkeypatch)
    old = stage.node(P0).consensus.history.checkpoint

    def is_served_after(timeouts):
        stage.close_epoch([P0, P1])
        stage.run(timeouts * TIMEOUT)
        stage.forget()
        stage.tell(B, [P0], FetchChunk(old, 0))
        stage.run(TIMEOUT / 10)
        return bool(stage.sent(Chunk))

    assert [is_served_after(timeouts) for timeouts in (0, 30, 30, 100)] == [True] * 3 + [False]


def test_a_new_key_does_not_wait_out_the_pauses_that_its_thief_earned():
    stage = Changing("obft")
    stage.replicas[B].turn(SteadyBeggar)
    stage.run(150 * TIMEOUT)
    stage.replace_key(B)
    stage.settle()
    stage.replicas[B].turn(SteadyBeggar)
    stage.forget()
    stage.run(5 * TIMEOUT)
    assert stage.replicas[P0].events["checkpointed"] == 1


def test_a_peer_gets_its_checkpoint_though_epochs_are_far_shorter_than_heartbeats():
    stage = Stage("obft", checkpoint_bytes=10**9)
    stage.replicas[B].turn(SteadyBeggar)
    for name in (P0, P1, P2):
        stage.replicas[name].restart()
        stage.close_epoch()
        stage.run(0.02)
    stage.keep_asking("client1", 8, Command(b""))
    stage.run(4 * TIMEOUT)
    assert stage.replicas[P0].events["checkpointed"] == 1


def test_asking_one_replica_only_buys_no_more_than_a_closing_each_timeout():
    class Insistent(SteadyBeggar):
        def rewrite(self, recipients, message):
            self.node.consensus.epoch.complainers.complain()
            return super().rewrite((P0,) if isinstance(message, Progress) else recipients, message)

    stage = Stage("obft", **DEFAULT_TIMERS)
    stage.replicas[B].turn(Insistent)
    stage.run(20 * DEFAULT_TIMERS["timeout"])
    assert stage.epoch().number <= 20
