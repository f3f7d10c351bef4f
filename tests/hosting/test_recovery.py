"""Restarts that cannot be made good by replaying. Real replicas, and no switches."""

import shutil

import pytest

from tests.hosting.rig import APPS, all_running, app_of, children, need_ryu, rest
from tests.rig import Loopback, eventually

pytestmark = pytest.mark.long


def restart(cluster, name):
    cluster.processes.kill(name)
    cluster.start(name)


@pytest.mark.parametrize("protocol", ["obft", "sbft", "mpbft"])
def test_without_snapshots_a_replica_past_the_bound_only_votes(tmp_path, protocol):
    need_ryu()
    flags = "--ryu-app", APPS / "tricks.py", "--option=journal_bytes=1024", "--protocol", protocol
    with Loopback(tmp_path, *flags) as cluster, cluster.client() as client:
        all_running(client)
        with rest(cluster.directory) as http:
            calls = 0
            http("/keep_pid")
            while app_of(client).can_replay:
                calls = [http("/count") for _ in range(100)][-1]
            restart(cluster, "c1")
            eventually(lambda: children(client)["c1"] == "forgotten")
            assert "process id" in app_of(client).unkept[0] and client.status().faults_left == 0
            assert http("/count") == calls + 1 and app_of(client).run == 1

            cluster.processes.kill("c2")
            # Two copies still answer, but no quorum vouches for them, so they stall.
            assert http("/count") == calls + 2
            eventually(lambda: app_of(client).run == 2, 60)
            assert app_of(client).cause == "forgotten" and http("/count") == 1


def test_a_replica_that_lost_its_disk_rebuilds_the_app_and_edited_code_gets_its_memory(tmp_path):
    need_ryu()
    app = shutil.copy(APPS / "tricks.py", tmp_path)
    flags = "--ryu-app", app, "--set", "checkpoint_bytes=4000"
    with Loopback(tmp_path, *flags) as cluster, cluster.client() as client:
        all_running(client)
        with rest(cluster.directory) as http:
            assert [http("/count") for _ in range(150)][-1] == 150
            cluster.processes.kill("c1")
            shutil.rmtree(cluster.directory / "c1" / "state")
            cluster.start("c1")
            eventually(lambda: "will vote again" in cluster.log("c1"))
            all_running(client)
            eventually(lambda: client.status().faults_left == 1)
            cluster.processes.kill("c2")
            assert http("/count") == 151

            with open(app, "a") as file:
                file.write("\nTricks.count = lambda app, _: -app.calls\n")
            cluster.start("c2")
            eventually(lambda: children(client)["c2"] == "changed")
            eventually(lambda: app_of(client).snapshot_time)
            restart(cluster, "c3")
            eventually(lambda: "files had changed" in app_of(client).restore_summary, 60)
            all_running(client)
            assert http("/count") < 0 and app_of(client).run == 1
