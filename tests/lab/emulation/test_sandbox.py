import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from ryu_bft.deployment.emulations import running_emulations
from ryu_bft.lab.emulation.control import server_pid
from ryu_bft.lab.emulation.sandbox import missing_parts
from tests.lab.emulation.harness import emulate, eventually, make_topology, serve_command

TOPOLOGY = make_topology(2, [(1, 2, 1)])
ENTER = "from ryu_bft.lab.emulation.sandbox import enter_sandbox; enter_sandbox()\n"


def processes_in(namespace):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it ended meanwhile
            if os.readlink(process / "ns/pid") == namespace:
                found.append(process)
    return found


def test_missing_programs_are_named_with_their_package(monkeypatch):
    monkeypatch.setattr("shutil.which", lambda name, path: name != "ethtool")
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    assert missing_parts() == ["root (use sudo)", "ethtool (apt install ethtool)"]


@pytest.mark.switches
def test_the_command_keeps_its_arguments_input_and_exit_code():
    script = ENTER + (
        "import os, sys\n"
        "print(sys.argv[1], input(), *(os.readlink(f'/proc/self/ns/{n}') for n in sys.argv[2:]))\n"
        "sys.exit(42)"
    )
    kinds = ["net", "mnt", "pid"]
    argv = [sys.executable, "-c", script, "argument", *kinds]
    done = subprocess.run(argv, input="typed\n", capture_output=True, text=True)
    words = done.stdout.split()
    assert (done.returncode, words[:2], len(words)) == (42, ["argument", "typed"], 5)
    assert not {os.readlink(f"/proc/self/ns/{kind}") for kind in kinds} & set(words)


@pytest.mark.switches
def test_orphans_are_reaped():
    script = ENTER + (
        "import os, subprocess, time\n"
        "orphan = int(subprocess.check_output('sleep 0.1 & echo $!', shell=True))\n"
        "while os.path.exists(f'/proc/{orphan}'): time.sleep(0.01)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=20)


@pytest.mark.switches
@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_one_interrupt_arrives_once(send):
    script = ENTER + (
        "import signal, time\n"
        "signal.signal(signal.SIGINT, lambda *_: print('interrupted', flush=True))\n"
        "print(flush=True); input(); time.sleep(0.2)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        send(process.pid, signal.SIGINT)
        assert process.stdout.readline() == b"interrupted\n"
        assert process.communicate(b"\n")[0] == b""


@pytest.mark.switches
@pytest.mark.parametrize(
    ("victim", "number", "exit_code"),
    [
        ("outer", signal.SIGTERM, 143),
        ("outer", signal.SIGHUP, 129),
        ("outer", signal.SIGKILL, -9),
        ("inner", signal.SIGKILL, 137),
    ],
)
def test_nothing_is_left_behind(victim, number, exit_code):
    with emulate(TOPOLOGY) as net:
        inner = server_pid(net.directory)
        namespace = os.readlink(f"/proc/{inner}/ns/pid")
        net.run("h1", "sh", "-c", "setsid sleep 60 >/dev/null 2>&1 &")
        assert len(processes_in(namespace)) > 10
        os.kill(inner if victim == "inner" else net.process.pid, number)
        assert net.process.wait(30) == exit_code
        eventually(lambda: not processes_in(namespace))
    assert not net.directory.exists()
    assert net.directory not in running_emulations()


@pytest.mark.switches
def test_two_emulations_are_independent():
    with emulate(TOPOLOGY) as first, emulate(TOPOLOGY) as second:
        assert {first.directory, second.directory} <= set(running_emulations())
        for switch in ("s1", "s2"):
            first.ofctl(switch, "add-flow", "actions=flood")
        assert first.ping("h1", "10.0.0.2")
        assert not second.ping("h1", "10.0.0.2", "-W0.2")


@pytest.mark.switches
def test_ctrl_c_at_a_terminal_stops_the_ping_and_not_the_network(tmp_path):
    terminal, device = pty.openpty()

    def answer(seen, keys):
        screen = b""
        while not re.search(seen, screen, re.DOTALL):
            screen += os.read(terminal, 4096)
        os.write(terminal, keys)

    command = ["setsid", "--ctty", *serve_command(TOPOLOGY)]
    environment = {**os.environ, "HOME": str(tmp_path)}
    process = subprocess.Popen(command, stdin=device, stdout=device, stderr=device, env=environment)
    try:
        os.close(device)
        answer(b"mininet> ", b"h1 ping -c 20 -i 0.5 h1\n")
        answer(b"icmp_seq=1", b"\x03")
        answer(b"mininet> ", b"s1 ovs-vsctl get-fail-mode s1\n")
        answer(b"secure.*mininet> ", b"exit\n")  # any sooner, and the keys would go to s1
        assert process.wait(30) == 0
    finally:
        process.kill()
        os.close(terminal)
