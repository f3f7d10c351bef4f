"""The Ryu book's QoS steps: `rest_qos` makes queues through the switch's OVSDB."""

import re
import subprocess
import sys

import pytest

from tests.hosting.rig import all_running, app_of, need_ryu, rest
from tests.rig import Emulated, eventually, free_ports

pytestmark = [pytest.mark.switches, pytest.mark.long]
SWITCH = "0000000000000001"
APPS = "--ryu-app", "ryu.app.rest_qos", "--ryu-app", "ryu.app.rest_conf_switch"


def test_each_queue_is_made_once_through_a_liar_a_rolling_restart_and_a_restore(tmp_path):
    need_ryu()
    # Ryu 4.34 works with no later release of this library, under `ryu-manager` either.
    library = tmp_path / "site-packages"
    install = "pip", "install", "-q", "--no-deps", "--target", library, "ovs==2.13.3"
    subprocess.run([sys.executable, "-m", *install], check=True)
    env, rates, [port] = {"PYTHONPATH": str(library)}, [], free_ports(1)

    def make_queue():
        rates.append(f"{len(rates) + 1}00000")
        body = {"port_name": "s1-eth1", "queues": [{"max_rate": rates[-1]}]}
        [answer] = http(f"/qos/queue/{SWITCH}", body)
        assert answer["command_result"]["result"] == "success", answer
        # The database's file is a log of its transactions.
        [database] = net.directory.rglob("conf.db")
        assert re.findall(r'"max-rate","(\d+)"', database.read_text()) == rates

    with (
        Emulated(tmp_path, "--topology", "linear:1", *APPS, env=env) as net,
        rest(net.directory) as http,
    ):
        net.on("s1", "ovs-vsctl", "set-manager", f"ptcp:{port}:127.0.0.1")
        eventually(lambda: f"127.0.0.1:{port}" in net.on("s1", "ss", "-ltn"))
        http.raw(f"/v1.0/conf/switches/{SWITCH}/ovsdb_addr", f"tcp:127.0.0.1:{port}", "PUT")
        # A request for no port changes nothing, and tells whether the app has found the bridge.
        eventually(
            lambda: "ovs_bridge" not in str(http.raw(f"/qos/queue/{SWITCH}", {"port_name": "?"}))
        )
        net.order("fault", "c2", "rogue-flow")
        make_queue()
        for name in ("c2", "c1", "c3", "c4"):
            net.order("fault", name, "restart")
            all_running(net.client)
        make_queue()
        net.cli("restart-app", "--keep-memory")
        all_running(net.client)
        assert (app_of(net.client).run, app_of(net.client).restores) == (1, 1)
        make_queue()
