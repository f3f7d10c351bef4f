"""Schedules in which one member, or a restart, could stall or exhaust a correct replica."""

import tracemalloc

import pytest
from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import Parts, Progress
from ryu_bft.common.messages.closing import Handover, Ratification, ViewChange
from ryu_bft.common.messages.service import Assignment, Command, Outcome, Request, Upgrade
from ryu_bft.common.messages.voting import (
    Certificate,
    Commit,
    Confirm,
    Confirming,
    Prepare,
    Run,
    Vote,
)
from ryu_bft.lab.faults.base import Fault
from ryu_bft.state.machine import Machine
from tests.consensus.harness import CORRECT, DEFAULT_TIMERS, P0, P1, P2, B, Stage


def on_the_wire(message):
    raw = encode(message)
    assert len(raw) <= codec.peer_limit(raw, 4, 2)
    return codec.from_peer(raw)


def bulky(counter, rows):
    groups = tuple((f"{row}", ("ab",) * 40) for row in range(rows))
    return Request(counter, Assignment(0, groups), signer="reassigner")


def closes(stage, seconds):
    number = stage.epoch().number
    stage.complain()
    stage.run(seconds)
    return all(stage.epoch(name).number > number for name in CORRECT)


@pytest.mark.parametrize("is_padded", [False, True])
def test_a_certificate_that_starts_with_a_stray_vote_does_not_stop_the_closing(is_padded):
    stage = Stage("mpbft")
    stage.hijack(B)
    request = stage.request(1)
    run = Run(0, request, 1)
    padding = (Vote(0, bytes(32)),) if is_padded else ()
    stage.tell("liar", CORRECT, request)
    certificate = Certificate(run, padding + stage.votes(run, [P0, P2, B]))
    stage.tell(
        B, [P1], on_the_wire(Confirming(0, stage.sign(B, Confirm(0, run.digest)), certificate))
    )
    stage.tell(B, [P0, P2], stage.prepare(B, run))
    stage.run(0.05)
    assert closes(stage, 30)


@pytest.mark.parametrize("rows", [1000, 1700])
def test_an_enclosed_request_that_peers_refuse_to_fetch_does_not_stop_the_closing(rows):
    stage = Stage("obft")
    stage.hijack(B)
    request = bulky(1, rows)
    change = stage.sign(B, ViewChange(0, 10**6, None))
    report = stage.report(B, waiting=[request])
    stage.tell(B, [P0], on_the_wire(Handover(0, report, change, requests=(request,))))
    for number, name in enumerate([P1, P2], 2):
        request = bulky(number, rows)
        report = stage.report(B, waiting=[request])
        stage.tell(B, [name], on_the_wire(Handover(0, report, change, requests=(request,))))
    assert closes(stage, 10)


def test_handovers_of_rising_views_fill_no_memory():
    stage = Stage("obft")
    stage.hijack(B)
    requests = [bulky(counter, 1400) for counter in range(24)]
    report = stage.report(B, waiting=requests)
    tracemalloc.start()
    for view, request in enumerate(requests, 1):
        change = stage.sign(B, ViewChange(0, view, None))
        stage.tell(B, [P0], on_the_wire(Handover(0, report, change, requests=(request,))))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held // limits.MIB < 16


def test_a_replica_that_has_diverged_can_restart():
    stage = Stage("obft")
    stage.regroup(client1=stage.cluster.replicas)
    stage.replicas[B].is_correct = False
    stage.node(B).machine.on_execute = lambda outcome: Outcome(outcome.results, ())
    stage.lose = lambda _, target, message: target == B and isinstance(message, Progress)
    for _ in range(10):
        stage.reserve()
    stage.run(0.05)
    for _ in range(3):
        stage.close_epoch()
    stage.reserve()
    stage.run(0.05)
    stage.close_epoch()
    assert stage.node(B).ctx.membership.has_diverged
    stage.replicas[B].restart()


def test_a_replica_that_missed_the_upgrade_sends_nothing_that_its_peers_refuse():
    stage = Stage("obft", level=1)
    groups = tuple((f"{number:064}", CORRECT) for number in range(2000))
    stage.tell("reassigner", [B], stage.sign("reassigner", Assignment(1, groups)))
    stage.run(0.05)
    stage.replicas[B].crash()
    stage.clients["admin"].submit(Upgrade(2))
    stage.run(2)
    assert stage.node(P0).machine.level == 2
    stage.use_real_bytes()
    stage.replicas[B].restart()
    stage.run(1)


def test_a_client_with_bad_signatures_gets_no_correct_replica_avoided():
    stage = Stage("mpbft", **DEFAULT_TIMERS)
    for counter in range(30):
        request = replace(stage.request(counter), signature=b"")
        stage.tell("liar", [P0, P1, B], request)
        stage.run(0.03)
    assert not {slow for name in stage.replicas for slow in stage.node(name).ctx.lateness.slow}


def test_clients_with_bad_signatures_get_no_correct_reporter_avoided():
    stage = Stage("obft", clients=6, **DEFAULT_TIMERS)
    for client in [name for name in stage.clients if name != "admin"]:
        stage.clients[client].is_correct = False
        for counter in range(limits.REPORT_REQUESTS):
            stage.replicas[P0].receive(client, Request(counter, Command(b""), signer=client))
    for _ in range(8):
        stage.close_epoch([P0, P1])
    assert not stage.node(P1).ctx.lateness.slow


class Whisperer(Fault):
    """Votes only to P0, and commits only to P1."""

    def corrupt(self, messages, now):
        only = {Prepare: (P0,), Commit: (P1,)}
        return [
            (only.get(type(m), to), m)
            for to, m in messages
            if only.get(type(m)) or to[:1] != ("client1",)
        ]


def test_a_member_that_applies_by_word_still_vouches():
    stage = Stage("sbft", **DEFAULT_TIMERS)
    stage.regroup(client1=[P0, P1, B])
    stage.replicas[B].turn(Whisperer)
    latencies = []
    for _ in range(30):
        started, request = stage.network.now, stage.reserve()
        while not stage.answer(request):
            stage.run(0.002)
        latencies.append(round(stage.network.now - started, 3))
        stage.run(0.3)
    slow = {name: stage.node(name).ctx.lateness.slow for name in CORRECT}
    assert sorted(latencies)[15] < 0.03, (latencies, slow)


def test_a_liar_that_claims_to_be_ahead_keeps_nobody_from_executing():
    stage = Stage("mpbft", **DEFAULT_TIMERS)
    stage.hijack(B)
    stage.lose = lambda _, target, message: isinstance(message, Ratification) and target != P0
    for _ in range(200):
        request = stage.clients["client1"].submit(Command(b""))
    started = stage.network.now
    while not stage.answer(request) and stage.network.now < started + 60:
        stage.tell(B, CORRECT, Progress(10**6, 0, 0, None, 0, (), False))
        stage.run(0.1)
        if stage.epoch(P0).number:
            stage.heal()
    assert stage.network.now - started < 3


def test_a_bad_certificate_does_not_shut_out_the_good_one():
    stage = Stage("mpbft")
    stage.reserve()
    stage.run(0.05)
    (entry,) = stage.epoch().ledger.decided
    stage.hijack(B)
    certificate = stage.certificate(entry.run, CORRECT)
    junk = Parts(0, (), ((Vote(0, entry.run.digest),),))
    payload_store = stage.epoch(P1).payload_store
    payload_store.is_complete([stage.report(B, certificates=[certificate])], [P0])
    stage.replicas[P1].receive(B, junk)
    stage.replicas[P1].receive(P0, Parts(0, (), (certificate.votes,)))
    assert payload_store.certificates([entry.run.digest])


def test_states_with_one_digest_give_one_outcome(monkeypatch):
    stage = Stage("obft")
    early, late = (Machine(stage.application, stage.cluster.founders) for _ in range(2))
    for counter in range(100):
        late.apply(late.execute([Request(counter, Command(b""), signer="client2")]))
    monkeypatch.setattr(limits, "STATE_BYTES", late.size)
    request = stage.request(1)
    assert early.digest() == late.digest()
    assert early.execute([request]) == late.execute([request])
