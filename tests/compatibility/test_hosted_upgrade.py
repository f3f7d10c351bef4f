"""A hosted app under the real release 2, beside this build, and through the upgrade."""

import pytest

from tests.compatibility.test_release_1 import REPLICAS, THIS_BUILD, Installation, unpack
from tests.hosting.rig import all_running, app_of, need_ryu, rest
from tests.hosting.test_troubles import APP_FLAGS, new_host_talks
from tests.rig import Emulated, eventually

pytestmark = pytest.mark.switches
RELEASE_2 = "35d9f42"


class WithCopies(Installation):
    def install(self, build):
        """A replica's copies of the app keep to the build that it started with."""
        self._hook.write_text(
            "import os, sys\n"
            "if 'ryu_bft.hosting.child' not in sys.orig_argv:\n"
            f"    os.environ['BUILD'] = {str(build)!r}\n"
            "sys.path.insert(0, os.environ['BUILD'])"
        )


def crash_the_app(net):
    with rest(net.directory, "--as", "client", "--timeout", "1") as http:
        assert http.raw("/crash")[0] in (500, 502)
    eventually(lambda: app_of(net.client).barred == ["client"])
    all_running(net.client)


def test_the_builds_agree_at_level_2_and_the_app_keeps_its_memory(
    tmp_path, tmp_path_factory, monkeypatch
):
    need_ryu()
    monkeypatch.chdir(tmp_path)
    release_2 = unpack(RELEASE_2, tmp_path_factory.mktemp("release-2"))
    (installation := WithCopies(tmp_path)).install(release_2)

    def replace(*processes):
        installation.install(THIS_BUILD)
        for process in processes:
            net.order("fault", process, "restart")
            all_running(net.client)

    with Emulated(tmp_path, "--topology", "linear:3", *APP_FLAGS, env=installation.env) as net:
        net.newcomers = iter(range(100, 200))
        replace("c1", "c2")
        assert [net.client.status().member_levels[name] for name in REPLICAS] == [3, 3, 2, 2]
        crash_the_app(net)
        assert app_of(net.client).run == 2
        with rest(net.directory) as http:
            assert new_host_talks(net) and http("/count") == 1
            replace("c3", "c4", "guards", "reassigner")
            assert http("/count") == 2
            eventually(lambda: net.cli("upgrade", check=False).returncode == 0)
            assert new_host_talks(net) and http("/count") == 3
            # This replays the inputs of both levels.
            eventually(lambda: not app_of(net.client).barred)
            crash_the_app(net)
            assert new_host_talks(net) and http("/count") == 4
        assert app_of(net.client).run == 2 and net.json("evidence") == []
        assert not any("differs from a witness" in net.log(name) for name in REPLICAS)
