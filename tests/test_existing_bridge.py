"""docs/deployment.md, followed to the letter on two bridges that were in use before.

It all runs in private network and mount namespaces, with its own /etc, /run and /var/lib.
"""

import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.conftest import need
from tests.guide import block
from tests.rig import eventually

pytestmark = pytest.mark.switches

PRIVATE_MACHINE = """
for directory in /run /var/lib /var/log; do mount -t tmpfs -o mode=755 none $directory; done
mkdir /run/openvswitch /run/etc /run/etc-work
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc-work none /etc
ip link set lo up
for n in 1 2 3 4; do ip address add 10.20.0.$n/32 dev lo; done
ovsdb-tool create /run/conf.db
echo ready
read _
"""
# Each has a controller, a rule, and a datapath id and port numbers that are not the topology's.
OLD_BRIDGES = """
ip link add eth2 type veth peer eth4
for n in 1 2; do
  bridge=br$((n - 1)) edge=eth$((2 * n - 1)) trunk=eth$((2 * n))
  ip netns add host$n
  ip link add $edge type veth peer eth0 netns host$n
  ip -n host$n address add 10.0.0.$n/16 dev eth0
  ip -n host$n link set eth0 address 02:00:00:00:00:0$n up
  ovs-vsctl add-br $bridge -- set bridge $bridge datapath_type=netdev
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


class Machine:
    def __init__(self, directory, holder, stack):
        self._directory = directory
        self._stack = stack
        self._enter = ["nsenter", f"--target={holder.pid}", "--net", "--mount", f"--wd={directory}"]
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self._env = {"PATH": path, "PYTHONDONTWRITEBYTECODE": "1"}

    def sh(self, script, check=True):
        command = [*self._enter, "sh", "-ec", script]
        done = subprocess.run(command, env=self._env, capture_output=True, text=True, timeout=60)
        assert not check or done.returncode == 0, script + done.stdout + done.stderr
        return done.stdout

    def start(self, name, command):
        with (self._directory / f"{name}.log").open("w") as log:
            argv = [*self._enter, *command.split()]
            process = subprocess.Popen(argv, env=self._env, stdout=log, stderr=log)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def start_member(self, name):
        like = "br0" if name in GUARDS else "reassigner" if name == "reassigner" else "c1"
        (line,) = (each for each in block("ryu-bft replica /").splitlines() if each.endswith(like))
        return self.start(name, f"{AS_SERVICE_USER} {line.replace(like, name)}")

    def log(self, name):
        return (self._directory / f"{name}.log").read_text()

    def readiness(self, name):
        return self.sh(f"curl -s -m 5 127.0.0.1:{(MEMBERS | GUARDS)[name]}/readyz", check=False)

    def rules(self, bridge):
        return self.sh(f"ovs-ofctl -O OpenFlow13 dump-flows {bridge} --no-stats")


@contextmanager
def private_machine(directory):
    unshare = ["unshare", "--net", "--mount", "sh", "-ec", PRIVATE_MACHINE]
    with ExitStack() as stack:
        holder = subprocess.Popen(unshare, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(holder)
        assert holder.stdout.readline() == b"ready\n"
        yield Machine(directory, holder, stack)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    need(shutil.which("curl"), "curl")
    directory = tmp_path_factory.mktemp("guide")
    (directory / "network.yaml").write_text(block("dpid: 1"))
    with private_machine(directory) as machine:
        daemon = "setpriv --pdeathsig KILL"
        socket = "punix:/run/openvswitch/db.sock"
        machine.start("ovsdb", f"{daemon} ovsdb-server /run/conf.db --remote={socket}")
        machine.sh("ovs-vsctl --retry --timeout=30 --no-wait init")
        machine.start("vswitchd", f"{daemon} ovs-vswitchd")
        machine.sh(OLD_BRIDGES)

        machine.sh(block("ryu-bft init deployment"))
        for name in MEMBERS | GUARDS:
            machine.sh(block("useradd").replace("c1", name))
        machine.sh(block("ryu-bft topology show"))
        prepare = block("del-controller")
        machine.sh(prepare)
        machine.sh(re.sub("|".join(FOR_BR1), lambda found: FOR_BR1[found[0]], prepare))
        yield machine


def test_the_doctor_finds_the_bridges(machine):
    assert re.search(r"^guard +ready", machine.sh(block("ryu-bft doctor")), re.MULTILINE)


def test_a_guard_refuses_another_switch_s_bridge_and_says_how_to_mend_it(machine):
    machine.sh("ovs-vsctl set bridge br1 other-config:datapath-id=0000000000000001")
    machine.sh("ovs-ofctl -O OpenFlow13 add-flow br1 priority=77,actions=drop")
    assert machine.start_member("br1").wait(60) == 1
    said = machine.log("br1")
    assert "has datapath id 0000000000000001, which belongs to br0" in said
    assert "Traceback" not in said
    assert "priority=77" in machine.rules("br1")
    machine.sh(re.search(r"run: (.*)", said)[1].replace("BRIDGE", "br1"))
    assert "0000000000000002" in machine.sh("ovs-vsctl get bridge br1 datapath_id")


def test_hosts_talk_through_guarded_bridges_and_every_process_stops_cleanly(machine):
    machine.sh("ovs-ofctl -O OpenFlow13 add-flow br0 priority=65000,actions=drop")
    processes = {name: machine.start_member(name) for name in GUARDS}
    eventually(lambda: "reaches too few replicas" in machine.readiness("br0"), 60)
    processes |= {name: machine.start_member(name) for name in MEMBERS}
    eventually(lambda: all(machine.readiness(name) == "ok\n" for name in processes), 90)
    assert machine.sh(block("/healthz")) == "ok\nok\n"
    assert machine.sh(block("--dir deployment/admin")).count(" active ") == 4

    ping = "ip netns exec host1 ping -c 2 -i 0.1 -w 20 10.0.0.2"
    machine.sh(ping)
    assert "priority=65000" not in machine.rules("br0")
    for bridge in GUARDS:
        assert "02:00:00:00:00:02" in machine.rules(bridge)

    for process in processes.values():
        process.terminate()
    for name, process in processes.items():
        assert process.wait(30) == 0, machine.log(name)
        assert "has stopped" in machine.log(name)
        assert "Traceback" not in machine.log(name)
    machine.sh(ping)
