"""Clients whose clock is behind, against real replicas."""

import shutil
import time
from datetime import datetime, timezone

import pytest

from ryu_bft import Client, RefusedError, RyuBftError
from ryu_bft.client.connection import Connection
from ryu_bft.common import limits
from ryu_bft.common.messages.service import Command
from ryu_bft.deployment.bundle import Bundle
from tests.rig import Loopback

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Loopback(tmp_path_factory.mktemp("clock")) as running:
        yield running


def use_up_the_window(bundle):
    connection, answers = Connection(Bundle(bundle), 30), []
    connection.wait(lambda: connection.requester.group, 30)
    for _ in range(limits.RECEIPTS_PER_REQUESTER + 1):
        assert connection.wait(lambda: len(connection.requester.pending) < 64, 60)
        connection.session.submit(Command(b""), answers.append)
    assert connection.wait(lambda: not connection.requester.pending, 60)
    connection.close()


def is_executed(client):
    with pytest.raises(RyuBftError) as raised:
        client.release("nothing")
    return raised.type is RefusedError and "there is no flow" in str(raised.value)


def test_a_client_with_its_clock_behind_and_nowhere_to_write_is_served(cluster, monkeypatch):
    bundle = cluster.directory / "client"
    use_up_the_window(bundle)
    # Root writes whatever the mode says, but nobody can make a file below another file.
    shutil.rmtree(bundle / "state")
    (bundle / "state").touch()
    now = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: now() - 3600 * 10**9)
    for _ in range(2):
        with Client(bundle) as client:
            assert is_executed(client)


def test_a_client_that_another_machine_has_left_behind_catches_up(cluster, monkeypatch):
    with cluster.client() as slow:
        assert is_executed(slow)
        with monkeypatch.context() as patch:
            now = time.time_ns
            patch.setattr(time, "time_ns", lambda: now() + 3600 * 10**9)
            use_up_the_window(cluster.directory / "admin")
        assert is_executed(slow) or is_executed(slow)


def test_certificates_are_valid_on_a_machine_that_has_lost_the_date(cluster):
    authority = Bundle(cluster.directory / "admin").authority
    assert authority.not_valid_before_utc == datetime.fromtimestamp(0, timezone.utc)
