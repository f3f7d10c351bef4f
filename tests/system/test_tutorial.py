"""The tutorial, pasted into one shell as it stands. Each `text` block is some of the output."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.rig import SLOWNESS

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
END_OF_STEP = "=== end of step"


def steps():
    """The commands of each step, and the lines that they are said to print."""
    commands = ""
    for kind, body in re.findall(r"^```(\w+)\n(.*?)^```$", TUTORIAL.read_text(), re.M | re.S):
        if kind == "sh":
            commands += body
        elif kind == "text":
            yield commands, body.splitlines()
            commands = ""
    assert not commands


def pattern(line):
    """Dots stand for anything. Hashes, versions and who is in a group differ from run to run."""
    text = r"\s+".join(map(re.escape, line.split())).replace(r"\.\.\.\s+", ".*")
    text = text.replace(r"\s+\.\.\.", ".*").replace(r"\.\.\.", ".*")
    if "->" in line:
        text = re.sub(r"(?<=\+)[0-9a-f]{6}\b|(?<=version\\s\+)\d", "[0-9a-f]+", text)
        text = re.sub(r"c[1-4](?=\\|:)", "c[1-4]", text)
    return text


@pytest.mark.switches
def test_every_command_works_and_prints_what_the_tutorial_says(tmp_path):
    script = "".join(f"{commands}echo '{END_OF_STEP}'\n" for commands, _ in steps())
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["bash"],
        input=script,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env={**os.environ, "PATH": path, "SHELLOPTS": "errexit", "TMPDIR": str(tmp_path)},
        timeout=240 * SLOWNESS,
    )
    print(done.stdout)
    assert done.returncode == 0
    outputs = done.stdout.split(END_OF_STEP)[:-1]
    for (commands, lines), output in zip(steps(), outputs, strict=True):
        if "Ratification" in output:
            lines = [line for line in lines if " run " not in line]
        for line in lines:
            assert re.search(pattern(line), output), f"{commands}\nlacks: {line}\n{output}"
