"""What one member can make a replica keep or do."""

from collections import Counter

import pytest
from msgspec.structs import replace

from ryu_bft import Application
from ryu_bft.common import limits
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.evidence import SealedUpdate
from ryu_bft.common.messages.service import Command, Installed, PacketIn, Request
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.peers.scoring import OFFENCE, PeerScores
from ryu_bft.lab.simulation.checks.endurance import check_memory
from tests.consensus.applications import Ledger, Shouter
from tests.consensus.harness import CORRECT, P0, Stage


def test_a_guard_that_never_confirms_fills_no_memory():
    stage = Stage("mpbft", application=Shouter, checkpoint_bytes=1)
    stage.guards["s1"].is_up = False
    for counter in range(1, 41):
        stage.tell("s1", stage.replicas, stage.sign("s1", Request(counter, PacketIn(1, bytes(60)))))
        stage.run(0.01)
    for _ in range(limits.CLOSED_EPOCHS_BEFORE_CHECKPOINT + 4):
        stage.close_epoch()
    assert stage.node(P0).machine.table("s1").version == 40
    check_memory(stage)


class Hoarder(Application):
    def start(self, tx):
        for port in range(1, 2001):
            tx.install("s1", Rule(1, Match(in_port=port)))

    def on_command(self, tx, payload):
        if payload == b"free":
            tx.delete("hoard", tx.get_all("hoard")[0][0])
        else:
            tx.put("hoard", str(tx.caller.counter), payload)
        tx.install("s1", Rule(2, Match(in_port=tx.caller.counter % 60_000 + 1)))
        return b""


def test_a_guard_that_always_wants_everything_does_not_get_it_with_every_update():
    stage = Stage("mpbft", application=Hoarder)
    stage.guards["s1"].is_up = False
    stage.tell("s1", CORRECT, Installed(0, bytes(32), wants_full=True))
    stage.forget()
    for _ in range(20):
        stage.clients["client1"].submit(Command(b""))
        stage.run(0.004)
    assert len(stage.sent(SealedUpdate, by=P0)) <= 2


def test_the_state_stops_growing_before_it_is_too_large_to_hand_over(monkeypatch):
    stage = Stage("obft", application=Hoarder)
    machine, client = stage.node(P0).machine, stage.clients["client1"]
    monkeypatch.setattr(limits, "STATE_BYTES", machine.size + 40_000)
    requests = [client.submit(Command(bytes(4000))) for _ in range(20)]
    stage.settle()
    assert Counter(stage.answer(request).status for request in requests) == {
        "done": 9,
        "refused": 11,
    }
    assert b"state is full" in stage.answer(requests[-1]).payload
    assert len(encode(machine.partitions.freeze())) < limits.STATE_BYTES
    for payload in (b"free", b"free", bytes(4000)):
        request = client.submit(Command(payload))
        stage.settle()
        assert stage.answer(request).status == "done"
    size = machine.size
    machine.restore(machine.snapshot())
    assert machine.size == size


@pytest.mark.parametrize("depth", [0, 5, 981, 100_000])
def test_a_surplus_element_is_refused_at_any_depth(depth):
    raw = encode(Request(1, Command(b"")))
    with pytest.raises(codec.MalformedError, match="length"):
        codec.from_client(bytes([raw[0] + 1]) + raw[1:] + b"\x91" * depth + b"\xc0")


def test_a_client_whose_messages_are_of_no_use_is_muted_and_others_are_served():
    stage = Stage("obft", application=Ledger)
    first = stage.sign("liar", Request(1, Command(b"a a")))
    stage.history.submitted(first)
    for _ in range(2 * limits.WASTED_MESSAGES_PER_SECOND):
        stage.replicas[P0].receive("liar", first)
    assert stage.node(P0).ctx.scores.is_muted("liar")
    request = stage.clients["client1"].submit(Command(b"b b"))
    stage.run(0.02)
    assert stage.answer(request).status == "done"
    stage.run(limits.MUTED_SECONDS + 0.2)
    assert not stage.node(P0).ctx.scores.is_muted("liar")


def test_forged_requests_are_checked_once_and_mute_their_sender():
    stage = Stage("obft")
    for counter in range(10):
        stage.replicas[P0].receive("liar", replace(stage.request(counter), signature=bytes(64)))
    stage.close_epoch()
    assert not stage.node(P0).ctx.pool
    assert stage.node(P0).ctx.scores.is_muted("liar")
    assert not any(stage.node(name).ctx.trust.avoided() for name in CORRECT)


@pytest.mark.parametrize(
    ("batch", "also_served", "rests"),
    [
        ({"a": 256}, "a", False),
        ({"a": 256}, "b", True),
        ({"a": 256, "b": 100}, "b", False),
        ({"a": 20}, "b", False),
    ],
)
def test_a_requester_rests_only_if_it_crowds_out_another(batch, also_served, rests):
    scores = PeerScores(Clock(), timeout=0.5)
    scores.served(also_served)
    scores.batched(Counter(batch), seconds=0.125)
    assert scores.pauses == ([("a", 1.5)] if rests else [])


@pytest.mark.parametrize(
    ("is_peer", "behaves_for", "seconds"), [(False, 1, 16), (False, 5, 4), (True, 1, 4)]
)
def test_only_a_requester_that_floods_again_at_once_is_muted_longer(is_peer, behaves_for, seconds):
    scores = PeerScores(clock := Clock(), timeout=0.5)
    assert scores.charge("a", OFFENCE, is_peer)
    clock.set(4 + behaves_for)
    assert scores.charge("a", OFFENCE, is_peer)
    assert scores.pauses == [("a", 4), ("a", clock.now + seconds)]


@pytest.mark.parametrize(("is_peer", "expected"), [(False, [4, 16, 64, 64, 4]), (True, [4] * 5)])
def test_a_member_that_floods_on_rests_ever_longer_until_it_has_behaved(is_peer, expected):
    clock, rests = Clock(), []
    scores = PeerScores(clock, timeout=0.5)
    for behaved in (0, 0, 0, 5, 0):
        assert scores.charge("flooder", OFFENCE, is_peer)
        rests.append(scores.pauses[-1][1] - clock.now)
        clock.set(clock.now + rests[-1] + behaved)
        assert not scores.is_muted("flooder")
    assert rests == expected
