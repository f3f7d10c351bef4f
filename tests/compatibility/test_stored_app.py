"""A hosted deployment as the real release 2 leaves it on disk."""

import json

import pytest

from ryu_bft.client.hosted import call_http
from ryu_bft.common.messages.hosting import HttpCall
from tests.compatibility.releases import THIS_BUILD, Installation, checkout
from tests.hosting.rig import APPS, all_running, app_of, need_ryu
from tests.rig import Loopback, eventually, ryu_bft

pytestmark = pytest.mark.slow


def test_it_opens_with_the_apps_memory_which_is_then_kept_in_snapshots(
    tmp_path, tmp_path_factory, monkeypatch
):
    def tokens_after(*more):
        for token in more:
            call_http(client._connection, HttpCall("POST", "/tokens", (), b"%d" % token))
        return json.loads(call_http(client._connection, HttpCall("GET", "/tokens", (), b"")).body)

    def cut_the_power():
        for step in (cluster.processes.kill, cluster.start):
            for name in cluster.names:
                step(name)
        all_running(client)

    need_ryu()
    installation = Installation(tmp_path, checkout(2, tmp_path_factory))
    monkeypatch.chdir(tmp_path)
    for name, value in installation.env.items():
        monkeypatch.setenv(name, value)
    with (
        Loopback(tmp_path, "--ryu-app", APPS / "tokens.py") as cluster,
        cluster.client(timeout=60) as client,
    ):
        all_running(client)
        assert tokens_after(1, 2) == [1, 2] and client.status().member_levels["c1"] == 2
        installation.install(THIS_BUILD)
        cut_the_power()
        assert tokens_after(3) == [1, 2, 3] and client.status().level == 2

        # The guards have never run.
        ryu_bft("upgrade", "--force", "--dir", cluster.directory)
        ryu_bft("restart-app", "--keep-memory", "--dir", cluster.directory)
        eventually(lambda: app_of(client).restores)
        assert tokens_after(4) == [1, 2, 3, 4] and app_of(client).run == 1
