"""A short query may have a long answer, and is charged for that."""

import pytest

from ryu_bft import Application
from ryu_bft.common import limits
from ryu_bft.common.messages import history, rehearsal, tables
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.evidence import Standing
from ryu_bft.common.messages.health import CHECKUP_QUERY, Checkup
from ryu_bft.common.messages.service import Query, Rows
from ryu_bft.lab.simulation.actors.extremes import request_of_size
from ryu_bft.state import blueprint
from tests.consensus.harness import P0, Stage


class Verbose(Application):
    def on_query(self, view, payload):
        return [bytes(200_000)]


@pytest.mark.parametrize("payload", [blueprint.QUERY, None, b"one long row"])
def test_no_query_draws_more_than_a_clients_share(payload):
    stage = Stage("obft", topology="linear:200", application=Verbose)
    assignment = request_of_size(stage.reassigner.keys, 1, limits.REQUEST_BYTES)
    stage.reassigner.send([(stage.cluster.replicas, assignment)])
    stage.run(0.1)
    for nonce in range(2 * limits.QUERIES_PER_SECOND):
        stage.tell("liar", [P0], Query(nonce, payload))
    sizes = [len(encode(reply)) for reply in stage.sent(Rows | Standing)]
    share = limits.QUERIES_PER_SECOND * limits.BYTES_PER_QUERY
    assert sizes[0] > 1.5 * limits.BYTES_PER_QUERY
    assert share / 2 < sum(sizes) < 1.1 * share + sizes[0]


@pytest.mark.parametrize(
    "payload",
    [
        CHECKUP_QUERY,
        history.QUERY + encode(history.HistorySelection()),
        rehearsal.QUERY + encode(rehearsal.Rehearse(())),
        rehearsal.RULES_QUERY + b"made up",
        tables.QUERY + encode(tables.TableQuery("s1", 1)),
    ],
    ids=["checkup", "history", "rehearsal", "rules", "tables"],
)
def test_an_operators_queries_are_rationed_too_and_change_nothing(payload):
    stage = Stage("obft")
    stage.run(0.1)
    node = stage.node(P0)
    node.check_up, before = lambda: Checkup(()), node.machine.snapshot()
    for nonce in range(2 * limits.QUERIES_PER_SECOND):
        stage.tell("liar", [P0], Query(nonce, payload))
    assert 0 < len(stage.sent(Rows | tables.TableRequest)) < 1.1 * limits.QUERIES_PER_SECOND
    assert node.machine.snapshot() == before
