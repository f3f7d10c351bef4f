"""An app that wipes tables and takes the top priority cannot cut the control traffic."""

import pytest

from tests.hosting.rig import need_ryu, rest
from tests.rig import Emulated, eventually

pytestmark = pytest.mark.switches


def test_in_band(tmp_path):
    need_ryu()
    apps = "--ryu-app=ryu.app.simple_switch_13", "--ryu-app=ryu.app.ofctl_rest"
    with (
        Emulated(tmp_path, "--topology", "linear:3", "--control", "in-band", *apps) as net,
        rest(net.directory) as http,
    ):

        def priorities():
            return sorted(flow["priority"] for flow in http("/stats/flow/2")["2"])

        def bootstrap():
            return {rule for rule in net.rules("s2") if "priority=6144" in rule}

        assert net.ping("h1", "h3") == 1
        before = bootstrap()
        assert before and set(priorities()) == {0, 1}
        assert len(http("/stats/portdesc/2")["2"]) == 4

        http("/stats/flowentry/clear/2", method="DELETE")
        http("/stats/groupentry/delete", {"dpid": 2, "group_id": 0xFFFFFFFC})
        http("/stats/flowentry/add", {"dpid": 2, "priority": 65535})
        http("/stats/flowentry/add", {"dpid": 2, "priority": 51000})
        for port in (2, 3):
            http("/stats/portdesc/modify", {"dpid": 2, "port_no": port, "config": 1, "mask": 1})
        assert eventually(priorities) == [65535]
        assert net.ping("h1", "h3", wait=1) == 0
        assert bootstrap() == before
        assert "not allowed to use priority 51000" in net.log("guard-s2")
        assert all(len(http(f"/stats/desc/{dpid}")) == 1 for dpid in (1, 3))

        http("/stats/flowentry/delete_strict", {"dpid": 2, "priority": 65535})
        assert priorities() == []
