"""Under load, how long a replica lets a batch gather before it complains."""

import pytest

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Release
from ryu_bft.common.messages.service import Command
from ryu_bft.consensus.closing import batching
from tests.consensus.harness import TIMEOUT, Stage

COMMAND = Command(encode(Release("none")))


def mean_batch(clients):
    """Each asks again a little after its answer, as when they share a processor."""
    stage = Stage("obft", clients=clients)
    askers = [stage.clients[f"client{number + 1}"] for number in range(clients)]

    def ask(client, delay):
        stage.network.at(stage.network.now + delay, client.submit, COMMAND, again(client))

    def again(client):
        return lambda _: ask(client, 0.003 * askers.index(client) / clients)

    stage.delay = lambda message: 0.0002 if hasattr(message, "counter") else 0.001
    for number, client in enumerate(askers):
        ask(client, 0.004 * number / clients)
    stage.run(0.1)
    return sum(len(client.answers) for client in askers) / stage.epoch("c1").number


def test_those_who_ask_again_at_once_share_the_next_closing(monkeypatch):
    gathered = mean_batch(40)
    monkeypatch.setattr(batching, "_FEWEST_AWAITED", 1000)
    assert mean_batch(40) < 30 < 35 < gathered


@pytest.mark.parametrize("paper", [False, True])
def test_a_lone_request_after_a_backlog_waits_for_no_timeout(paper):
    stage = Stage("obft", paper=paper)
    client = stage.clients["client1"]
    for count in (40, 1):
        for _ in range(count):
            client.submit(COMMAND)
        started = stage.network.now
        while client.requester.pending:
            stage.run(0.0005)
    assert stage.network.now - started < TIMEOUT / 8
