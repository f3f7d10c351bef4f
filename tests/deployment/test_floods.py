"""One member against a real replica's loop."""

import socket
import time
from contextlib import ExitStack
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_bft import RefusedError
from ryu_bft.client.session import Session
from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.service import Change, Command, Outcome, Request
from ryu_bft.common.messages.voting import PrePrepare, Run
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.link import SocketLink, frame, length_prefixed
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.share import Share
from ryu_bft.replica.service import ReplicaService
from tests.deployment.links import connection, context_of
from tests.rig import Loopback, eventually

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Loopback(tmp_path_factory.mktemp("floods")) as running:
        yield running


class Counting:
    def __init__(self, spend):
        self.read = []
        self._spend = spend

    def opened(self, link):
        link.framing = length_prefixed(100)

    def received(self, link, message):
        self.read.append(link.name)
        self._spend()

    def closed(self, link, reason):
        raise AssertionError(reason)


@settings(max_examples=20)
@given(st.integers(2, limits.CONNECTIONS_PER_CLIENT), st.integers(1, 8))
def test_a_member_gets_one_slice_of_a_turn_however_many_links_it_has(links, backlog):
    clock = [0.0]
    reactor = Reactor()
    handler = Counting(spend=lambda: clock.append(clock.pop() + 0.001))
    shares = {"liar": Share(reactor), "honest": Share(reactor)}
    with ExitStack() as stack, patch("time.monotonic", lambda: clock[0]):
        stack.callback(reactor.close)
        for name, messages in [("liar", backlog)] * links + [("honest", 1)]:
            ours, theirs = map(stack.enter_context, socket.socketpair())
            link = SocketLink(reactor, ours, handler)
            link.name, link.share = name, shares[name]
            theirs.sendall(frame(b"request") * messages)
        for _ in range(2):
            reactor.poll(0)
        assert "honest" in handler.read
        assert len(handler.read) < 10
        for _ in range(1000):
            clock[0] += 0.001
            reactor.poll(0)
        assert handler.read.count("liar") == backlog * links


def test_a_client_whose_answers_overflow_its_only_link_merely_loses_that(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "REQUESTER_SEND_QUEUE_BYTES", 4 * limits.KIB)
    monkeypatch.setattr(limits, "MEMBER_SECONDS_PER_TURN", 60.0)
    directory, reactor = Loopback(tmp_path).directory, Reactor()
    replica = ReplicaService(Bundle(directory / "c1"), reactor, openflow=None)
    client = Session(Bundle(directory / "client"), reactor)

    def is_linked():
        replica.turn(time.monotonic())
        return "c1" in client.uplinks.answering

    eventually(is_linked)
    for _ in range(50):
        client.ask(None)
    eventually(lambda: not is_linked())
    eventually(is_linked)
    client.close()
    replica.close()
    reactor.close()


def test_an_honest_client_is_answered_beside_one_that_fills_many_connections(cluster):
    junk = b"".join(frame(encode(Request(number, Command(b"")))) for number in range(2000))
    context = context_of(cluster.directory / "client")
    with ExitStack() as stack:
        links = [
            stack.enter_context(connection(cluster, context, name)) for name in cluster.names * 32
        ]
        for link in links:
            link.sendall(junk)
        with cluster.client() as honest, pytest.raises(RefusedError, match="no flow"):
            honest.release("none")
        eventually(lambda: "client sends too much that is of no use" in cluster.log("c1"))


@pytest.mark.parametrize(
    ("writes", "reason"), [(100_000, "too many for a message of its type"), (None, "the limit is")]
)
def test_a_peers_oversized_message_is_refused_before_it_is_decoded(cluster, writes, reason):
    cluster.processes.kill("c4")
    data = (limits.PEER_FRAME_BYTES + 1).to_bytes(4, "big")
    if writes:
        outcome = Outcome((), (Change("", 0, (("", None),) * writes, ()),))
        data = frame(encode(PrePrepare(0, Run(0, Request(1, Command(b"")), outcome=outcome))))
    with connection(cluster, context_of(cluster.directory / "c4")) as link:
        link.sendall(data)
        eventually(lambda: reason in cluster.log("c1"))
