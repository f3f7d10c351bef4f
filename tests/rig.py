"""Real deployments for tests: an emulation to drive from outside, and replicas on loopback."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from ryu_bft import Client
from ryu_bft.common.errors import RyuBftError
from ryu_bft.lab.emulation.access import node_command
from ryu_bft.lab.emulation.control import call
from ryu_bft.lab.emulation.processes import Supervisor
from tests.machine import ON_TEST_KERNEL

# User-Mode Linux has one core, and slow system calls.
SLOWNESS = 5 if ON_TEST_KERNEL else 1
RYU_BFT = (sys.executable, "-m", "ryu_bft")


def ryu_bft(*arguments, check=True, timeout=120 * SLOWNESS, **options):
    done = subprocess.run(
        [*RYU_BFT, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def eventually(condition, seconds=30):
    """The condition's first true value. The bound is for hangs; it is not a speed target."""
    deadline = time.monotonic() + seconds * SLOWNESS
    while True:
        try:
            if value := condition():
                return value
        except RyuBftError as error:
            value = error
        assert time.monotonic() < deadline, f"still {value!r} after {seconds} s"
        time.sleep(0.05)


class Emulated:
    """`ryu-bft emulate` with these arguments, for the length of a `with` block."""

    def __init__(self, directory, *arguments, env=None):
        self.directory = Path(directory) / "emulation"
        self._argv = [*RYU_BFT, "emulate", "--dir", str(self.directory), *map(str, arguments)]
        self._env = {**os.environ, **(env or {})}

    def __enter__(self):
        waiter = ["--", "sh", "-c", "echo ready; read _ || true"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.process = subprocess.Popen([*self._argv, *waiter], text=True, env=self._env, **pipes)
        assert self.process.stdout.readline() == "ready\n", self.process.stderr.read()
        self.client = Client(self.directory)
        self.refresh()
        return self

    def refresh(self):
        shown = self.json("topology", "show")
        self.switches = [switch["name"] for switch in shown["switches"]]
        self.ips = {host["name"]: host["ip"] for host in shown["hosts"]}

    def __exit__(self, *_):
        self.client.close()
        self.process.communicate(timeout=60 * SLOWNESS)
        # An app's log is a link into its replica's state, which may have been wiped.
        for log in filter(Path.exists, (self.directory / "logs").glob("*.log")):
            assert "Traceback" not in log.read_text(errors="replace"), log.read_text()

    def cli(self, *arguments, check=True):
        return ryu_bft(
            *arguments, check=check, env={**self._env, "RYU_BFT_DIR": str(self.directory)}
        )

    def json(self, *arguments):
        return json.loads(self.cli(*arguments, "--json").stdout)

    def order(self, verb, *arguments):
        """`fault`, `link`, `move` or `switch`, without the cost of starting a command."""
        return call(self.directory, verb, *arguments)

    def start_on(self, node, *argv):
        command = node_command(self.directory, node, list(map(str, argv)))
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def on(self, node, *argv, timeout=60 * SLOWNESS):
        return self.start_on(node, *argv).communicate(timeout=timeout)[0]

    def ofctl(self, switch, command, *arguments):
        return self.on(switch, "ovs-ofctl", "-O", "OpenFlow13", command, switch, *arguments)

    def rules(self, switch):
        """The switch's own table, without counters."""
        dump = self.ofctl(switch, "dump-flows", "--no-stats")
        assert "ovs-ofctl:" not in dump, dump
        return {line.strip() for line in dump.splitlines() if "actions=" in line}

    def ping(self, src, dst, count=1, wait=10):
        """How many replies came. Each has its own ping, which waits for it in full."""
        command = f"ping -n -q -c 1 -W {wait} {self.ips.get(dst, dst)}\n"
        return self.on(src, "sh", "-c", command * count, timeout=120).count(" 1 received")

    def log(self, process):
        return (self.directory / "logs" / f"{process}.log").read_text()

    def states(self):
        return {replica.name: replica.state for replica in self.client.status().replicas}


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [sock.getsockname()[1] for sock in sockets]


class Loopback:
    """`ryu-bft init` and real replica processes, with no switches and no need for root."""

    def __init__(self, directory, *arguments, replicas=4, env=None):
        self.directory = Path(directory) / "deployment"
        self.names = [f"c{number}" for number in range(1, replicas + 1)]
        ports = free_ports(2 * replicas)
        self.ports = dict(zip(self.names, ports[:replicas], strict=True))
        self.metrics_ports = dict(zip(self.names, ports[replicas:], strict=True))
        hosts = [f"--host=127.0.0.1:{port}" for port in self.ports.values()]
        ryu_bft("init", self.directory, "--topology", "ring:3", *hosts, *arguments)
        for name, port in self.metrics_ports.items():
            path = self.directory / name / "member.toml"
            path.write_text(re.sub(r'(metrics = ".*:)\d+', rf"\g<1>{port}", path.read_text()))
        self.processes = Supervisor(Path(directory))
        self._env = env

    def __enter__(self):
        for name in self.names:
            self.start(name)
        try:
            eventually(self._all_answer, 60)
        except BaseException:
            self.processes.close()
            raise
        return self

    def __exit__(self, *_):
        self.processes.close()
        for name in self.names:
            assert "Traceback" not in self.log(name), self.log(name)

    def start(self, name, bundle=None):
        argv = [*RYU_BFT, "replica", str(bundle or self.directory / name)]
        self.processes.start(name, argv, env=self._env)

    def client(self, identity="admin", **options):
        return Client(self.directory, identity=identity, **options)

    def log(self, name):
        return self.processes.log_path(name).read_text()

    def _all_answer(self):
        with self.client(timeout=1) as client:
            return all(replica.state_hash for replica in client.status().replicas)
