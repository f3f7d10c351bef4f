"""What a real bridge does beyond what OpenFlow 1.3 promises."""

import pytest

from ryu_bft import ARP, Match, Rule
from ryu_bft.common.messages.service import PortsUp

pytestmark = pytest.mark.switches
OURS = (
    Rule(5, Match(untagged=True, eth_type=ARP), output=2).add(),
    Rule(6, Match(in_port=1), output=2, idle_seconds=600).add(),
)


@pytest.mark.parametrize(
    "foreign",
    [
        "priority=100,vlan_tci=0,actions=drop",
        "table=4,cookie=7,vlan_tci=0,actions=drop",
        "priority=100,vlan_tci=0x2000/0x2000,actions=drop",
        # These are dumped with the very match and priority of one of ours.
        "priority=5,arp,vlan_tci=0,actions=drop",
        "priority=5,arp,vlan_tci=0,actions=output:2",
    ],
)
def test_a_rule_whose_match_openflow_13_cannot_give_back_is_removed(guard, foreign):
    guard.install(*OURS)
    right = guard.rules()
    guard.machine.sh(f"ovs-ofctl -O OpenFlow10 -F nxm add-flow s1 {foreign}")
    assert len(guard.rules()) == 3
    guard.until(lambda: guard.rules() == right, 20)
    assert guard.metric("switch_drift_total") > 0


def test_a_rule_that_does_not_stay_deleted_raises_an_alarm(guard, caplog):
    guard.install(*OURS)

    def is_alarmed():
        guard.machine.sh("ovs-ofctl -O OpenFlow13 add-flow s1 priority=9,actions=drop")
        return guard.metric("switch_strays")

    guard.shell._uplinks._heard.update(("c1", "c2"))
    guard.until(is_alarmed)
    assert "s1 holds rules that were not agreed" in caplog.text
    assert "do not stay deleted" in guard.shell.why_not_ready()
    guard.until(lambda: guard.shell.why_not_ready() is None)
    assert len(guard.rules()) == 2


def ports_become(guard, *ports):
    guard.until(lambda: guard.requests(PortsUp)[-1:] == [PortsUp(ports)], 20)


@pytest.mark.parametrize(
    ("down", "up"),
    [
        ("ovs-vsctl set interface near2 bfd:enable=true", "ovs-vsctl clear interface near2 bfd"),
        (
            "ovs-vsctl set interface near2 cfm_mpid=1 other_config:cfm_interval=100",
            "ovs-vsctl clear interface near2 cfm_mpid",
        ),
        ("ovs-ofctl mod-port s1 2 no-forward", "ovs-ofctl mod-port s1 2 forward"),
    ],
    ids=["bfd", "cfm", "no-forward"],
)
def test_a_port_with_a_carrier_that_is_not_live_counts_as_down(guard, down, up):
    ports_become(guard, 1, 2, 3)
    guard.machine.sh(down)
    ports_become(guard, 1, 3)
    guard.machine.sh(up)
    ports_become(guard, 1, 2, 3)


def test_a_switch_with_no_live_port_is_not_taken_for_one_that_never_says(guard):
    guard.machine.sh("for n in 1 2 3; do ovs-vsctl set interface near$n bfd:enable=true; done")
    guard.machine.sh("ip link set s1 down")
    guard.shell.dialer.link.close("to see it as it is now")
    guard.until(lambda: guard.shell.switch.link and guard.requests(PortsUp))
    assert guard.requests(PortsUp)[-1] == PortsUp(())


@pytest.mark.parametrize("protocols", ["OpenFlow10", "OpenFlow10,OpenFlow15"])
def test_a_bridge_without_openflow_13_is_named_with_its_cure(guard, protocols):
    guard.machine.sh(f"ovs-vsctl set bridge s1 protocols={protocols}")
    guard.until(lambda: "protocols=OpenFlow13" in guard.shell.why_not_ready(), 20)
