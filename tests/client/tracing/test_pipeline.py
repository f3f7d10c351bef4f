"""A packet's passage through one switch, against Open vSwitch's own trace of it."""

import re

import pytest

from ryu_bft.client.tracing.endpoints import find_endpoint
from ryu_bft.client.tracing.headers import TracedTraffic, first_packet, frame_of
from ryu_bft.client.tracing.pipeline import pass_through
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.dumps import read_dump
from tests.client.tracing.test_tables import dump_of
from tests.guard.bridge import CABLES, NEW_BRIDGE
from tests.machine import private_machine

pytestmark = pytest.mark.switches

SRC, OWN = find_endpoint("10.0.0.1,02:00:00:00:00:01@s1:1", [])
PACKET = first_packet(SRC, OWN, OWN + 1, 2, TracedTraffic("tcp", 80))
GROUPS = """
group_id=1,type=all,bucket=output:2,bucket=output:3
group_id=2,type=ff,bucket=watch_port:9,output:2,bucket=watch_port:3,output:3
group_id=3,type=select,bucket=output:2,bucket=output:3
"""
# Each is one configuration.
TABLES = [
    "priority=9,tcp,tp_dst=81,actions=2; priority=5,ip,nw_dst=10.0.0.0/24,actions=3",
    "actions=flood",
    "actions=1,in_port",
    "actions=group:1",
    "actions=group:2",
    "actions=write_actions(2),goto_table:1; table=1,actions=write_actions(3)",
    "actions=write_actions(2),goto_table:1; table=1,actions=3,clear_actions",
    "actions=write_actions(group:2,output:2)",
    "actions=write_metadata:5/7,goto_table:1; table=1,metadata=1/1,actions=2",
    "actions=2,goto_table:1",
    "actions=resubmit(,1),2; table=1,actions=3",
    "tcp,actions=mod_tp_dst:8,goto_table:1; table=1,tcp,tp_dst=8,actions=3",
    "ip,actions=mod_nw_ttl:1,2,dec_ttl,3",
    "actions=push_vlan:0x8100,mod_vlan_vid:7,goto_table:1; table=1,dl_vlan=7,actions=pop_vlan,"
    "goto_table:2; table=2,vlan_tci=0,actions=2",
    "ip,actions=push_mpls:0x8847,set_field:5->mpls_label,goto_table:1; table=1,ip,actions=2; "
    "table=1,mpls,mpls_label=5,actions=3",
]


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    with private_machine(tmp_path_factory.mktemp("bridge")) as machine:
        machine.sh(
            CABLES + NEW_BRIDGE + f"echo '{GROUPS}' | ovs-ofctl -O OpenFlow13 add-groups s1 -"
        )
        yield machine


def passage(machine, rules, choice=0):
    lines = rules.replace("; ", "\n")
    machine.sh(f"ovs-ofctl del-flows s1; echo '{lines}' | ovs-ofctl -O OpenFlow13 add-flows s1 -")
    tables = read_dump(dump_of(machine.run_directory / "s1.mgmt", wire.VERSION))
    return pass_through(tables, 1, PACKET, choice)


@pytest.mark.parametrize("rules", TABLES)
def test_it_leaves_by_the_ports_that_open_vswitch_names(machine, rules):
    ports = sorted(port for port, _ in passage(machine, rules).outputs)
    trace = machine.sh(f"ovs-appctl ofproto/trace --names s1 in_port=1 {frame_of(PACKET).hex()}")
    inner = dict(re.findall(r"near(\d) \d+/(\d+):", machine.sh("ovs-appctl dpif/show")))
    actions = trace.rpartition("Datapath actions: ")[2].strip().split(",")
    assert ports == [int(n) for n in sorted(inner) if {inner[n], f"near{n}"} & set(actions)]


def test_what_cannot_be_foreseen_is_said(machine):
    assert "`ct`" in passage(machine, "ip,actions=ct(table=1)").doubt
    assert "either" in passage(machine, "ip,actions=2; in_port=1,actions=3").doubt
    assert "circle" in passage(machine, "actions=resubmit(,0)").doubt
    ways = [passage(machine, "actions=group:3", choice) for choice in range(2)]
    assert [(way.choices, way.outputs[0][0]) for way in ways] == [(2, 2), (2, 3)]
