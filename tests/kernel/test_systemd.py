"""The guide's systemd units, started by a real systemd beside Debian's own Open vSwitch units.

It is the first process of private namespaces, and knows no unit but those that the test gives it.
"""

import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.gateway.rig import ALLOW_THE_GREETER, GREETER
from tests.guard.test_existing_bridge import GUARDS, MEMBERS, OLD_BRIDGES, prepare
from tests.guide import block
from tests.rig import eventually

pytestmark = [pytest.mark.switches, pytest.mark.kernel]

CLONE = Path(__file__).parents[2]
PYTHON = "python{}.{}".format(*sys.version_info)
# The units hide home directories, where the clone and even Python may be.
BOOT = f"""
mkdir -p /tmp/opt/python /tmp/opt/ryu-bft
cd /tmp/opt/ryu-bft
mkdir -p ryu_bft docker packages .venv/bin .venv/lib/{PYTHON}/site-packages
mount --bind {CLONE}/ryu_bft ryu_bft
mount --bind {CLONE}/docker docker
mount --bind {sysconfig.get_path("purelib")} packages
mount --bind {sys.base_prefix} ../python
mount --rbind /tmp/opt /opt
for directory in /run /var/lib /var/log; do mount -t tmpfs -o mode=755 none $directory; done
mkdir /run/etc /run/etc-work /var/lib/openvswitch /var/log/openvswitch
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc-work none /etc
mount -t tmpfs -o mode=755 none /etc/systemd/system
mount -t sysfs none /sys
mount -t cgroup2 none /sys/fs/cgroup

cd /opt/ryu-bft/.venv
echo "home = /opt/python/bin" >pyvenv.cfg
ln -s /opt/python/bin/{PYTHON} bin/python
printf '/opt/ryu-bft\\n/opt/ryu-bft/packages\\n' >lib/{PYTHON}/site-packages/clone.pth
sed '1c#!/opt/ryu-bft/.venv/bin/python' {Path(sys.executable).with_name("ryu-bft")} >bin/ryu-bft
chmod +x bin/ryu-bft
echo /opt/python/lib >/etc/ld.so.conf.d/python.conf
ldconfig -X 2>/dev/null

ip link set lo up
for n in 1 2 3 4; do ip address add 10.20.0.$n/32 dev lo; done
cd /lib/systemd/system
cp ovsdb-server.service ovs-vswitchd.service systemd-journald.s* /etc/systemd/system
cd /etc/systemd/system
for target in sysinit basic multi-user network-online; do echo "[Unit]" >$target.target; done
echo "Wants=systemd-journald.service ovs-vswitchd.service" >>multi-user.target
exec env -i container=other SYSTEMD_UNIT_PATH=/etc/systemd/system SYSTEMD_GENERATOR_PATH=/none \
  /lib/systemd/systemd --unit=multi-user.target
"""
UNITS = {
    "reassigner": "ryu-bft-reassigner",
    **{name: f"ryu-bft-replica@{name}" for name in MEMBERS if name != "reassigner"},
    **{name: f"ryu-bft-guard@{name}" for name in GUARDS},
}


@pytest.fixture(scope="module")
def sh(tmp_path_factory):
    directory = tmp_path_factory.mktemp("systemd")
    (directory / "network.yaml").write_text(block("dpid: 1"))
    private = "--net", "--mount", "--pid", "--cgroup", "--fork", "--kill-child", "--mount-proc"
    with subprocess.Popen(["unshare", *private, "sh", "-ec", BOOT]) as holder:

        def sh(script, check=True):
            assert holder.poll() is None, "systemd has stopped"
            spaces = f"/proc/{holder.pid}/ns"
            enter = (
                f"--net={spaces}/net",
                f"--mount={spaces}/mnt",
                f"--pid={spaces}/pid_for_children",
            )
            command = ["nsenter", *enter, "sh", "-ec", f"cd {directory}\n{script}"]
            env = {"PATH": "/opt/ryu-bft/.venv/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
            done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=200)
            if check and done.returncode:
                pytest.fail(script + done.stdout + done.stderr + sh("journalctl -n 60", False))
            return done.stdout

        try:
            eventually(Path("/tmp/opt/ryu-bft/.venv/bin/ryu-bft").exists, 60)
            eventually(lambda: sh("systemctl is-active ovs-vswitchd", False) == "active\n", 120)
            yield sh
        finally:
            holder.kill()


def become_ready(sh, *names):
    for name in names:
        ask = f"curl -s -m 5 127.0.0.1:{(MEMBERS | GUARDS)[name]}/readyz"
        sh(f'for _ in $(seq 150); do [ "$({ask})" != ok ] || exit 0; sleep 1; done; {ask}; exit 1')


def test_the_units_run_a_network_and_mend_it_by_themselves(sh):
    sh(OLD_BRIDGES)
    sh(block("--host 10.20.0.1"))
    for name in UNITS:
        sh(block("useradd").replace("c1", name))
    for bridge in GUARDS:
        sh(prepare(bridge))
    sh(block("systemctl enable"))
    sh(f"systemctl enable --now {' '.join(UNITS.values())}")
    become_ready(sh, *UNITS)
    ping = "ip netns exec host1 ping -c 2 -i 0.2 -w 60 10.0.0.2"
    sh(ping)

    def show(name, what):
        return sh(f"systemctl show --value -p {what} {UNITS[name]}").strip()

    for name in ("c1", "br0", "reassigner"):
        process = f"/proc/{show(name, 'MainPID')}"
        assert sh(f"ls {process}/root/var/lib/ryu-bft").split() == [name]
        assert sh(f"stat -c %U {process}/") == "ryu-bft\n"
        assert "CapEff:\t0000000000000000" in sh(f"cat {process}/status")

    sh(f"kill -KILL {show('c2', 'MainPID')}")
    sh("systemctl restart ovs-vswitchd")
    sh("ovs-vsctl del-br br0; ovs-vsctl add-br br0 -- add-port br0 eth1 -- add-port br0 eth2")
    sh(prepare("br0"))
    become_ready(sh, *UNITS)
    sh(ping)
    assert {name for name in UNITS if show(name, "NRestarts") != "0"} == {"c2"}

    sh(f"systemctl stop {' '.join(UNITS.values())}")
    assert {show(name, "Result") for name in UNITS} == {"success"}
    eventually(lambda: sh("systemctl is-active ryu-bft-socket@br0", False) == "inactive\n")
    journal = sh("journalctl")
    assert "c1 has stopped" in journal
    assert "Traceback" not in journal


def test_a_hosted_app_listens_and_runs_a_program_through_the_gateways_unit(sh):
    """One replica will do, and starts soonest."""
    units = "ryu-bft-replica@c1 ryu-bft-gateway"
    sh(f"rm -rf deployment /var/lib/ryu-bft; cp {GREETER} /opt/ryu-bft/greeter.py")
    alone = "--topology linear:1 --host 10.20.0.1 --max-byzantine 0"
    sh(f'here=$PWD; cd /opt/ryu-bft; ryu-bft init "$here/deployment" {alone} --ryu-app greeter.py')
    sh(f"{ALLOW_THE_GREETER} deployment/gateway/member.toml")
    for name in ("c1", "gateway"):
        sh(block("useradd").replace("c1", name))
    sh(f"cp /opt/ryu-bft/docker/systemd/*.service /etc/systemd/system; systemctl start {units}")
    greeting = sh("curl -sS --retry 150 --retry-delay 1 --retry-all-errors telnet://10.20.0.1:7000")
    assert greeting == "ryu-bft\n"
    process = f"/proc/{sh('systemctl show --value -p MainPID ryu-bft-gateway').strip()}"
    assert sh(f"ls {process}/root/var/lib/ryu-bft") == "gateway\n"
    sh(f"systemctl stop {units}")
    assert "the gateway has stopped" in sh("journalctl") and "Traceback" not in sh("journalctl")
