"""The replicas and the network change under a hosted app."""

from pathlib import Path

import pytest

from tests.hosting.rig import add_host, all_running, app_of, children
from tests.rig import Emulated, eventually

pytestmark = [pytest.mark.switches, pytest.mark.long]
EXAMPLE = Path(__file__).parents[2] / "examples" / "learning_switch.py"


def test_the_app_keeps_its_state_through_new_replicas_a_new_protocol_and_new_switches(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:2", "--ryu-app", EXAMPLE) as net:
        assert net.ping("h1", "h2") == 1
        net.cli("member", "add", "c5", "--replica")
        net.cli("member", "remove", "c1")
        net.cli("config", "set", "protocol=mpbft")
        all_running(net.client)
        assert list(children(net.client)) == ["c2", "c3", "c4", "c5"]
        net.order("fault", "c2", "kill")
        assert net.ping("h1", add_host(net, "h2", 100)) == 1

        net.cli("topology", "apply", "linear:3")
        eventually(lambda: app_of(net.client).switches == ["s1", "s2", "s3"])
        eventually(lambda: net.ping("h1", "10.0.0.3", wait=2))
        net.cli("topology", "apply", "linear:2")
        eventually(lambda: app_of(net.client).switches == ["s1", "s2"])
        assert app_of(net.client).run == 1
