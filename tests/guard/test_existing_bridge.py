"""docs/deployment.md, followed to the letter on two bridges that were in use before.

It all runs in private network and mount namespaces, with its own /etc, /run and /var/lib.
"""

import re
import shutil

import pytest

from tests.conftest import need
from tests.guide import block
from tests.machine import DATAPATH_TYPE, private_machine
from tests.rig import eventually

pytestmark = pytest.mark.switches

# Each has a controller, a rule, and a datapath id and port numbers that are not the topology's.
OLD_BRIDGES = f"""
ip link add eth2 type veth peer eth4
for n in 1 2; do
  bridge=br$((n - 1)) edge=eth$((2 * n - 1)) trunk=eth$((2 * n))
  ip netns add host$n
  ip link add $edge type veth peer eth0 netns host$n
  ip -n host$n address add 10.0.0.$n/16 dev eth0
  ip -n host$n link set eth0 address 02:00:00:00:00:0$n up
  ovs-vsctl add-br $bridge -- set bridge $bridge datapath_type={DATAPATH_TYPE}
  ovs-vsctl set-controller $bridge unix:/run/old-controller
  for port in $trunk $edge; do
    ip link set $port arp off addrgenmode none
    ip link set $port up
    ovs-vsctl add-port $bridge $port
  done
done
"""
# The one capability is for a clone in a private home directory. It gives no right to write.
AS_SERVICE_USER = (
    "setpriv --reuid ryu-bft --regid ryu-bft --clear-groups --pdeathsig KILL "
    "--inh-caps +dac_read_search --ambient-caps +dac_read_search"
)
MEMBERS = {"c1": 9701, "c2": 9702, "c3": 9703, "c4": 9704, "reassigner": 9700}
GUARDS = {"br0": 9801, "br1": 9802}
FOR_BR1 = {"br0": "br1", "eth1": "eth3", "eth2": "eth4", "0000000000000001": "0000000000000002"}


def start_member(machine, name):
    like = "br0" if name in GUARDS else "reassigner" if name == "reassigner" else "c1"
    (line,) = (each for each in block("ryu-bft replica /").splitlines() if each.endswith(like))
    return machine.start(name, f"{AS_SERVICE_USER} {line.replace(like, name)}")


def readiness(machine, name):
    return machine.sh(f"curl -s -m 5 127.0.0.1:{(MEMBERS | GUARDS)[name]}/readyz", check=False)


def prepare(bridge):
    script = block("del-controller")
    return script if bridge == "br0" else re.sub("|".join(FOR_BR1), lambda f: FOR_BR1[f[0]], script)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    need(shutil.which("curl"), "curl")
    directory = tmp_path_factory.mktemp("guide")
    (directory / "network.yaml").write_text(block("dpid: 1"))
    with private_machine(directory) as machine:
        machine.sh(OLD_BRIDGES)

        machine.sh(block("--host 10.20.0.1"))
        for name in MEMBERS | GUARDS:
            machine.sh(block("useradd").replace("c1", name))
        machine.sh(block("ryu-bft topology show"))
        for bridge in GUARDS:
            machine.sh(prepare(bridge))
            machine.start(f"{bridge}-socket", block("share-socket /").replace("br0", bridge))
        yield machine


def test_the_doctor_finds_the_bridges(machine):
    assert re.search(r"^guard +ready", machine.sh(block("ryu-bft doctor")), re.MULTILINE)


def test_a_bridge_that_was_prepared_by_the_guide_passes_its_check(machine):
    machine.sh("ryu-bft doctor bridge")
    assert "no problem found" in machine.sh(block("ryu-bft check /var"))


def test_a_guard_refuses_another_switch_s_bridge_and_says_how_to_mend_it(machine):
    machine.sh("ovs-vsctl set bridge br1 other-config:datapath-id=0000000000000001")
    machine.sh("ovs-ofctl -O OpenFlow13 add-flow br1 priority=77,actions=drop")
    assert start_member(machine, "br1").wait(60) == 1
    said = machine.log("br1")
    assert "has datapath id 0000000000000001, which belongs to br0" in said
    assert "Traceback" not in said
    assert "priority=77" in machine.rules("br1")
    machine.sh(re.search(r"run: (.*)", said)[1].replace("BRIDGE", "br1"))
    assert "0000000000000002" in machine.sh("ovs-vsctl get bridge br1 datapath_id")


def test_hosts_talk_through_guarded_bridges_one_made_anew_and_every_process_stops_cleanly(machine):
    machine.sh("ovs-ofctl -O OpenFlow13 add-flow br0 priority=65000,actions=drop")
    processes = {name: start_member(machine, name) for name in GUARDS}
    eventually(lambda: "reaches too few replicas" in readiness(machine, "br0"), 60)
    processes |= {name: start_member(machine, name) for name in MEMBERS}
    eventually(lambda: all(readiness(machine, name) == "ok\n" for name in processes), 90)
    assert machine.sh(block("/healthz")) == "ok\nok\n"
    assert machine.sh(block("--dir deployment/admin")).count(" active ") == 4

    ping = "ip netns exec host1 ping -c 2 -i 0.1 -w 20 10.0.0.2"
    machine.sh(ping)
    assert "priority=65000" not in machine.rules("br0")
    for bridge in GUARDS:
        assert "02:00:00:00:00:02" in machine.rules(bridge)

    machine.sh(f"""
        ovs-vsctl del-br br0
        ovs-vsctl add-br br0 -- set bridge br0 datapath_type={DATAPATH_TYPE}
        ovs-vsctl add-port br0 eth1 -- add-port br0 eth2
    """)
    # Its socket is new, and for now so is its datapath id.
    eventually(lambda: "which no switch has" in readiness(machine, "br0"))
    machine.sh(prepare("br0"))
    eventually(lambda: readiness(machine, "br0") == "ok\n")
    machine.sh(ping)

    for process in processes.values():
        process.terminate()
    for name, process in processes.items():
        assert process.wait(30) == 0, machine.log(name)
        assert "has stopped" in machine.log(name)
        assert "Traceback" not in machine.log(name)
    machine.sh(ping)
