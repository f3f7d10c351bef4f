"""`ryu-bft history` on real switches: from a line of `ovs-ofctl dump-flows` to who caused it."""

import pytest

from tests.hosting.rig import all_running, app_of, need_ryu, rest
from tests.rig import Emulated, eventually

pytestmark = [pytest.mark.switches, pytest.mark.timeout(600)]
REPLICAS = "c1", "c2", "c3", "c4"


def cause_of(net, switch, *words):
    dump = net.ofctl(switch, "dump-flows").splitlines()
    line = next(line for line in dump if all(word in line for word in words))
    entry = net.client.history(switch=switch, rule=line).entries[-1]
    return entry.member, entry.summary


def restart_all(net):
    for fault in ("kill", "restart"):
        for name in REPLICAS:
            net.order("fault", name, fault)


def test_with_the_router(tmp_path):
    with Emulated(tmp_path, "--topology", "linear:2") as net:
        net.order("fault", "c4", "wrong-path")
        assert net.ping("h1", "h2") == 1
        flow = net.client.reserve("h1", "h2", "1M", protocol="tcp", port=443)
        assert cause_of(net, "s2", "tp_dst=443") == (
            "admin",
            "reserved 1 Mbit/s from h1 to h2 for tcp/443",
        )
        member, summary = cause_of(net, "s2", "cookie=0x3c", "dl_dst=02:00:00:00:00:0")
        assert member in ("s1", "s2") and "10.0.0.1" in summary

        net.ofctl("s1", "add-flow", "priority=999,ip,nw_dst=10.9.9.9,actions=output:1")
        [repair] = eventually(lambda: net.client.history(rule="10.9.9.9").entries)
        assert (repair.member, repair.rules[0].action) == ("s1", "foreign")
        assert "ipv4_dst=10.9.9.9 actions=output:1" in net.log("guards")
        net.ofctl("s2", "mod-flows", "tcp,tp_dst=443,actions=drop")
        eventually(lambda: "repaired" in cause_of(net, "s2", "tp_dst=443", "tcp,")[1])
        found = net.client.history(switch="s2", rule="tcp,tp_dst=443").entries[-1].rules
        assert [(each.action, each.rule.endswith("=drop")) for each in found] == [
            ("foreign", True),
            ("missing", False),
        ]

        before = net.client.history().entries
        restart_all(net)
        assert eventually(net.client.history).entries[: len(before)] == before
        assert net.json("history", "--flow", flow.id)["entries"][0]["member"] == "admin"


@pytest.mark.parametrize("with_restarts", [False, pytest.param(True, marks=pytest.mark.long)])
def test_with_a_hosted_app(tmp_path, with_restarts):
    need_ryu()
    apps = "--ryu-app", "ryu.app.simple_switch_13", "--ryu-app", "ryu.app.ofctl_rest"
    with Emulated(tmp_path, "--topology", "linear:2", *apps) as net:
        assert net.ping("h1", "h2") == 1
        assert set(map(tuple, net.client.status().groups.values())) == {REPLICAS}
        rule = {"dpid": 2, "priority": 77, "match": {"in_port": 9}, "note": "\x1b[2J"}
        with rest(net.directory) as http:
            http("/stats/switches")
            http("/stats/flowentry/add", rule)
        eventually(lambda: "priority=77" in net.ofctl("s2", "dump-flows"))

        def causes():
            words = "priority=77", "priority=1,", "priority=0 "
            return [cause_of(net, "s2", word) for word in words]

        call, packet, greeting = before = causes()
        assert call[0] == "admin" and call[1].startswith('POST /stats/flowentry/add {"dpid": 2')
        assert packet[0] == "s2" and packet[1].startswith("packet at port")
        assert greeting == ("s2", "sent FEATURES_REPLY")
        [entry] = net.client.history(member="admin").entries
        assert [each.switch for each in entry.rules] == ["s2"]
        if not with_restarts:
            return

        # The copies then come from a snapshot, and one replica has had it only from its peers.
        net.cli("restart-app", "--keep-memory")
        eventually(lambda: app_of(net.client).restores)
        restart_all(net)
        all_running(net.client)
        net.order("fault", "c1", "wipe")
        all_running(net.client)
        net.order("fault", "c2", "kill")
        assert causes()[:2] == before[:2]

        net.order("fault", "c2", "restart")
        all_running(net.client)
        net.cli("restart-app")
        eventually(lambda: net.client.history().dropped)
        text = net.cli("history", "--member", "admin").stdout
        assert "before its fresh start" in text and "POST /stats/flowentry/add" in text
        assert "asked to start the app afresh" in text
