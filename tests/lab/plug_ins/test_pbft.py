"""The example protocol, message by message and in the simulator's storms."""

from collections import Counter
from pathlib import Path

import pytest

from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.charter import Configure
from ryu_bft.common.messages.service import Request, Upgrade
from ryu_bft.common.messages.voting import ProtocolMessage, Run
from ryu_bft.lab.plug_ins.loading import load_fault
from ryu_bft.lab.simulation.options import Options
from ryu_bft.lab.simulation.scenario import run_seed
from tests.consensus.harness import CORRECT, P0, P1, P2, TIMEOUT, B, Stage

EXAMPLE = Path(__file__).parents[3] / "examples" / "pbft.py"
PBFT = f"{EXAMPLE}:Pbft"


def led_by_b(n=4, f=1, protocol=PBFT):
    """The guards' first requests may have closed an epoch or two."""
    stage = Stage(protocol, n, f, batch_threshold=100)
    stage.run(0.1)
    while stage.epoch().number % n != 4 % n:
        stage.close_epoch(list(stage.replicas))
    stage.forget()
    return stage


def own(stage, name):
    return next(kind for kind in stage.node(P0).own_messages if kind.__name__ == name)


def edited(tmp_path, old, new):
    text = EXAMPLE.read_text()
    assert old in text
    (tmp_path / "mine.py").write_text(text.replace(old, new))
    return f"{tmp_path}/mine.py:Pbft"


@pytest.mark.parametrize(("n", "f"), [(4, 1), (7, 2)])
def test_a_request_takes_the_three_rounds_and_nothing_else(n, f):
    stage = led_by_b(n, f)
    request = stage.reserve()
    stage.run(0.05)
    assert stage.answer(request).status == "done"
    among_replicas = Counter(
        type(message).__name__
        for source, target, message in stage.wire
        if {source, target} <= stage.replicas.keys() and not isinstance(message, Progress)
    )
    assert among_replicas == {"PrePrepare": n - 1, "Prepare": (n - 1) ** 2, "Commit": n * (n - 1)}
    assert len(stage.sent(own(stage, "PrePrepare"), by=B)) == n - 1
    assert stage.count("executed") == n


@pytest.mark.parametrize("fault", ["silent", "slow", "withhold"])
def test_a_bad_leader_is_replaced_and_then_passed_over(fault):
    stage = led_by_b()
    stage.replicas[B].turn(load_fault(fault))
    first = stage.reserve()
    stage.run(TIMEOUT)
    assert stage.answer(first).status == "done"
    leaders = set()
    for _ in range(4):
        stage.forget()
        request = stage.reserve()
        stage.run(0.02)
        assert stage.answer(request).status == "done" and not stage.count("epoch_closed")
        leaders |= {name for name in stage.replicas if stage.sent(own(stage, "PrePrepare"), name)}
        stage.close_epoch()
    assert leaders == set(CORRECT)


def test_only_a_genuine_request_from_the_leader_gets_votes():
    stage = led_by_b()
    stage.hijack(B)
    epoch, genuine = stage.epoch().number, stage.request(1)

    def votes_for(sender, run):
        stage.forget()
        message = own(stage, "PrePrepare")(run, *stage.votes(run, [sender]), epoch=epoch)
        stage.tell(sender, [P0, P1], message)
        return len(stage.sent(own(stage, "Prepare"), to=P2))

    forged = Request(2, stage.reservation(), signer="client1", signature=bytes(64))
    assert votes_for(B, Run(epoch, forged, 1)) == 0
    assert votes_for(B, Run(epoch, stage.sign("admin", Request(3, Upgrade(3))), 1)) == 0
    assert votes_for(B, Run(epoch, genuine, 1, stage.first_outcome)) == 0
    assert votes_for(P2, Run(epoch, genuine, 2)) == 0
    assert votes_for(B, Run(epoch, genuine, 1)) == 2
    for name in P0, P1:
        stage.replicas[name].restart()
    assert votes_for(B, Run(epoch, stage.request(4), 1)) == 0


@pytest.mark.parametrize("fault", ["replay", "garble", "equivocate", "spoil-vote", "withhold"])
def test_the_liars_meddle_with_its_own_messages(fault):
    def said_by_b(kind):
        stage = led_by_b()
        stage.replicas[B].turn(load_fault(kind))
        for _ in range(3):
            stage.reserve()
            stage.run(0.1)
        stage.settle()
        return {(to, encode(each)) for to in CORRECT for each in stage.sent(ProtocolMessage, B, to)}

    honest, lying = said_by_b("none"), said_by_b(fault)
    assert honest and (not lying if fault == "withhold" else lying - honest)


def test_a_replica_without_it_cannot_read_its_messages():
    stage = led_by_b()
    stage.reserve()
    stage.run(0.05)
    message = stage.sent(own(stage, "Prepare"))[0]
    assert codec.read_peer(encode(message), 4, 3, stage.node(P0).own_messages) == message
    with pytest.raises(codec.MalformedError):
        codec.read_peer(encode(message), 4, 3)


def test_a_charter_can_leave_it_but_cannot_name_a_file():
    stage = led_by_b()
    with pytest.raises(codec.MalformedError):
        codec.from_client(encode(Request(1, Configure(0, PBFT))))
    stage.clients["admin"].submit(Configure(0, "obft"))
    stage.settle()
    stage.forget()
    request = stage.reserve()
    stage.settle()
    assert stage.answer(request).status == "done" and not stage.sent(ProtocolMessage)


def test_a_protocol_may_decide_on_votes_alone(tmp_path):
    old = "        if confirm := self.confirm(run):\n"
    new = "        if len(self.voters(run)) == self.n:\n            self.decide(run)\n"
    stage = led_by_b(protocol=edited(tmp_path, old, new + old.replace("if", "elif", 1)))
    stage.lose = lambda _, target, message: target == P0 and isinstance(message, ProtocolMessage)
    stage.reserve()
    stage.settle()
    assert stage.count("decided_by_confirm") == 3 and stage.count("decided_by_word") == 1
    stage.heal()
    stage.forget()
    stage.reserve()
    stage.settle()
    assert stage.count("decided_fast") == 4


def test_a_hook_may_hear_the_same_at_each_step(tmp_path):
    hook = "    def on_open(self, run: Run) -> None:\n"
    stage = led_by_b(protocol=edited(tmp_path, hook, hook + "        self.hear(self.me, run)\n"))
    request = stage.reserve()
    stage.run(0.05)
    assert stage.answer(request).status == "done"


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(24), pytest.param(range(1000), marks=pytest.mark.long)])
@pytest.mark.timeout(1800)
def test_it_passes_the_simulator(seeds):
    findings = [run_seed(Options(PBFT), seed) for seed in seeds]
    assert [each for each in findings if each.violation] == []
    reached = sum((each.reached for each in findings), Counter())
    assert reached["decided_by_confirm"] and reached["carried"] and reached["hosted"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("(n + f + 2) // 2", "(n + f) // 2"),
        ("len(committed) >= self.quorum", "len(committed) > self.f"),
    ],
    ids=["prepare", "commit"],
)
def test_the_simulator_catches_a_quorum_that_is_too_small(tmp_path, right, wrong):
    protocol = edited(tmp_path, right, wrong)
    options = Options(protocol, replicas=4, liars=("equivocate",), calm=False)
    violations = filter(None, (run_seed(options, seed).violation for seed in range(600)))
    assert any(check in ("agreement", "at most once") for check, _ in violations)
