"""The systemd units and Prometheus files, as their own tools judge them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ryu_bft.cli.main import COMMANDS
from tests.conftest import need

DOCKER = Path(__file__).parents[2] / "docker"
PROMETHEUS = DOCKER / "prometheus"
UNITS = sorted(path.name for path in (DOCKER / "systemd").iterdir())


def tool(*command):
    need(shutil.which(command[0]), command[0])
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_promtool_accepts_the_files_and_sees_each_alert_fire():
    tool("promtool", "check", "config", PROMETHEUS / "prometheus.yml")
    tool("promtool", "test", "rules", PROMETHEUS / "alerts.test.yml")


@pytest.mark.parametrize("name", UNITS)
def test_systemd_accepts_the_unit_and_finds_it_hardened(name, tmp_path):
    text = (DOCKER / "systemd" / name).read_text()
    program, command = re.search(r"^ExecStart=(\S+) (\S+)", text, re.MULTILINE).groups()
    assert command in COMMANDS
    unit = tmp_path / name.replace("@", "@one")
    unit.write_text(text.replace(program, sys.executable))
    # A misspelt key is only a warning.
    assert unit.name not in tool("systemd-analyze", "verify", unit)
    tool("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
