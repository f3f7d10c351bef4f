"""Recovering on a network that is far slower than the timers assume."""

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import Chunk, Progress
from ryu_bft.common.messages.closing import Proposal
from tests.consensus.harness import TIMEOUT, B, Stage

BYTES_PER_SECOND = 600_000


def closes_within(stage, timeouts):
    stage.complain(stage.replicas)
    for _ in range(timeouts):
        stage.run(TIMEOUT)
        if all(stage.epoch(name).number for name in stage.replicas):
            return True
    return False


def test_an_epoch_closes_although_everyone_suspects_everyone():
    stage = Stage("obft", n=7)
    stage.lose = lambda source, target, message: isinstance(message, Progress)
    stage.delay = lambda message: 2 * TIMEOUT
    stage.run(1)
    assert all(len(stage.node(name).ctx.suspicion.silent) == 6 for name in stage.replicas)
    assert closes_within(stage, 200)


def test_repeating_a_proposal_does_not_choke_the_network():
    """All links share one queue, as emulated switches share a processor."""
    stage = Stage("obft", n=7, silence=100.0, heartbeat=1.0, paper=True)
    requests = [stage.request(counter) for counter in range(1, 41)]
    for name in stage.replicas:
        for request in requests:
            stage.node(name).ctx.pool.add(request, stage.network.now)
    free_at = stage.network.now

    def queue(message):
        nonlocal free_at
        free_at = max(free_at, stage.network.now) + len(encode(message)) / BYTES_PER_SECOND
        return free_at - stage.network.now

    stage.delay = queue
    assert closes_within(stage, 300)
    broadcast_bytes = 6 * len(encode(stage.sent(Proposal)[0]))
    assert broadcast_bytes > BYTES_PER_SECOND * TIMEOUT / 2


def test_state_is_fetched_although_a_chunk_takes_longer_than_the_timeout(monkeypatch):
    monkeypatch.setattr(limits, "CLOSED_EPOCHS_BEFORE_CHECKPOINT", 1)
    stage = Stage("obft", checkpoint_bytes=1)
    stage.cut_off(B)
    for _ in range(40):
        stage.reserve()
        stage.close_epoch()
    stage.heal()
    stage.delay = lambda message: 5 * TIMEOUT if isinstance(message, Chunk) else 0.001
    stage.run(40 * TIMEOUT)
    assert stage.replicas[B].events["state_fetched"]
    assert stage.flows(B) == stage.flows() != []
