"""`ryu-bft doctor`, on machines that are made to lack one thing after another."""

import json
import os
import shutil
import socket
import subprocess

import pytest

from tests.conftest import need
from tests.rig import RYU_BFT, ryu_bft


@pytest.fixture
def machine(tmp_path):
    """An environment with no Docker engine and no bridge, whatever this machine runs."""
    return {
        **os.environ,
        "DOCKER_HOST": f"unix://{tmp_path}/docker.sock",
        "OVS_RUNDIR": str(tmp_path),
        "PYTHONPATH": str(tmp_path),
    }


def missing(env, *uses):
    done = ryu_bft("doctor", "--json", *uses, env=env, check=False)
    found = json.loads(done.stdout)["uses"]
    assert all(each["ready"] == (not each["missing"]) for each in found)
    assert done.returncode == (1 if uses and any(each["missing"] for each in found) else 0)
    return {each["use"]: "\n".join(each["missing"]) for each in found}


def fake_program(directory, name, script):
    (directory / name).write_text(f"#!/bin/sh\n{script}\n")
    (directory / name).chmod(0o755)


def test_a_bare_machine_gets_a_remedy_for_each_use(machine, tmp_path):
    for module in ("eventlet", "gurobipy", "highspy", "mininet"):
        (tmp_path / f"{module}.py").write_text(f"raise ImportError('no {module} here')")
    found = missing({**machine, "PATH": str(tmp_path), "RYU_BFT_FRAMEWORK": "os-ken"})
    assert "apt install iputils-ping" in found["emulation"]
    assert "pip install mininet" in found["emulation"]
    assert "no eventlet here (pip install 'os-ken<5' eventlet)" in found["replica"]
    assert "Open vSwitch" in found["guard"]
    assert "pip install highspy" in found["highs"]
    assert "pip install gurobipy" in found["gurobi"]
    assert "apt install docker.io" in found["docker"]


@pytest.mark.parametrize("framework", ["", "os-ken"])
def test_what_the_package_installs_is_ready(machine, framework):
    env = {**machine, "RYU_BFT_FRAMEWORK": framework}
    assert missing(env, "replica", "highs") == {"replica": "", "highs": ""}


@pytest.mark.switches
def test_a_machine_that_can_emulate_is_ready(machine):
    assert ryu_bft("doctor", "emulation", env=machine).stdout.split()[:2] == ["emulation", "ready"]


def test_a_library_that_crashes_is_reported(machine, tmp_path):
    (tmp_path / "highspy.py").write_text("import os; os._exit(7)")
    assert missing(machine, "highs") == {"highs": "HiGHS: exit code 7 (pip install highspy)"}


@pytest.mark.parametrize(
    ("script", "remedy"),
    [
        ('[ "$1" = compose ] || { echo Cannot connect >&2; exit 1; }', "systemctl start docker"),
        ('[ "$1" = compose ] || { echo permission denied >&2; exit 1; }', "join the group docker"),
        ('[ "$1" != compose ]', "apt install docker-compose"),
    ],
)
def test_docker_s_troubles_are_told_apart(machine, tmp_path, script, remedy):
    fake_program(tmp_path, "docker", script)
    (line,) = missing({**machine, "PATH": str(tmp_path)}, "docker")["docker"].splitlines()
    assert remedy in line


def test_a_guard_needs_a_socket_that_it_may_write(machine, tmp_path):
    command = [*RYU_BFT, "doctor", "guard"]
    if os.geteuid() == 0:
        need(shutil.which("setpriv"), "setpriv")
        command = ["setpriv", "--bounding-set=-dac_override", *command]
    with socket.socket(socket.AF_UNIX) as bridge:
        bridge.bind(str(tmp_path / "s1.mgmt"))
        assert subprocess.run(command, env=machine, capture_output=True).returncode == 0
        (tmp_path / "s1.mgmt").chmod(0o550)
        done = subprocess.run(command, env=machine, capture_output=True, text=True)
    assert done.returncode == 1
    assert f"needs write access to {tmp_path}/s1.mgmt" in done.stdout


def test_an_unknown_use_is_bad_input(machine):
    done = ryu_bft("doctor", "switch", env=machine, check=False)
    assert done.returncode == 2
    assert "emulation" in done.stderr
