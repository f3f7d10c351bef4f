"""What the paper says that each protocol costs, and the thresholds under them."""

from collections import Counter

import pytest

from ryu_bft.common import limits
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.evidence import SealedUpdate
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.lab.simulation.network import Weather
from tests.consensus.harness import Stage


def rounds_of(protocol, n, group):
    """Each round's messages between replicas, in order. Nobody sends to itself."""
    all_to_all, group_to_all = n * (n - 1), group * (n - 1)
    return {
        "mpbft": [("Prepare", all_to_all), ("Commit", all_to_all)],
        "sbft": [("PrePrepare", group_to_all), ("Prepare", group_to_all), ("Commit", group_to_all)],
        "obft": [("OptimisticCommit", group_to_all), ("PreReply", all_to_all)],
    }[protocol]


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize(("n", "f"), [(4, 1), (7, 1), (10, 1), (13, 1), (10, 3)])
@pytest.mark.parametrize("protocol", PROTOCOL_NAMES)
def test_one_request_costs_the_rounds_messages_and_executions_of_the_paper(protocol, n, f, paper):
    stage = Stage(protocol, n, f, paper=paper)
    group = n if protocol == "mpbft" else 2 * f + 1
    # Outside paper mode, the rest of an OBFT group only stands by.
    executing = f + 1 if protocol == "obft" and not paper else group
    rounds = rounds_of(protocol, n, executing)
    version = stage.guards["s1"].version
    request = stage.reserve()

    # Each hop takes a millisecond: the request, the rounds, and the REPLY.
    stage.run((1 + len(rounds) + 1) / 1000 - 0.0005)
    assert stage.guards["s1"].version == version
    stage.run(0.001)
    assert stage.guards["s1"].version == version + 1

    stage.run(0.5)
    assert stage.answer(request).status == "done"
    between_replicas = Counter(
        type(message).__name__
        for source, target, message in stage.wire
        if {source, target} <= stage.replicas.keys() and not isinstance(message, Progress)
    )
    assert list(between_replicas.items()) == rounds
    assert len(stage.sent(SealedUpdate, to="s1")) == group
    executors = [name for name, replica in stage.replicas.items() if replica.events["executed"]]
    assert set(executors) == set(stage.clients["client1"].requester.group[:executing])
    assert stage.count("executed") == executing


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("protocol", PROTOCOL_NAMES)
def test_64_clients_competing_for_one_link_are_all_answered(protocol, paper):
    stage = Stage(protocol, clients=64, paper=paper)
    stage.network.weather = Weather(jitter=0.003)
    stage.network.fate = stage.network.by_weather
    requests = [stage.reserve(f"client{number + 1}", percent=10) for number in range(64)]
    stage.settle()
    assert Counter(stage.answer(r).status for r in requests) == {"done": 10, "refused": 54}


@pytest.mark.parametrize(
    ("cluster", "expected"),
    [
        ((4, 1, 0), (2, 3, 4, 3)),
        ((10, 1, 0), (2, 6, 7, 9)),
        ((10, 3, 0), (4, 7, 10, 7)),
        ((6, 1, 1), (2, 4, 6, 4)),
    ],
)
def test_the_quorum_table(cluster, expected):
    quorums = Quorums(*cluster)
    assert (quorums.witness, quorums.quorum, quorums.fast, quorums.reports) == expected


def test_thresholds_overlap_as_the_safety_argument_needs_in_every_allowed_cluster():
    sizes = range(1, limits.REPLICAS + 1)
    clusters = [(n, f, a) for n in sizes for f in range(n) for a in range(n) if n > 3 * f + 2 * a]
    for n, f, a in clusters:
        q = Quorums(n, f, a)
        assert 2 * q.quorum - n > f, "two quorums share a correct replica"
        assert q.quorum + q.reports - n > f, "a confirmed run leaves a certificate"
        assert 2 * (q.fast + q.reports - n - f) > q.reports, "a fast run leaves a majority"
        assert q.quorum <= q.fast <= n
        assert max(q.quorum, q.reports, q.group) <= n - f - a, "the correct ones are enough"
        assert q.quorum - f - a >= q.witness, "a quorum leaves a live witness behind"


def test_too_few_replicas_are_refused_with_the_number_that_would_do():
    with pytest.raises(InputError, match="at least 6"):
        Quorums(5, 1, 1)
