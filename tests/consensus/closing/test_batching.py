"""Under load, how long a replica lets a batch gather before it complains."""

import pytest

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Release
from ryu_bft.common.messages.service import Command
from tests.consensus.harness import TIMEOUT, Stage

COMMAND = Command(encode(Release("none")))


def after_a_backlog(size, paper=False):
    stage = Stage("obft", paper=paper)
    ask(stage, size)
    await_answers(stage)
    return stage


def ask(stage, count):
    for _ in range(count):
        stage.clients["client1"].submit(COMMAND)


def await_answers(stage):
    while stage.clients["client1"].requester.pending:
        stage.run(0.0001)


def complaints(stage):
    return sum(replica.events["complained"] for replica in stage.replicas.values())


@pytest.mark.parametrize(("backlog", "again", "waits"), [(40, 10, 1), (40, 40, 0), (12, 6, 0)])
def test_after_a_large_backlog_it_waits_for_most_to_ask_again(backlog, again, waits):
    stage = after_a_backlog(backlog)
    before, stage.delay = complaints(stage), lambda message: 0.0001
    ask(stage, again)
    stage.run(0.0002)
    assert (complaints(stage) == before) == waits


@pytest.mark.parametrize("paper", [False, True])
def test_a_lone_request_after_a_backlog_waits_for_no_timeout(paper):
    stage = after_a_backlog(40, paper)
    started = stage.network.now
    ask(stage, 1)
    await_answers(stage)
    assert stage.network.now - started < TIMEOUT / 8
