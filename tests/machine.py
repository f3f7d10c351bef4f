"""A machine with Open vSwitch: private namespaces, with their own /etc, /run and /var/lib."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

# scripts/test-kernel sets this.
ON_TEST_KERNEL = bool(os.environ.get("RYU_BFT_TEST_KERNEL"))
DATAPATH_TYPE = "system" if ON_TEST_KERNEL else "netdev"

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


class Machine:
    def __init__(self, directory, holder, stack):
        # Where the tests themselves find Open vSwitch's sockets.
        self.run_directory = Path(f"/proc/{holder.pid}/root/run/openvswitch")
        self._directory = directory
        self._stack = stack
        self._enter = ["nsenter", f"--target={holder.pid}", "--net", "--mount", f"--wd={directory}"]
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self._env = {"PATH": path, "PYTHONDONTWRITEBYTECODE": "1"}

    def sh(self, script, check=True):
        command = [*self._enter, "sh", "-ec", script]
        done = subprocess.run(command, env=self._env, capture_output=True, text=True, timeout=120)
        assert not check or done.returncode == 0, script + done.stdout + done.stderr
        return done.stdout

    def start(self, name, command, has_input=False):
        with (self._directory / f"{name}.log").open("w") as log:
            argv = [*self._enter, *command.split()]
            stdin = subprocess.PIPE if has_input else None
            process = subprocess.Popen(argv, env=self._env, stdin=stdin, stdout=log, stderr=log)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def start_vswitchd(self):
        self.vswitchd = self.start("vswitchd", "setpriv --pdeathsig KILL ovs-vswitchd --pidfile")

    def log(self, name):
        return (self._directory / f"{name}.log").read_text()

    def rules(self, bridge):
        return self.sh(f"ovs-ofctl -O OpenFlow13 dump-flows {bridge} --no-stats")


@contextmanager
def private_machine(directory):
    unshare = ["unshare", "--net", "--mount", "sh", "-ec", PRIVATE_MACHINE]
    with ExitStack() as stack:
        holder = subprocess.Popen(unshare, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(holder)
        assert holder.stdout.readline() == b"ready\n"
        machine = Machine(directory, holder, stack)
        database = "ovsdb-server /run/conf.db --remote=punix:/run/openvswitch/db.sock"
        machine.start("ovsdb", f"setpriv --pdeathsig KILL {database}")
        machine.sh("ovs-vsctl --retry --timeout=30 --no-wait init")
        machine.start_vswitchd()
        yield machine
